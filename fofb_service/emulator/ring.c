/* The emulator's inner loops. kernel.py mirrors these structures. No card ever runs this file. */
#include <stddef.h>
#include <stdint.h>

enum { ROWS = 6, LANES = 32, QUANTILES = 4096 };
#define RANGE_NM 2e9f /* of a reading, within int32 */

/* Recursive filters side by side, in the transposed direct form II. */
typedef struct {
    size_t channels, order;
    const double *b, *a; /* (order + 1) x channels */
    double *state;       /* (order + 1) x channels; the last row stays zero */
} filters;

/* Each array runs over the correctors. A supply's current closes `shares` of the gap to its input
 * in a sample, and it cannot be driven with a gap of more than `reaches`, in uA. */
typedef struct {
    const double *shares, *reaches;
    double *currents;
    double *widest; /* the widest gap that has been asked for since sample `watched` */
    size_t watched;
} supplies;

typedef struct {
    size_t bpms;
    size_t span, depth;    /* the shortest delay of any magnet, and a power of two >= the longest */
    size_t sample;         /* how many outputs the magnets have been given */
    size_t stages;
    filters pickups;        /* from the beam to each reading */
    filters energy;         /* one channel or none. Its output is a field after the magnets'. */
    const filters *magnets; /* `stages` in series, without the `delays` */
    const float *response;  /* tiles x fields x LANES: nm for each uA of field */
    const double *path;     /* correctors: what each field adds to the input of `energy` */
    double *pipeline;       /* depth x correctors: a ring of the inputs on their way */
    double *scratch;        /* 2 x the more of the correctors and the BPMs */
    float *fields;          /* ROWS x fields */
    const double *offsets; /* what each magnet's input lacks of its output, uA */
    const double *live;    /* 1, or 0 for a dead magnet */
    const size_t *delays;  /* each magnet's whole samples, or NULL if all have `span` */
    const supplies *slew;  /* NULL if no supply has a slew rate */
    /* The stretch in hand, each samples x devices. */
    size_t driven; /* how many of its outputs are in the pipeline */
    const float *open, *errors;
    float *beam;
    int32_t *readings;
    int32_t *outputs;
} ring;

/* As in the runtime, the processor decides which copy runs. */
#if defined(__GNUC__) && defined(__x86_64__)
#define HAS_AVX2 (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#define FOR_AVX2 __attribute__((target("avx2,fma"), flatten))
#define HAS_AVX512 __builtin_cpu_supports("avx512f")
#define FOR_AVX512 __attribute__((target("avx512f,fma")))
#else
#define HAS_AVX2 0
#define FOR_AVX2
#define HAS_AVX512 0
#define FOR_AVX512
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

/* Fills samples x channels with noise. Each value is its channel's `rms` times the sum of two of
 * the `quantiles`, which SplitMix64 picks from the value's place in the whole sequence, so the
 * sizes of the calls do not matter. */
void ring_noise(float *restrict values, size_t samples, size_t channels, const float *rms,
                const float *quantiles, uint64_t place)
{
    for (size_t n = 0; n < samples; n++, values += channels, place += channels)
        for (size_t c = 0; c < channels; c++) {
            uint64_t z = (place + c) * 0x9E3779B97F4A7C15u;
            z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9u;
            z = (z ^ (z >> 27)) * 0x94D049BB133111EBu;
            values[c] = (quantiles[z >> 52] + quantiles[(z >> 40) % QUANTILES]) * rms[c];
        }
}

/* Fills `ids` pairs of words in each of `samples` frames, which are `pitch` words apart, from the
 * samples x ids of `x` and `y`. One of them may be NULL, and gives zeros. */
void ring_pair(int32_t *frames, size_t pitch, size_t samples, size_t ids, const int32_t *x,
               const int32_t *y)
{
    for (size_t n = 0; n < samples; n++) {
        int32_t *restrict pairs = frames + n * pitch;
        /* A mask in place of a branch lets the compiler use vectors. */
        const int32_t *restrict xs = (x ? x : y) + n * ids, *restrict ys = (y ? y : x) + n * ids;
        const int32_t x_mask = x ? -1 : 0, y_mask = y ? -1 : 0;
        for (size_t i = 0; i < ids; i++) {
            pairs[2 * i] = xs[i] & x_mask;
            pairs[2 * i + 1] = ys[i] & y_mask;
        }
    }
}

/* Brings each input within its supply's reach. One that is within it already stays as it is. */
static void limit_slew(const supplies *s, double *restrict inputs, size_t n, size_t sample)
{
    const double *restrict shares = s->shares, *restrict reaches = s->reaches;
    double *restrict currents = s->currents, *restrict widest = s->widest;
    for (size_t c = 0; c < n; c++) {
        const double gap = inputs[c] - currents[c], size = gap < 0 ? -gap : gap;
        const double limited = currents[c] + (gap < 0 ? -reaches[c] : reaches[c]);
        widest[c] = size > widest[c] && sample >= s->watched ? size : widest[c];
        inputs[c] = size > reaches[c] ? limited : inputs[c];
        currents[c] += shares[c] * (inputs[c] - currents[c]);
    }
}

static void drive(ring *r, size_t until)
{
    const size_t n = r->magnets->channels;
    for (; r->driven < until; r->driven++, r->sample++) {
        double *restrict inputs = r->pipeline + (r->sample & (r->depth - 1)) * n;
        const int32_t *restrict outputs = r->outputs + r->driven * n;
        for (size_t c = 0; c < n; c++)
            inputs[c] = r->live[c] * (outputs[c] - r->offsets[c]);
        if (r->slew)
            limit_slew(r->slew, inputs, n, r->sample);
    }
}

/* The inputs that reach the magnets in this sample. Before the first, they are the zeros that the
 * pipeline starts with. */
static const double *arriving(const ring *r, size_t sample)
{
    const size_t n = r->magnets->channels, last = r->depth - 1;
    if (!r->delays)
        return r->pipeline + ((sample - r->span) & last) * n;
    double *restrict inputs = r->scratch + n;
    for (size_t c = 0; c < n; c++)
        inputs[c] = r->pipeline[((sample - r->delays[c]) & last) * n + c];
    return inputs;
}

/* The fields of `rows` samples, from `ahead` samples on. Returns 0 if all are zero. */
static int find_fields(ring *r, size_t ahead, size_t rows)
{
    const size_t n = r->magnets->channels;
    int any = 0;
    for (size_t row = 0; row < rows; row++) {
        float *restrict fields = r->fields + row * (n + r->energy.channels);
        const double *signal = arriving(r, r->sample + ahead + row);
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

/* Defines the product of ROWS x n `fields` with the first `width` lanes of a tile. It keeps two
 * vectors of sums for each row, which with ROWS = 6 fill the registers of AVX2. Each sum is taken
 * in the same order whatever the vectors' length, so that length changes no bit. */
#define DEFINE_PRODUCT(name, FLOATS)                                                            \
    static void name(float orbit[ROWS][LANES], const float *fields, const float *tile, size_t n, \
                     size_t width)                                                              \
    {                                                                                           \
        typedef float vector __attribute__((vector_size(4 * FLOATS), aligned(4), may_alias));   \
        for (size_t lane = 0; lane < width; lane += 2 * FLOATS) {                               \
            vector sums[ROWS][2] = {{{0}}};                                                     \
            for (size_t c = 0; c < n; c++) {                                                    \
                const vector *column = (const vector *)(tile + c * LANES + lane);               \
                for (size_t row = 0; row < ROWS; row++) {                                       \
                    sums[row][0] += fields[row * n + c] * column[0];                            \
                    sums[row][1] += fields[row * n + c] * column[1];                            \
                }                                                                               \
            }                                                                                   \
            for (size_t row = 0; row < ROWS; row++) {                                           \
                *(vector *)(orbit[row] + lane) = sums[row][0];                                  \
                *(vector *)(orbit[row] + lane + FLOATS) = sums[row][1];                         \
            }                                                                                   \
        }                                                                                       \
    }

DEFINE_PRODUCT(tile_product, 8)
FOR_AVX512 DEFINE_PRODUCT(tile_product_avx512, 16)

/* Writes the orbit of the fields into `rows` rows of `beam`. */
static void steer(const ring *r, float *beam, size_t rows, int any)
{
    const size_t n = r->magnets->channels + r->energy.channels;

    for (size_t first = 0; first < r->bpms; first += LANES) {
        const size_t width = r->bpms - first < LANES ? r->bpms - first : LANES;
        const float *tile = r->response + first * n;
        float orbit[ROWS][LANES];
        if (HAS_AVX512)
            tile_product_avx512(orbit, r->fields, tile, any ? n : 0, width);
        else
            tile_product(orbit, r->fields, tile, any ? n : 0, width);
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

/* Works out the first `samples` rows, with the runtime's `fofb_run` closing the loop. */
void ring_close(ring *r, size_t samples,
                void (*run)(void *, const int32_t *, int32_t *, uint32_t), void *runtime)
{
    for (size_t start = 0; start < samples; start += r->span) {
        const size_t rows = samples - start < r->span ? samples - start : r->span;
        ring_advance(r, start, start + rows);
        run(runtime, r->readings + start * r->bpms, r->outputs + start * r->magnets->channels,
            (uint32_t)rows);
    }
}
