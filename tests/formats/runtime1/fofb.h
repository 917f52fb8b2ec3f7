/* The orbit feedback runtime: freestanding C99, one instance for each plane.
 *
 * Firmware formats the window once, starts each plane, and then calls fofb_run for each sample.
 */
#ifndef FOFB_H
#define FOFB_H

#include <stddef.h>
#include <stdint.h>

#include "fofb_layout.h"

typedef struct fofb fofb;

/* `sizes` holds the ring's BPM and corrector counts in x, then in y. */
uint32_t fofb_window_words(const uint32_t sizes[4]);
void fofb_format_window(volatile uint32_t *window, const uint32_t sizes[4], uint32_t rate_hz);

/* The private memory that one plane needs, in bytes. */
size_t fofb_memory_bytes(uint32_t bpms, uint32_t correctors);

/* Start plane 0 (x) or 1 (y) with the loop open and no gains. `memory` is zeroed and aligned to
 * 64 bytes. `boot` should differ from the last start's, so that the host sees the restart. */
fofb *fofb_start(void *memory, volatile uint32_t *window, uint32_t plane, uint32_t boot);

/* Run `samples` samples. Each takes a row of every BPM's position (nm) and gives a row of every
 * corrector's output (uA). The magnets must receive the outputs negated. */
void fofb_run(fofb *self, const int32_t *bpm_nm, int32_t *out_ua, uint32_t samples);

/* Copy in whole aligned words, as memcpy need not. The host's driver uses this too. */
void fofb_copy_words(volatile uint32_t *to, const volatile uint32_t *from, size_t count);

#endif
