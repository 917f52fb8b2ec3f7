/* Puts a bank's words where they belong in the incoming set, and checks them. */
#include "fofb_lanes.h"

/* With gains and coefficients below this, no product with a matrix can overflow a float. */
#define LARGEST 1e12
#define SECTION_WORDS 10u
/* A frozen reading has repeated at least this often. With two rates only whole blocks of repeats
 * count, and there is less time. By chance, 4 nm of noise repeats 16 times once in 10^18 tries. */
#define LEAST_REPEATS 32
#define LEAST_BLOCK_REPEATS 16
/* The reference moves by at most this share of the trip level in a block. It learns three blocks
 * late that the orbit lags, and must by then not have used up the last quarter of that level. */
#define BLOCK_MOVE (1.0 / 16)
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
    int degree = FOFB_MODEL_ORDER;
    for (int i = 0; i < degree; i++)
        a[i] = coefficients[i];
    while (degree-- > 0) {
        const double k = a[degree];
        if (!(k > -1.0 && k < 1.0))
            return 0;
        if (k == 0.0)
            continue;
        const double scale = 1.0 / (1.0 - k * k);
        for (int i = 0; i < degree; i++)
            lower[i] = (a[i] - k * a[degree - 1 - i]) * scale;
        for (int i = 0; i < degree; i++)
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

static double power(double x, uint32_t exponent)
{
    double result = 1.0;
    for (; exponent; exponent /= 2, x *= x)
        result *= exponent % 2 ? x : 1.0;
    return result;
}

/* Turns a delay and one lag into the filter from an input that is held for blocks of n samples to
 * the mean of the model's output over each block. It is exact.
 *
 * Let the delay be whole blocks and r samples, and the pole p. After those blocks, the response to
 * a step is 1 - p^(t - r) from sample t = r on. `first` and `second` are its means over the first
 * two blocks, and from then on what is left shrinks by p^n in each. */
static void take_block_means(array *f, uint32_t n)
{
    const uint32_t r = f->delay % n;
    const double p = -f->a[0], dc = f->b[0] / (1.0 - p), left = power(p, n - r), pole = power(p, n);
    const double first = (n - r - (1.0 - left) / (1.0 - p)) / n;
    const double second = 1.0 - left * (1.0 - pole) / (n * (1.0 - p));

    f->delay /= n;
    f->b[0] = dc * first;
    f->b[1] = dc * (second - first - pole * first);
    f->b[2] = dc * (1.0 - pole) - f->b[0] - f->b[1];
    f->a[0] = -pole;
    f->first_order = 0;
}

static void read_model(fofb *self, array *f, const uint32_t *words)
{
    reader *read = &self->load.read;
    const uint32_t *b = words + FOFB_ARRAY_MODEL, *a = b + 2 * (FOFB_MODEL_ORDER + 1);

    f->delay = words[FOFB_ARRAY_DELAY];
    f->section_count = words[FOFB_ARRAY_SECTION_COUNT];
    if (f->delay > self->status[FOFB_STATUS_MAX_DELAY] || f->section_count > FOFB_MAX_SECTIONS) {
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
    if (!self->lanes || f->first >= self->incoming->own)
        return;
    require(read, f->first_order && !f->section_count, FOFB_RESULT_BAD_NUMBER);
    if (read->result == FOFB_RESULT_DONE)
        take_block_means(f, self->block);
}

static void read_section(reader *read, biquad *f, const uint32_t *words)
{
    read_biquad(read, f, words);
    require(read, f->a2 < 1.0 && f->a1 < 1.0 + f->a2 && -f->a1 < 1.0 + f->a2,
            FOFB_RESULT_BAD_NUMBER);
}

/* A time that is not 0 lasts at least `least` samples, whatever the rate. With two rates, a guard
 * must decide `blocks_early` for the outputs to obey it within a block of that time. */
static int32_t in_samples(const fofb *self, uint32_t microseconds, int32_t least,
                          uint32_t blocks_early)
{
    const double exact = 1e-6 * microseconds * self->rate_hz + 0.5;
    const int32_t samples = (int32_t)(exact < LONGEST ? exact : LONGEST);
    const int32_t early = (int32_t)(blocks_early * pipeline(self));
    if (!microseconds)
        return 0;
    return samples - early < least ? least : samples - early;
}

static void read_guards(const fofb *self, guards *guard, const uint32_t *words)
{
    const uint32_t patience = self->incoming->head[FOFB_BANK_TRIP_SAMPLES];

    guard->hold_on_trip = words[FOFB_EXTENSION_HOLD_ON_TRIP];
    guard->max_masked = words[FOFB_EXTENSION_MAX_MASKED];
    guard->capture_nm = words[FOFB_EXTENSION_CAPTURE_NM];
    guard->jump_nm = (float)words[FOFB_EXTENSION_JUMP_NM];
    guard->oscillation_nm = (float)words[FOFB_EXTENSION_OSCILLATION_NM];
    guard->frozen = in_samples(self, words[FOFB_EXTENSION_FROZEN_US],
                               self->lanes ? LEAST_BLOCK_REPEATS - 1 : LEAST_REPEATS, 2);
    guard->stale = in_samples(self, words[FOFB_EXTENSION_STALE_US], 1, 0);
    guard->pause = in_samples(self, words[FOFB_EXTENSION_PAUSE_US], 1, 1);
    guard->saturation = in_samples(self, words[FOFB_EXTENSION_SATURATION_US], 1, 1);
    /* What the orbit's own trip would sit out must not count as an oscillation. */
    guard->oscillation = in_samples(self, words[FOFB_EXTENSION_OSCILLATION_US],
                                    (int32_t)(patience < LONGEST ? patience : LONGEST), 1);
    guard->slew_nm = words[FOFB_EXTENSION_SLEW_NM_PER_S] / (self->rate_hz ? self->rate_hz : 1.0);
    if (self->lanes && patience) {
        const double most = BLOCK_MOVE * self->incoming->head[FOFB_BANK_TRIP_NM] / self->block;
        guard->slew_nm = guard->slew_nm < most ? guard->slew_nm : most;
    }
}

/* What the extension says of the arrays, beside their filters. */
static void read_array_settings(fofb *self, gains *g, const uint32_t *words)
{
    reader *read = &self->load.read;
    array *fast = g->arrays + 1;
    const uint32_t limit_ua = words[FOFB_EXTENSION_FAST_LIMIT_UA];
    const double share = coefficient(read, words + FOFB_EXTENSION_LEAK);
    const double smoothing = coefficient(read, words + FOFB_EXTENSION_LEAK + 2);

    g->decimation = words[FOFB_EXTENSION_DECIMATION] ? words[FOFB_EXTENSION_DECIMATION] : 1;
    require(read, share >= 0.0 && share <= 1.0 && smoothing >= 0.0 && smoothing <= 1.0,
            FOFB_RESULT_BAD_NUMBER);
    g->leak_share = (float)share;
    g->leak_smoothing = (float)smoothing;
    require(read, limit_ua <= LARGEST_LIMIT, FOFB_RESULT_BAD_NUMBER);
    if (limit_ua)
        fast->limit = 1e-6 * limit_ua;
    fast->late_delay = words[FOFB_EXTENSION_LATE_DELAY];
    require(read, fast->late_delay <= self->status[FOFB_STATUS_MAX_LATE_DELAY],
            FOFB_RESULT_BAD_SIZE);
    for (uint32_t k = 0; k < FOFB_LATE_TAPS; k++)
        fast->late[k] = coefficient(read, words + FOFB_EXTENSION_LATE_TAPS + 2 * k);
}

/* The lanes run the fastest array that has any correctors. Returns whether there is room. */
static int divide_rows(const fofb *self, gains *g, uint32_t slow)
{
    const lane_control *b = self->lanes;

    g->own = !b ? g->nu : slow < g->nu ? slow : 0;
    if (!b)
        return 1;
    g->lane_rows = (g->nu - g->own + b->shared.lanes - 1) / b->shared.lanes;
    return g->own <= b->max_slow && g->nu - g->own <= b->max_fast;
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
        !divide_rows(self, g, slow) ||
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
    g->arrays[0].limit = g->arrays[1].limit = 1e-6 * head[FOFB_BANK_OUTPUT_LIMIT_UA];
    g->decimation = 1;
    g->guard = off;
    g->rounding_nm2 = 0.0f;
    require(read, head[FOFB_BANK_READ_LIMIT_NM] <= LARGEST_LIMIT, FOFB_RESULT_BAD_NUMBER);
    require(read, head[FOFB_BANK_OUTPUT_LIMIT_UA] <= LARGEST_LIMIT, FOFB_RESULT_BAD_NUMBER);
    self->load.lane = self->load.row = self->load.column = 0;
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

/* An element that is refused is stored as 0, so that every tile holds finite numbers. */
static float checked_element(loader *load, uint32_t word)
{
    const float value = as_float(word);
    const int sane = value > (float)-LARGEST && value < (float)LARGEST;
    require(&load->read, sane, FOFB_RESULT_BAD_NUMBER);
    return sane ? value : 0.0f;
}

static size_t place_in_tiles(uint32_t row, uint32_t column, uint32_t columns)
{
    return (row / TILE * columns + column) * TILE + row % TILE;
}

/* Goes on to the next element of a matrix. Returns 1 after its last. */
static int next_element(loader *load, uint32_t rows, uint32_t columns)
{
    if (++load->column < columns)
        return 0;
    load->column = 0;
    load->row = load->row + 1 == rows ? 0 : load->row + 1;
    return load->row == 0;
}

/* Returns the element as it is stored. */
static float store_element(loader *load, float *tiles, uint32_t rows, uint32_t columns,
                           uint32_t word)
{
    const float value = checked_element(load, word);
    tiles[place_in_tiles(load->row, load->column, columns)] = value;
    next_element(load, rows, columns);
    return value;
}

/* The lanes get their rows of K one after another. The columns of BPMs that are not in use keep
 * whatever they held, as their errors are 0. */
static void store_lane_element(fofb *self, uint32_t word, int is_last)
{
    loader *load = &self->load;
    const gains *g = self->incoming;
    float *tiles = self->lanes->lane[load->lane].sets[set_index(self, g)]->k;
    const size_t place = place_in_tiles(load->row, g->bpm[load->column], self->bpms);

    tiles[place] = checked_element(load, word);
    load->lane += (uint32_t)next_element(load, g->lane_rows, g->ny);
    if (is_last) /* the last lane's strip may be short */
        load->row = 0;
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
    if (i + 1 == FOFB_EXTENSION_ARRAYS) {
        read_guards(self, &self->incoming->guard, load->extension);
        read_array_settings(self, self->incoming, load->extension);
    }
    if (i < FOFB_EXTENSION_ARRAYS)
        return;

    const uint32_t *end = load->extension + i + 1, in_arrays = i - FOFB_EXTENSION_ARRAYS;
    const uint32_t done = in_arrays % FOFB_ARRAY_WORDS + 1;
    array *f = self->incoming->arrays + in_arrays / FOFB_ARRAY_WORDS;
    if (done == FOFB_ARRAY_SECTIONS)
        read_model(self, f, end - done);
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
        g->bpm[i] = word < self->bpms ? word : 0; /* a lane's columns are stored by it */
    } else if ((i -= g->ny) < g->nu) {
        enlist(load, g->uses_corrector, self->correctors, word);
        load->same_devices = load->same_devices && word == self->running->corrector[i];
        g->corrector[i] = word;
    } else if ((i -= g->nu) < g->own * g->ny) {
        store_element(load, g->k, g->own, g->ny, word);
    } else if (i < g->nu * g->ny) {
        store_lane_element(self, word, i + 1 == g->nu * g->ny);
    } else if ((i -= g->nu * g->ny) < g->nu * g->ny) {
        store_response(load, g, word);
    } else if ((i -= g->nu * g->ny) < FOFB_EXTENSION_WORDS) {
        store_extension(self, i, word);
    }
}
