/* The one pass over each sample on its way to the FFT. tiles.py mirrors the structure. */
#include <stddef.h>
#include <stdint.h>

/* ROWS frames stay in the cache while each tile takes its part. */
enum { LANES = 8, ROWS = 256 };

/* As in the runtime, the processor decides which of two copies runs. */
#if defined(__GNUC__) && defined(__x86_64__)
#define HAS_AVX2 __builtin_cpu_supports("avx2")
#define FOR_AVX2 __attribute__((target("avx2"), flatten))
#else
#define HAS_AVX2 0
#define FOR_AVX2
#endif

/* A value for each channel is an array of tiles x LANES. */
typedef struct {
    size_t tiles, length;
    size_t is_double;      /* or else `samples` are floats */
    void *samples;         /* tiles x length x LANES */
    const size_t *columns; /* each channel's place in a row of the input */
    const double *origin;
    double *sums;             /* of what is laid, and so less the origin */
    double *lowest, *highest; /* of the input */
} store;

/* The flags are constants wherever this is inlined, which leaves straight vector code. */
static inline void lay_tile(const store *s, size_t tile, const void *input, size_t width,
                            size_t start, size_t stop, size_t at, int is_whole, int is_double)
{
    const size_t first = tile * LANES, *columns = s->columns + first;
    double origin[LANES], sums[LANES], lowest[LANES], highest[LANES];
    for (size_t lane = 0; lane < LANES; lane++) {
        origin[lane] = s->origin[first + lane];
        sums[lane] = s->sums[first + lane];
        lowest[lane] = s->lowest[first + lane];
        highest[lane] = s->highest[first + lane];
    }
    for (size_t row = start; row < stop; row++) {
        const size_t to = (tile * s->length + at + row) * LANES;
        double values[LANES];
        for (size_t lane = 0; lane < LANES; lane++) {
            const size_t from = row * width + columns[lane];
            values[lane] =
                is_whole ? ((const int32_t *)input)[from] : ((const double *)input)[from];
        }
#pragma GCC unroll 1 /* or gcc unrolls it before it thinks of vectors */
        for (size_t lane = 0; lane < LANES; lane++) {
            const double value = values[lane], centred = value - origin[lane];
            lowest[lane] = value < lowest[lane] ? value : lowest[lane];
            highest[lane] = value > highest[lane] ? value : highest[lane];
            sums[lane] += centred;
            if (is_double)
                ((double *)s->samples)[to + lane] = centred;
            else
                ((float *)s->samples)[to + lane] = (float)centred;
        }
    }
    for (size_t lane = 0; lane < LANES; lane++) {
        s->sums[first + lane] = sums[lane];
        s->lowest[first + lane] = lowest[lane];
        s->highest[first + lane] = highest[lane];
    }
}

static void lay(const store *s, const void *input, int is_whole, size_t rows, size_t width,
                size_t at)
{
    for (size_t start = 0; start < rows; start += ROWS) {
        const size_t stop = rows - start < ROWS ? rows : start + ROWS;
        for (size_t tile = 0; tile < s->tiles; tile++) {
            if (s->is_double)
                lay_tile(s, tile, input, width, start, stop, at, is_whole, 1);
            else if (is_whole)
                lay_tile(s, tile, input, width, start, stop, at, 1, 0);
            else
                lay_tile(s, tile, input, width, start, stop, at, 0, 0);
        }
    }
}

FOR_AVX2 static void lay_avx2(const store *s, const void *input, int is_whole, size_t rows,
                              size_t width, size_t at)
{
    lay(s, input, is_whole, rows, width, at);
}

/* Lays `rows` x `width` of int32 (`is_whole`) or of double in the tiles, from their row `at`. */
void tiles_lay(const store *s, const void *input, int is_whole, size_t rows, size_t width,
               size_t at)
{
    if (HAS_AVX2)
        lay_avx2(s, input, is_whole, rows, width, at);
    else
        lay(s, input, is_whole, rows, width, at);
}
