/* The product of a matrix and a vector, which is most of a sample's work. */
#include "fofb_c6000.h"

#ifndef FOFB_PREFETCH
#ifdef WITH_GCC
#define FOFB_PREFETCH(address) __builtin_prefetch(address, 0, 2)
#else
#define FOFB_PREFETCH(address) ((void)(address))
#endif
#endif

#ifdef WITH_GCC_FOR_C6000
#define EACH_ROW(i) _Pragma("GCC unroll 8") for (size_t i = 0; i < TILE; i++)
#else
#define EACH_ROW(i) for (size_t i = 0; i < TILE; i++)
#endif

#ifndef WITH_ASSEMBLY
/* For a tile, the sums over `pairs` even columns and as many odd ones. */
static void sum_pairs(float *restrict even, float *restrict odd, const float *restrict rows,
                      const float *restrict x, size_t pairs)
{
    const float x_even = pairs ? x[0] : 0.0f, x_odd = pairs ? x[1] : 0.0f;
    EACH_ROW(i) {
        even[i] = rows[i] * x_even;
        odd[i] = rows[(pairs ? TILE : 0) + i] * x_odd;
    }
    for (size_t c = 2; c < 2 * pairs; c += 2) {
        EACH_ROW(i) {
            even[i] += rows[c * TILE + i] * x[c];
            odd[i] += rows[(c + 1) * TILE + i] * x[c + 1];
        }
    }
}
#endif

/* y = A x, where A is some neighbouring columns of a matrix in tiles that has `all_columns`. Two
 * sums, of the even and the odd columns, hide the adder's latency. */
static int multiply(float *restrict y, const float *restrict tiles, const float *restrict x,
                    size_t rows, size_t columns, size_t all_columns)
{
    for (size_t row = 0; row < rows; row += TILE) {
        const float *tile = tiles + row * all_columns;
        float even[TILE], odd[TILE];
        sum_pairs(even, odd, tile, x, columns / 2);
        if (columns % 2)
            EACH_ROW(i) even[i] += tile[(columns - 1) * TILE + i] * x[columns - 1];
        EACH_ROW(i) y[row + i] = even[i] + odd[i];
    }
    return 0;
}
VECTORISED_WITH(fofb_multiply, multiply,
                (float *y, const float *tiles, const float *x, size_t rows, size_t columns,
                 size_t all_columns),
                (y, tiles, x, rows, columns, all_columns))

/* Asks for the next cache lines of a set that is about to be needed. A first step that found it
 * gone from the cache would take twice its usual time. A set's vectors lie just before its K.
 * With two rates, the control core has a whole block for its products, and does without. */
void fofb_keep_warm(fofb *self, const gains *g, uint32_t pairs)
{
    if (self->lanes)
        return;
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
