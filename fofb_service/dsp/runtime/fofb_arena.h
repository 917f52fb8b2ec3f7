/* Shares out a piece of memory among arrays, or only counts what they need. */
#ifndef FOFB_ARENA_H
#define FOFB_ARENA_H

#include <stddef.h>
#include <stdint.h>

#define CACHE_LINE 64u

typedef struct {
    char *base; /* NULL to count */
    size_t used;
} arena;

static inline size_t whole_lines(size_t bytes)
{
    return (bytes + CACHE_LINE - 1) / CACHE_LINE * CACHE_LINE;
}

/* Every piece is whole cache lines, so no two share one. */
static inline void *take(arena *from, size_t bytes)
{
    void *piece = from->base ? from->base + from->used : NULL;
    from->used += whole_lines(bytes);
    return piece;
}

/* Gives `count` elements to a pointer in the struct at `owner`, which is NULL while counting. */
#define TAKE(from, owner, member, count)                                                           \
    ((owner) ? (void)((owner)->member = take(from, (count) * sizeof *(owner)->member))             \
             : (void)take(from, (count) * sizeof *(owner)->member))
#define PART(owner, member) ((owner) ? &(owner)->member : NULL)

/* What a plane has room for, with the defaults of fofb_setup and fofb_plan filled in. */
typedef struct {
    uint32_t bpms, correctors, max_bpms, max_correctors, rate_hz;
    uint32_t block, lanes, max_slow, max_fast;
    uint32_t max_delay, max_late_delay; /* samples */
} capacity;

#endif
