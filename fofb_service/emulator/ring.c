/* The emulator's inner loops. kernel.py mirrors these structures. No card ever runs this file. */
#include <stddef.h>
#include <stdint.h>

enum { ROWS = 5, LANES = 16, QUANTILES = 4096 };
#define RANGE_NM 2e9f /* of a reading, within int32 */

/* Recursive filters side by side, in the transposed direct form II. */
typedef struct {
    size_t channels, order;
    const double *b, *a; /* (order + 1) x channels */
    double *state;       /* (order + 1) x channels; the last row stays zero */
} filters;

typedef struct {
    size_t bpms, span;
    size_t sample;         /* how many outputs the magnets have been given */
    size_t stages;
    filters pickups;        /* from the beam to each reading */
    filters energy;         /* one channel or none. Its output is a field after the magnets'. */
    const filters *magnets; /* `stages` in series, without the delay of `span` samples */
    const float *response;  /* tiles x fields x LANES: nm for each uA of field */
    const double *path;     /* correctors: what each field adds to the input of `energy` */
    double *pipeline;       /* span x correctors: a ring of the inputs on their way */
    double *scratch;        /* 2 x the more of the correctors and the BPMs */
    float *fields;          /* ROWS x fields */
    const double *offsets; /* what each magnet's input lacks of its output, uA */
    const double *live;    /* 1, or 0 for a dead magnet */
    /* The stretch in hand, each samples x devices. */
    size_t driven; /* how many of its outputs are in the pipeline */
    const float *open, *errors;
    float *beam;
    int32_t *readings;
    const int32_t *outputs;
} ring;

/* As in the runtime, the processor decides which of two copies runs. */
#if defined(__GNUC__) && defined(__x86_64__)
#define HAS_AVX2 (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#define FOR_AVX2 __attribute__((target("avx2,fma"), flatten))
#else
#define HAS_AVX2 0
#define FOR_AVX2
#endif

static void filter_step(const filters *f, const double *restrict in, double *restrict out)
{
    const size_t n = f->channels;
    for (size_t c = 0; c < n; c++)
        out[c] = f->b[c] * in[c] + f->state[c];
    for (size_t k = 1; k <= f->order; k++) {
        const double *restrict b = f->b + k * n, *restrict a = f->a + k * n;
        const double *restrict older = f->state + k * n;
        double *restrict state = f->state + (k - 1) * n;
        for (size_t c = 0; c < n; c++)
            state[c] = older[c] + b[c] * in[c] - a[c] * out[c];
    }
}

/* `in` and `out` are samples x channels. */
void ring_filter(const filters *f, const double *in, double *out, size_t samples)
{
    for (size_t n = 0; n < samples; n++)
        filter_step(f, in + n * f->channels, out + n * f->channels);
}

/* Adds noise to `count` values. Each is the sum of two of the `quantiles`, which SplitMix64 picks
 * from the value's place in the whole sequence, so the sizes of the calls do not matter. */
void ring_noise(float *values, size_t count, const float *quantiles, uint64_t place)
{
    for (size_t i = 0; i < count; i++) {
        uint64_t z = (place + i) * 0x9E3779B97F4A7C15u;
        z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9u;
        z = (z ^ (z >> 27)) * 0x94D049BB133111EBu;
        values[i] += quantiles[z >> 52] + quantiles[(z >> 40) % QUANTILES];
    }
}

static void drive(ring *r, size_t until)
{
    const size_t n = r->magnets->channels;
    for (; r->driven < until; r->driven++, r->sample++) {
        double *restrict inputs = r->pipeline + r->sample % r->span * n;
        const int32_t *restrict outputs = r->outputs + r->driven * n;
        for (size_t c = 0; c < n; c++)
            inputs[c] = r->live[c] * (outputs[c] - r->offsets[c]);
    }
}

/* The fields of `rows` samples, from `ahead` samples on. Returns 0 if all are zero. */
static int find_fields(ring *r, size_t ahead, size_t rows)
{
    const size_t n = r->magnets->channels;
    int any = 0;
    for (size_t row = 0; row < rows; row++) {
        float *restrict fields = r->fields + row * (n + r->energy.channels);
        const double *signal = r->pipeline + (r->sample + ahead + row) % r->span * n;
        for (size_t stage = 0; stage < r->stages; stage++) {
            double *next = r->scratch + stage % 2 * n;
            filter_step(&r->magnets[stage], signal, next);
            signal = next;
        }
        for (size_t c = 0; c < n; c++) {
            fields[c] = (float)signal[c];
            any |= fields[c] != 0.0f;
        }
        if (r->energy.channels) {
            double path = 0;
            for (size_t c = 0; c < n; c++)
                path += r->path[c] * signal[c];
            r->scratch[0] = path;
            filter_step(&r->energy, r->scratch, r->scratch + 1);
            fields[n] = (float)r->scratch[1];
            any |= fields[n] != 0.0f;
        }
    }
    return any;
}

/* Writes the orbit of the fields into `rows` rows of `beam`. */
static void steer(const ring *r, float *beam, size_t rows, int any)
{
    typedef float half __attribute__((vector_size(2 * LANES), aligned(4), may_alias));
    const size_t n = r->magnets->channels + r->energy.channels;

    for (size_t first = 0; first < r->bpms; first += LANES) {
        const half *tile = (const half *)(r->response + first * n);
        half sums[ROWS][2] = {{{0}}};
        for (size_t c = 0; c < (any ? n : 0); c++) {
            for (size_t row = 0; row < ROWS; row++) {
                sums[row][0] += r->fields[row * n + c] * tile[2 * c];
                sums[row][1] += r->fields[row * n + c] * tile[2 * c + 1];
            }
        }
        float orbit[ROWS][LANES];
        for (size_t row = 0; row < ROWS; row++) {
            *(half *)orbit[row] = sums[row][0];
            *(half *)(orbit[row] + LANES / 2) = sums[row][1];
        }
        const size_t width = r->bpms - first < LANES ? r->bpms - first : LANES;
        for (size_t row = 0; row < rows; row++)
            for (size_t i = 0; i < width; i++)
                beam[row * r->bpms + first + i] = orbit[row][i];
    }
}

static void read_bpms(const ring *r, size_t first)
{
    const float *restrict open = r->open + first, *restrict errors = r->errors + first;
    float *restrict beam = r->beam + first;
    int32_t *restrict readings = r->readings + first;
    double *seen = r->scratch, *filtered = r->scratch + r->bpms;

    for (size_t i = 0; i < r->bpms; i++)
        seen[i] = beam[i] += open[i];
    filter_step(&r->pickups, seen, filtered);
    for (size_t i = 0; i < r->bpms; i++) {
        const float nm = (float)filtered[i] + errors[i], capped = nm < RANGE_NM ? nm : RANGE_NM;
        const float reading = capped > -RANGE_NM ? capped : -RANGE_NM;
        readings[i] = (int32_t)(reading + (reading < 0.0f ? -0.5f : 0.5f));
    }
}

static void advance(ring *r, size_t start, size_t stop)
{
    drive(r, start);
    for (size_t at = start; at < stop; at += ROWS) {
        const size_t rows = stop - at < ROWS ? stop - at : ROWS;
        steer(r, r->beam + at * r->bpms, rows, find_fields(r, at - start, rows));
    }
    for (size_t at = start; at < stop; at++)
        read_bpms(r, at * r->bpms);
}

FOR_AVX2 static void advance_avx2(ring *r, size_t start, size_t stop)
{
    advance(r, start, stop);
}

/* Takes the outputs before row `start`, and works out the beam and the readings up to row `stop`,
 * which is at most `span` rows further. */
void ring_advance(ring *r, size_t start, size_t stop)
{
    if (HAS_AVX2)
        advance_avx2(r, start, stop);
    else
        advance(r, start, stop);
}
