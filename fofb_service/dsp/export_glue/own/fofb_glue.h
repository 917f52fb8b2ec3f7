/* What a site's firmware calls to run one plane. STEPS.md shows how. */
#ifndef FOFB_GLUE_H
#define FOFB_GLUE_H

#include "fofb_glue_sizes.h"
#include "fofb_ipbus.h"

/* Every core's entry point, with its own number. It returns at once on a core that the runtime does
 * not use, and never on one that it does. The cores may come to it in any order. */
void fofb_glue_main(uint32_t core);

/* Hand a frame to the runtime's cores, without waiting for them. Call it once in every sample, and
 * always on the same core, even if the last frame is not done.
 *
 * `bpm_nm` has GLUE_BPMS readings, which are in memory and not only in the caller's cache, and
 * which share no cache line with anything that the runtime's cores write. `out_ua` takes
 * GLUE_CORRECTORS outputs, and must be uncached. Both are addresses that every core can use.
 * `inhibited` says that the magnets are cut off from the outputs. */
void fofb_glue_give_frame(const int32_t *bpm_nm, int32_t *out_ua, int inhibited);

/* Whether all the outputs of the last frame have been written. Call it on the core that gives the
 * frames. It is never true for a frame that came before all the cores had started. */
int fofb_glue_frame_is_done(void);

/* fofb_ipbus_answer for this chip's window, from word address 0. For one task, on any core. */
size_t fofb_glue_answer(const uint8_t *request, size_t bytes, const uint8_t **reply);

#endif
