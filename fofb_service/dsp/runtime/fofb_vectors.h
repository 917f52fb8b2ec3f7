/* Loops over devices that several files share. */
#ifndef FOFB_VECTORS_H
#define FOFB_VECTORS_H

#include "fofb_private.h"

/* A PC's loops are quickest over whole vectors of this many elements. The DSP has none. */
#ifdef _TMS320C6X
#define VECTOR 1u
#else
#define VECTOR 8u
#endif

static inline size_t whole_vectors(size_t count)
{
    return (count + VECTOR - 1u) / VECTOR * VECTOR;
}

/* Most loops over the BPMs in use run on to a whole number of vectors. The spare elements count as
 * masked. */
static inline size_t padded_bpms(const gains *g)
{
    return whole_vectors(g->ny);
}

KERNEL uint32_t count_beyond(const float *values, size_t count, float level)
{
    uint32_t within = 0;
    for (size_t i = 0; i < count; i++)
        within += magnitude(values[i]) < level;
    return (uint32_t)count - within;
}

KERNEL float largest_magnitude(const float *values, size_t count)
{
    float most = 0.0f;
    for (size_t i = 0; i < count; i++)
        most = magnitude(values[i]) > most ? magnitude(values[i]) : most;
    return most;
}

/* Returns how many it has marked. */
KERNEL uint32_t mark_above(int32_t *restrict marks, const int32_t *restrict values, int32_t level,
                           size_t count)
{
    int32_t marked = 0;
    for (size_t i = 0; i < count; i++) {
        marks[i] = values[i] > level;
        marked += marks[i];
    }
    return (uint32_t)marked;
}

/* The first that is not 0, or else `count`. */
KERNEL uint32_t first_marked(const int32_t *marks, size_t count)
{
    uint32_t first = (uint32_t)count;
    for (uint32_t i = first; i-- > 0;)
        first = marks[i] ? i : first;
    return first;
}

PIPELINED(void, copy_integers, int32_t *restrict to, const int32_t *restrict from, size_t count)
{
    for (size_t i = 0; i < count; i++)
        to[i] = from[i];
}

PIPELINED(void, copy_floats, float *restrict to, const float *restrict from, size_t count)
{
    for (size_t i = 0; i < count; i++)
        to[i] = from[i];
}

PIPELINED(void, gather, int32_t *restrict in_use, const int32_t *restrict by_ring,
          const uint32_t *restrict device, size_t count)
{
    EACH(i, count, in_use[i] = by_ring[device[i]]);
}

PIPELINED(void, gather_floats, float *restrict in_use, const float *restrict by_ring,
          const uint32_t *restrict device, size_t count)
{
    EACH(i, count, in_use[i] = by_ring[device[i]]);
}

PIPELINED(void, scatter, int32_t *restrict by_ring, const int32_t *restrict in_use,
          const uint32_t *restrict device, size_t count)
{
    for (size_t i = 0; i < count; i++)
        by_ring[device[i]] = in_use[i];
}

PIPELINED(void, fill_integers, int32_t *restrict values, int32_t value, size_t count)
{
    for (size_t i = 0; i < count; i++)
        values[i] = value;
}

PIPELINED(void, fill_floats, float *restrict values, float value, size_t count)
{
    for (size_t i = 0; i < count; i++)
        values[i] = value;
}

KERNEL void to_floats(float *restrict to, const double *restrict from, size_t count)
{
    EACH(i, count, to[i] = (float)from[i]);
}

KERNEL void add(float *restrict to, const float *restrict more, size_t count)
{
    EACH(i, count, to[i] += more[i]);
}

KERNEL void multiply_by(float *restrict values, float factor, size_t count)
{
    EACH(i, count, values[i] *= factor);
}

#endif
