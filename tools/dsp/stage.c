/* Starts the plane on its cores, and plays the host and the BPMs. */
#include "stage.h"

/* This many loads fill both sets of gains. Later ones for the same devices need not. */
enum { WHOLE_LOADS = 2 };
enum { RAMP_TICKS = 4, CACHE_WAY_BYTES = 1 << 14 };

extern const struct {
    uint32_t cores;
    fofb_setup setup;
    fofb_plan plan;
} card;

fofb *plane;
int32_t offset[FOFB_MAX_DEVICES], setpoints[FOFB_MAX_DEVICES];
int inhibited, ends_means, stuck = -1;
void (*meddle)(uint32_t phase, int32_t *bpm_nm);

static char pool[10 << 20] __attribute__((aligned(CACHE_WAY_BYTES)));
static int32_t noise[FOFB_MAX_DEVICES], *in, *out;
static int skips; /* the present load passes over most of its matrices */
static fofb_lane *lanes[FOFB_MAX_LANES];
static uint32_t seed = 1, hash = 1, samples, loads;

/* Each piece starts as a core's own memory would, at the cache's first line. */
static void *allocate(size_t bytes)
{
    static size_t used;
    void *piece = pool + used;
    used += (bytes + CACHE_WAY_BYTES - 1) / CACHE_WAY_BYTES * CACHE_WAY_BYTES;
    return piece;
}

static uint32_t read_clock(void)
{
    static volatile uint32_t ticks;
    return ticks;
}

static void mix(const void *words, size_t count)
{
    uint32_t mixed = hash;
    for (size_t i = 0; i < count; i++)
        mixed = (mixed << 5 | mixed >> 27) + ((const uint32_t *)words)[i];
    hash = mixed * 16777619u;
}

/* With no ring to answer, only noise that sums to nothing keeps the outputs from drifting. */
static void take_readings(void)
{
    for (int b = 0; b < (int)plane->bpms; b++) {
        seed = seed * 1664525u + 1013904223u;
        noise[b] = samples & 1 ? -noise[b] : (int32_t)(seed >> 20) - 2048;
        in[b] = b == stuck ? in[b] : noise[b] + offset[b];
    }
    samples++;
}

/* On one core, a lane's excitation lasts for a block after the control core has ended it. */
static int is_excited(void)
{
    return is_exciting(plane) || (lanes[0] && lanes[0]->order.exciting);
}

static void run_control(void)
{
    work_begins(0, is_exciting(plane));
    fofb_inhibit(plane, inhibited);
    fofb_set_setpoints(plane, setpoints);
    fofb_run_control(plane);
    work_ends();
}

/* The readings come by DMA, so no core has them in its cache. */
static void run_sample(void)
{
    if (card.cores == 1) {
        work_begins(0, is_excited());
        invalidate(in, plane->bpms * sizeof *in);
        fofb_inhibit(plane, inhibited);
        fofb_set_setpoints(plane, setpoints);
        fofb_run(plane, in, out, 1);
        work_ends();
    }
    for (uint32_t core = 1; core < card.cores; core++) {
        fofb_lane *lane = lanes[core - 1];
        work_begins(core, lane->shared.orders[lane->blocks & 1u]->exciting);
        invalidate(in, plane->bpms * sizeof *in);
        fofb_run_lane(lane, in, out, inhibited);
        work_ends();
    }
    mix(out, plane->correctors);
}

void run(int ticks)
{
    reader *read = &plane->load.read;

    while (ticks--) {
        if (skips && read->next == read->length)
            read->crc = ~read->own_crc;
        if (ends_means) {
            plane->current.summed = plane->rate_hz;
            plane->current.older[0] |= 1; /* so that a trip has currents to hold */
        }
        if (card.cores > 1)
            run_control();
        for (uint32_t n = 0; n < plane->block; n++) {
            take_readings();
            if (meddle)
                meddle(n, in);
            run_sample();
        }
        mix(plane->status, FOFB_STATUS_DECIMATION);
    }
}

void phase(const char *name, int as_meant)
{
    phase_ends(name, as_meant ? hash | 1 : 0);
}

void command(uint32_t event, int ticks)
{
    COMMAND(LOOP_EVENT) = event;
    COMMAND(LOOP_TICKET)++;
    run(ticks);
}

static uint32_t words_in_a_tick(void)
{
    return paced(plane, plane->words_per_sample) * plane->block;
}

/* Whether the next tick would read a part of the bank that is unlike those before it: the head, the
 * last rows of K or of P, or the extension. */
static int is_worth_running(const reader *read)
{
    const gains *g = plane->incoming;
    const uint32_t words = words_in_a_tick(), matrix = g->ny * g->nu;
    const uint32_t end = read->length - g->head[FOFB_BANK_EXTENSION];

    return read->next < FOFB_BANK_HEAD_WORDS || end - matrix - words - read->next < words ||
           read->next + 2 * words > (is_exciting(plane) ? read->length : end);
}

/* Leaves most of the matrices as an earlier load made them, and goes on from a row of P that has at
 * least `words` after it. The CRC is then put right by hand. */
static void skip_matrices(uint32_t words)
{
    const gains *g = plane->incoming;
    loader *load = &plane->load;
    const uint32_t rows = words / g->nu + 1, end = load->read.length - g->head[FOFB_BANK_EXTENSION];

    if (rows > g->ny || load->read.next < end - 2 * g->ny * g->nu ||
        load->read.next >= end - rows * g->nu)
        return;
    load->read.next = end - rows * g->nu;
    load->row = g->ny - rows;
    load->column = 0;
}

void load_until(uint32_t ticks_left)
{
    const reader *read = &plane->load.read;
    const uint32_t words_left = ticks_left * words_in_a_tick();

    while (read->area && read->next + words_left <= read->length) {
        if (skips && read->length > FOFB_BANK_HEAD_WORDS)
            skip_matrices(words_left + 2 * words_in_a_tick());
        if (is_worth_running(read))
            run(1);
        else
            fofb_read_on(plane);
    }
}

void begin_load(const uint32_t *bank)
{
    const uint32_t idle = STATUS(BANK) == 0;
    fofb_copy_words(plane->banks + idle * plane->bank_words, bank, bank[FOFB_BANK_LENGTH]);
    COMMAND(LOAD_BANK) = idle;
    COMMAND(LOAD_CRC) = bank[FOFB_BANK_CRC];
    COMMAND(LOAD_TICKET)++;
    skips = ++loads > WHOLE_LOADS && bank != fewer;
    while (!plane->load.read.area)
        run(1);
}

int load(const uint32_t *bank)
{
    begin_load(bank);
    load_until(0);
    run(3);
    return STATUS(CRC) == bank[FOFB_BANK_CRC];
}

void begin_reference(const uint32_t *slot)
{
    const reader *read = &plane->reference.read;
    const uint32_t idle = STATUS(REFERENCE_SLOT) == 0;

    fofb_copy_words(plane->references + idle * slot_words(plane), slot, slot_words(plane));
    COMMAND(REFERENCE_SLOT) = idle;
    COMMAND(REFERENCE_CRC) = slot[FOFB_REFERENCE_CRC];
    COMMAND(REFERENCE_TICKET)++;
    while (!read->area || read->next < read->length)
        run(1);
    plane->bpm.lagging = 1; /* so that it must ask whether the target gives up the lag */
}

int has_reference(const uint32_t *slot)
{
    return STATUS(REFERENCE_CRC) == slot[FOFB_REFERENCE_CRC];
}

int begin_excitation(const uint32_t *wave)
{
    const reader *read = &plane->excite.read;

    fofb_copy_words(plane->excitation, wave, wave[FOFB_EXCITE_LENGTH]);
    COMMAND(EXCITE_CRC) = wave[FOFB_EXCITE_CRC];
    COMMAND(EXCITE_TICKET)++;
    while (STATUS(EXCITE_TICKET) != COMMAND(EXCITE_TICKET)) {
        run(1);
        while (read->area && read->next < read->length) /* which is lighter work than a bank */
            fofb_read_on(plane);
    }
    return is_exciting(plane);
}

int excite(const uint32_t *wave)
{
    begin_excitation(wave);
    run(2);
    return is_exciting(plane);
}

void spike(uint32_t count)
{
    const gains *g = plane->running;
    for (uint32_t i = g->ny - count; i < g->ny; i++)
        offset[g->bpm[i]] += JUMP_NM;
    run(1);
    for (uint32_t i = g->ny - count; i < g->ny; i++)
        offset[g->bpm[i]] -= JUMP_NM;
}

void freeze(uint32_t i)
{
    plane->answer.silent[i] = plane->running->guard.frozen;
    stuck = (int)plane->running->bpm[i];
}

void overload(int on)
{
    static double limits[2];
    array *arrays = plane->running->arrays;

    for (size_t a = 0; a < 2; a++) {
        limits[a] = on ? arrays[a].limit : limits[a];
        arrays[a].limit = on ? 1e-6 : limits[a];
    }
    for (size_t c = 0; c < plane->correctors; c++) {
        setpoints[c] = on ? (int32_t)LARGEST_LIMIT : 0;
        plane->current.older[c] = on ? -1000 : plane->current.older[c];
    }
}

int recover(void)
{
    command(FOFB_EVENT_RESET, 1);
    command(FOFB_EVENT_UNMASK, 1);
    command(FOFB_EVENT_CLOSE, 1);
    while (plane->state == CLOSING)
        run(1);
    run(2);
    return plane->state == CLOSED;
}

static void start(void)
{
    const fofb_setup *setup = &card.setup;
    const fofb_plan *plan = &card.plan;
    const uint32_t lane_count = plan->slow_decimation > 1 ? plan->lanes : 0;
    const size_t window_bytes = fofb_window_words(setup->sizes) * sizeof(uint32_t);
    uint32_t *window = allocate(window_bytes);
    fofb_memory memory = {allocate(fofb_control_bytes(setup, plan)),
                          allocate(fofb_shared_bytes(setup, plan))};

    for (uint32_t i = 0; i < lane_count; i++)
        memory.lanes[i] = allocate(fofb_lane_bytes(setup, plan));
    in = allocate(setup->sizes[0] * sizeof *in);
    out = allocate(setup->sizes[1] * sizeof *out);
    leave_uncached(window, window_bytes);
    plane = fofb_start_planned(&memory, window, setup, plan, 1);
    for (uint32_t i = 0; i < lane_count; i++)
        lanes[i] = fofb_join(memory.lanes[i]);
    fofb_set_clock(plane, read_clock, 1);
    for (uint32_t i = 0; i + 1 < card.cores; i++)
        fofb_set_lane_clock(lanes[i], read_clock, 1);
}

void scene(void)
{
    start();
    phase("the first load", load(usual));
    offset[plane->running->bpm[1]] = STANDING_NM;
    run(2);
    command(FOFB_EVENT_CLOSE, RAMP_TICKS + 2);
    phase("closing, and looking for noise", plane->state == CLOSED);
    plane->answer.noisy_windows = UINT32_MAX;
    run(3);
    phase("ordinary", plane->state == CLOSED);
    ends_means = 1;
    if (plane->lanes)
        play_two_rates();
    else
        play_one_rate();
    phase("new devices", recover() && load(fewer) && plane->state == CLOSED);
    command(FOFB_EVENT_OPEN, RAMP_TICKS + 2);
    phase("opening", plane->state == OPEN);
}
