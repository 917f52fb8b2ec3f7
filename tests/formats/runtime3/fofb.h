/* The orbit feedback runtime: freestanding C99, one instance for each plane.
 *
 * Firmware starts its plane with fofb_start_plane, and then calls fofb_run for each sample.
 */
#ifndef FOFB_H
#define FOFB_H

#include <stddef.h>
#include <stdint.h>

#include "fofb_layout.h"

typedef struct fofb fofb;

typedef struct {
    uint32_t sizes[4]; /* the ring's BPM and corrector counts in x, then in y */
    uint32_t rate_hz;  /* this and `sizes` must be the same for both planes */
    uint32_t plane;    /* 0 for x, 1 for y */
    /* The most BPMs, and slow and fast correctors together, that gains may use; 0 for all. */
    uint32_t max_bpms, max_correctors;
} fofb_setup;

/* The window's length. `sizes` is as in fofb_setup. */
uint32_t fofb_window_words(const uint32_t sizes[4]);

/* The private memory that fofb_start_plane needs, in bytes. */
size_t fofb_plane_bytes(const fofb_setup *setup);

/* Start a plane with the loop open and no gains. It writes the window's header if need be, and
 * never the other plane's areas, so the planes may start and restart in any order. `memory` is
 * zeroed and aligned to 64 bytes. `boot` should differ from the last start's, so that the host
 * sees the restart. */
fofb *fofb_start_plane(void *memory, volatile uint32_t *window, const fofb_setup *setup,
                       uint32_t boot);

/* Run `samples` samples. Each takes a row of every BPM's position (nm) and gives a row of every
 * corrector's output (uA). The magnets must receive the outputs negated. */
void fofb_run(fofb *self, const int32_t *bpm_nm, int32_t *out_ua, uint32_t samples);

/* Say whether the magnets are cut off from the outputs, as while an enable line is low. Call it
 * before fofb_run, on the same core, in every sample or at each change. A loop that has currents
 * trips, and never holds them. Closing and excitations are refused for as long as it lasts. */
void fofb_inhibit(fofb *self, int on);

/* Give the slow feedback's current in every corrector (uA), which the trip on currents allows for.
 * They stand until the next call, or the host's next write. Call it between samples, on that core. */
void fofb_set_setpoints(fofb *self, const int32_t *ua);

/* Another way to start: one chip formats the window, and each plane takes its sizes from there,
 * with fofb_memory_bytes of memory, which is room for every device of the ring. Formatting leaves
 * a window alone if its header is already right. A plane that starts before then waits, and
 * meanwhile fofb_run writes nothing, not even to `out_ua`.
 *
 * A plane also waits while the header is of a ring that needs more memory than this program has
 * asked fofb_memory_bytes about. So ask before fofb_start, or format first: a plane that has done
 * neither trusts whatever header earlier firmware left. fofb_start_plane has no such risk. */
void fofb_format_window(volatile uint32_t *window, const uint32_t sizes[4], uint32_t rate_hz);
size_t fofb_memory_bytes(uint32_t bpms, uint32_t correctors);
fofb *fofb_start(void *memory, volatile uint32_t *window, uint32_t plane, uint32_t boot);

/* Copy in whole aligned words, as memcpy need not. The host's driver uses this too. */
void fofb_copy_words(volatile uint32_t *to, const volatile uint32_t *from, size_t count);

#endif
