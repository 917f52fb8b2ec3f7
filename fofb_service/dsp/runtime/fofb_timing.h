/* Times one core's work by the firmware's clock. */
#ifndef FOFB_TIMING_H
#define FOFB_TIMING_H

#include "fofb.h"

typedef struct {
    fofb_clock *read; /* NULL if the firmware gives none */
    uint32_t allowed; /* ticks in a sample */
    float share_per_tick;
    uint32_t longest;  /* ticks for one sample's work, since the load was last taken */
    uint32_t overruns; /* samples that were late or missed, since they were last taken */
} stopwatch;

static inline void give_clock(stopwatch *watch, fofb_clock *read, uint32_t allowed)
{
    watch->read = allowed ? read : NULL;
    watch->allowed = allowed;
    watch->share_per_tick = allowed ? 1.0f / (float)allowed : 0.0f;
}

static inline uint32_t start_timing(const stopwatch *watch)
{
    return watch->read ? watch->read() : 0;
}

/* Ends the work of so many samples, and returns whether it was late. Work that is too short for the
 * clock counts as one tick. */
static inline uint32_t stop_timing(stopwatch *watch, uint32_t start, uint32_t samples)
{
    if (!watch->read)
        return 0;
    const uint32_t ticks = (watch->read() - start) / samples;
    if (ticks >= watch->longest)
        watch->longest = ticks ? ticks : 1;
    return ticks > watch->allowed;
}

/* The largest share of its time that the work has taken since the last call; 0 without a clock. */
static inline float take_load(stopwatch *watch)
{
    const float share = (float)watch->longest * watch->share_per_tick;
    watch->longest = 0;
    return share;
}

#endif
