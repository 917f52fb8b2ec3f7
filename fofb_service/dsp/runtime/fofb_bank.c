/* Puts a bank's words where they belong in the incoming set, and checks them. */
#include "fofb_private.h"

/* With gains and coefficients below this, no product with a matrix can overflow a float. */
#define LARGEST 1e12
#define SECTION_WORDS 10u
#define LONGEST 100000000.0 /* samples; the guards' counts are up to 16 times this */

static double coefficient(reader *read, const uint32_t *words)
{
    union { uint64_t bits; double value; } number;
    number.bits = (uint64_t)words[1] << 32 | words[0];
    require(read, number.value > -LARGEST && number.value < LARGEST, FOFB_RESULT_BAD_NUMBER);
    return number.value;
}

static void read_biquad(reader *read, biquad *f, const uint32_t *words)
{
    f->b0 = coefficient(read, words);
    f->b1 = coefficient(read, words + 2);
    f->b2 = coefficient(read, words + 4);
    f->a1 = coefficient(read, words + 6);
    f->a2 = coefficient(read, words + 8);
}

/* Schur and Cohn's test of 1 + a[0]/z + ..., which lowers the order one step at a time. */
static int is_stable(const double *coefficients)
{
    double a[FOFB_MODEL_ORDER], lower[FOFB_MODEL_ORDER];
    int order = FOFB_MODEL_ORDER;
    for (int i = 0; i < order; i++)
        a[i] = coefficients[i];
    while (order-- > 0) {
        const double k = a[order];
        if (!(k > -1.0 && k < 1.0))
            return 0;
        if (k == 0.0)
            continue;
        const double scale = 1.0 / (1.0 - k * k);
        for (int i = 0; i < order; i++)
            lower[i] = (a[i] - k * a[order - 1 - i]) * scale;
        for (int i = 0; i < order; i++)
            a[i] = lower[i];
    }
    return 1;
}

/* The head's filters: q, and a model that is a delay and one lag. */
static void read_plain_array(reader *read, array *f, const uint32_t *words, uint32_t delay)
{
    static const array empty;
    const double pole = coefficient(read, words + 10);
    require(read, pole >= 0.0 && pole < 1.0, FOFB_RESULT_BAD_NUMBER);
    *f = empty;
    read_biquad(read, &f->q, words);
    f->delay = delay;
    f->b[0] = 1.0 - pole;
    f->a[0] = -pole;
    f->first_order = 1;
}

static void read_model(reader *read, array *f, const uint32_t *words)
{
    const uint32_t *b = words + FOFB_ARRAY_MODEL, *a = b + 2 * (FOFB_MODEL_ORDER + 1);

    f->delay = words[FOFB_ARRAY_DELAY];
    f->section_count = words[FOFB_ARRAY_SECTION_COUNT];
    if (f->delay >= FOFB_HISTORY || f->section_count > FOFB_MAX_SECTIONS) {
        require(read, 0, FOFB_RESULT_BAD_SIZE);
        return;
    }
    f->b[0] = coefficient(read, b);
    for (uint32_t k = 0; k < FOFB_MODEL_ORDER; k++) {
        f->b[k + 1] = coefficient(read, b + 2 * (k + 1));
        f->a[k] = coefficient(read, a + 2 * k);
        if (f->b[k + 1] != 0.0 || (k > 0 && f->a[k] != 0.0))
            f->first_order = 0;
    }
    require(read, is_stable(f->a), FOFB_RESULT_BAD_NUMBER);
}

static void read_section(reader *read, biquad *f, const uint32_t *words)
{
    read_biquad(read, f, words);
    require(read, f->a2 < 1.0 && f->a1 < 1.0 + f->a2 && -f->a1 < 1.0 + f->a2,
            FOFB_RESULT_BAD_NUMBER);
}

/* A time that is not 0 lasts at least `least` samples, whatever the rate. */
static int32_t in_samples(const fofb *self, uint32_t microseconds, int32_t least)
{
    const double exact = 1e-6 * microseconds * self->rate_hz + 0.5;
    const int32_t samples = (int32_t)(exact < LONGEST ? exact : LONGEST);
    return microseconds && samples < least ? least : samples;
}

static void read_guards(const fofb *self, guards *guard, const uint32_t *words)
{
    const uint32_t patience = self->incoming->head[FOFB_BANK_TRIP_SAMPLES];

    guard->hold_on_trip = words[FOFB_EXTENSION_HOLD_ON_TRIP];
    guard->max_masked = words[FOFB_EXTENSION_MAX_MASKED];
    guard->capture_nm = words[FOFB_EXTENSION_CAPTURE_NM];
    guard->jump_nm = (float)words[FOFB_EXTENSION_JUMP_NM];
    guard->oscillation_nm = (float)words[FOFB_EXTENSION_OSCILLATION_NM];
    guard->frozen = in_samples(self, words[FOFB_EXTENSION_FROZEN_US], 32);
    guard->stale = in_samples(self, words[FOFB_EXTENSION_STALE_US], 1);
    guard->pause = in_samples(self, words[FOFB_EXTENSION_PAUSE_US], 1);
    guard->saturation = in_samples(self, words[FOFB_EXTENSION_SATURATION_US], 1);
    /* What the orbit's own trip would sit out must not count as an oscillation. */
    guard->oscillation = in_samples(self, words[FOFB_EXTENSION_OSCILLATION_US],
                                    (int32_t)(patience < LONGEST ? patience : LONGEST));
    guard->slew_nm = words[FOFB_EXTENSION_SLEW_NM_PER_S] / (self->rate_hz ? self->rate_hz : 1.0);
}

/* With the head whole, lets the reader go on to the body if the sizes make that safe. */
static void read_head(fofb *self)
{
    static const guards off;
    reader *read = &self->load.read;
    gains *g = self->incoming;
    const uint32_t *head = g->head;
    const uint32_t slow = head[FOFB_BANK_SLOW], fast = head[FOFB_BANK_FAST];
    const uint32_t extension = head[FOFB_BANK_EXTENSION], delay = head[FOFB_BANK_MODEL_DELAY];

    g->ny = head[FOFB_BANK_BPMS];
    g->nu = slow + fast;
    if (g->ny < 1 || g->ny > self->max_bpms || slow < 1 || slow > self->max_correctors ||
        fast > self->max_correctors - slow || delay >= FOFB_HISTORY ||
        (extension && extension < FOFB_EXTENSION_WORDS) || extension > self->bank_words ||
        head[FOFB_BANK_LENGTH] > self->bank_words ||
        head[FOFB_BANK_LENGTH] != FOFB_BANK_HEAD_WORDS + self->bpms + self->correctors + g->ny +
                                      g->nu + 2 * g->ny * g->nu + extension) {
        require(read, 0, FOFB_RESULT_BAD_SIZE);
        return;
    }
    read->length = head[FOFB_BANK_LENGTH];

    read_plain_array(read, &g->arrays[0], head + FOFB_BANK_FILTERS, delay);
    read_plain_array(read, &g->arrays[1], head + FOFB_BANK_FILTERS + 12, delay);
    g->arrays[0].count = g->arrays[1].first = slow;
    g->arrays[1].count = fast;
    g->guard = off;
    g->rounding_nm2 = 0.0f;
    require(read, head[FOFB_BANK_READ_LIMIT_NM] <= LARGEST_LIMIT, FOFB_RESULT_BAD_NUMBER);
    require(read, head[FOFB_BANK_OUTPUT_LIMIT_UA] <= LARGEST_LIMIT, FOFB_RESULT_BAD_NUMBER);
    self->load.row = self->load.column = 0;
    self->load.same_devices = self->running && self->running->ny == g->ny &&
                              self->running->nu == g->nu && self->running->arrays[0].count == slow;
}

/* Marks a device as used, unless it is not in the ring or has been named already. */
static int enlist(loader *load, int32_t *uses, uint32_t count, uint32_t device)
{
    const int unused = device < count && !uses[device];
    require(&load->read, unused, FOFB_RESULT_BAD_INDEX);
    if (unused)
        uses[device] = 1;
    return unused;
}

/* Returns the element as it is stored. */
static float store_element(loader *load, float *tiles, uint32_t rows, uint32_t columns,
                           uint32_t word)
{
    const float value = as_float(word);
    const int sane = value > (float)-LARGEST && value < (float)LARGEST;
    require(&load->read, sane, FOFB_RESULT_BAD_NUMBER);
    tiles[(load->row / TILE * columns + load->column) * TILE + load->row % TILE] =
        sane ? value : 0.0f;
    if (++load->column == columns) {
        load->column = 0;
        load->row = load->row + 1 == rows ? 0 : load->row + 1;
    }
    return sane ? value : 0.0f;
}

/* P's mm/A are nm/uA. Rounding has a variance of 1/12, and the true gain may be twice as much. */
static void store_response(loader *load, gains *g, uint32_t word)
{
    const float before = load->column ? load->row_sum : 0.0f;
    const float nm = store_element(load, g->p, g->ny, g->nu, word);

    load->row_sum = before + nm * nm * (4.0f / 12);
    if (load->row_sum > g->rounding_nm2)
        g->rounding_nm2 = load->row_sum;
}

/* Each part is read as soon as it is whole, which spreads the work over samples. */
static void store_extension(fofb *self, uint32_t i, uint32_t word)
{
    loader *load = &self->load;

    load->extension[i] = word;
    if (i + 1 == FOFB_EXTENSION_ARRAYS)
        read_guards(self, &self->incoming->guard, load->extension);
    if (i < FOFB_EXTENSION_ARRAYS)
        return;

    const uint32_t *end = load->extension + i + 1, in_arrays = i - FOFB_EXTENSION_ARRAYS;
    const uint32_t done = in_arrays % FOFB_ARRAY_WORDS + 1;
    array *f = self->incoming->arrays + in_arrays / FOFB_ARRAY_WORDS;
    if (done == FOFB_ARRAY_SECTIONS)
        read_model(&load->read, f, end - done);
    else if (done > FOFB_ARRAY_SECTIONS && (done - FOFB_ARRAY_SECTIONS) % SECTION_WORDS == 0)
        read_section(&load->read, f->sections + (done - FOFB_ARRAY_SECTIONS) / SECTION_WORDS - 1,
                     end - SECTION_WORDS);
}

/* Finds the part that word i is in by taking off each part's length in turn. */
void fofb_store_bank(fofb *self, uint32_t i, uint32_t word)
{
    loader *load = &self->load;
    gains *g = self->incoming;

    if (i < FOFB_BANK_HEAD_WORDS) {
        g->head[i] = word;
        if (i + 1 == FOFB_BANK_HEAD_WORDS)
            read_head(self);
    } else if ((i -= FOFB_BANK_HEAD_WORDS) < self->bpms) {
        g->reference[i] = (int32_t)word;
        g->uses_bpm[i] = 0;
    } else if ((i -= self->bpms) < self->correctors) {
        g->limit[i] = as_limit(word);
        g->uses_corrector[i] = 0;
    } else if ((i -= self->correctors) < g->ny) {
        require(&load->read, i == 0 || word > g->bpm[i - 1], FOFB_RESULT_BAD_INDEX);
        if (enlist(load, g->uses_bpm, self->bpms, word))
            g->target[i] = g->reference[word];
        load->same_devices = load->same_devices && word == self->running->bpm[i];
        g->bpm[i] = word;
    } else if ((i -= g->ny) < g->nu) {
        enlist(load, g->uses_corrector, self->correctors, word);
        load->same_devices = load->same_devices && word == self->running->corrector[i];
        g->corrector[i] = word;
    } else if ((i -= g->nu) < g->nu * g->ny) {
        store_element(load, g->k, g->nu, g->ny, word);
    } else if ((i -= g->nu * g->ny) < g->nu * g->ny) {
        store_response(load, g, word);
    } else if ((i -= g->nu * g->ny) < FOFB_EXTENSION_WORDS) {
        store_extension(self, i, word);
    }
}
