/* The product of a matrix and a vector, which is most of a sample's work. */
#include "fofb_private.h"

#ifndef FOFB_PREFETCH
#ifdef __GNUC__
#define FOFB_PREFETCH(address) __builtin_prefetch(address, 0, 2)
#else
#define FOFB_PREFETCH(address) ((void)(address))
#endif
#endif
#define CACHE_LINE 64u

/* y = A x, with A in tiles. Two sums, of the even and the odd columns, hide the adder's latency. */
static int multiply(float *restrict y, const float *restrict tile, const float *restrict x,
                    size_t rows, size_t columns)
{
    const size_t second = columns > 1;
    const float x_second = second ? x[1] : 0.0f;

    for (size_t row = 0; row < rows; row += TILE, tile += columns * TILE) {
        float even[TILE], odd[TILE];
        size_t c = 2;
        for (size_t i = 0; i < TILE; i++) {
            even[i] = tile[i] * x[0];
            odd[i] = tile[second * TILE + i] * x_second;
        }
        for (; c + 1 < columns; c += 2) {
            for (size_t i = 0; i < TILE; i++) {
                even[i] += tile[c * TILE + i] * x[c];
                odd[i] += tile[(c + 1) * TILE + i] * x[c + 1];
            }
        }
        if (c < columns)
            for (size_t i = 0; i < TILE; i++)
                even[i] += tile[c * TILE + i] * x[c];
        for (size_t i = 0; i < TILE; i++)
            y[row + i] = even[i] + odd[i];
    }
    return 0;
}
VECTORISED_WITH(fofb_multiply, multiply,
                (float *y, const float *tiles, const float *x, size_t rows, size_t columns),
                (y, tiles, x, rows, columns))

/* Asks for the next cache lines of a set that is about to be needed. A first step that found it
 * gone from the cache would take twice its usual time. A set's vectors lie just before its K. */
void fofb_keep_warm(fofb *self, const gains *g, uint32_t pairs)
{
    const char *first = (const char *)g->reference, *second = (const char *)g->p;
    const size_t first_bytes = (size_t)((const char *)(g->k + PADDED(g->nu) * g->ny) - first);
    const size_t second_bytes = sizeof *g->p * PADDED(g->ny) * g->nu;
    size_t at = self->warmed;

    for (; pairs > 0; pairs--, at += CACHE_LINE) {
        at = at < first_bytes || at < second_bytes ? at : 0;
        FOFB_PREFETCH(first + (at < first_bytes ? at : 0));
        FOFB_PREFETCH(second + (at < second_bytes ? at : 0));
    }
    self->warmed = at;
}
