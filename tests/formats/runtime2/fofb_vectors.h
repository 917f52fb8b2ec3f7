/* Loops over the BPMs in use, which the sensors and the watchdog share. */
#ifndef FOFB_VECTORS_H
#define FOFB_VECTORS_H

#include "fofb_private.h"

/* Most loops run on to a whole number of vectors. The spare elements count as masked. */
static inline size_t lanes(const gains *g)
{
    return (g->ny + 7u) / 8u * 8u;
}

static inline uint32_t count_beyond(const float *values, size_t count, float level)
{
    uint32_t beyond = 0;
    for (size_t i = 0; i < count; i++)
        beyond += magnitude(values[i]) >= level;
    return beyond;
}

static inline size_t largest(const float *values, size_t count)
{
    size_t at = 0;
    float most = 0.0f;
    for (size_t i = 0; i < count; i++)
        if (magnitude(values[i]) > most)
            most = magnitude(values[at = i]);
    return at;
}

#endif
