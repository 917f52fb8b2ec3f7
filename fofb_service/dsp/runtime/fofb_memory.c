/* Lays out the control core's memory, and starts the plane. */
#include "fofb_lanes.h"

/* The most memory that the firmware has asked about, which is all that fofb_start can know of the
 * memory that it is given. 0 if it has never asked. */
static size_t most_bytes_asked;

static uint32_t at_most(uint32_t all, uint32_t wanted)
{
    return wanted && wanted < all ? wanted : all;
}

/* Without a plan, a plane has one rate, and no room for long delays or for late taps. */
static capacity find_capacity(const fofb_setup *setup, const fofb_plan *plan)
{
    capacity r = {0};

    r.bpms = setup->sizes[2 * setup->plane];
    r.correctors = setup->sizes[2 * setup->plane + 1];
    r.max_bpms = at_most(r.bpms, setup->max_bpms);
    r.max_slow = r.max_correctors = at_most(r.correctors, setup->max_correctors);
    r.rate_hz = setup->rate_hz;
    r.block = 1;
    r.max_delay = FOFB_HISTORY - 1;
    if (!plan)
        return r;
    r.max_late_delay = r.max_delay = plan->max_delay > r.max_delay ? plan->max_delay : r.max_delay;
    if (plan->slow_decimation > 1) {
        r.block = at_most(FOFB_MAX_DECIMATION, plan->slow_decimation);
        r.lanes = plan->lanes ? at_most(FOFB_MAX_LANES, plan->lanes) : 1;
        r.max_slow = plan->max_slow < r.max_correctors ? plan->max_slow : r.max_correctors;
        r.max_fast = plan->max_fast < r.max_correctors ? plan->max_fast : r.max_correctors;
        r.max_late_delay += 2 * r.block; /* by which the slow array's outputs come late */
    }
    return r;
}

static void share_out_guards(fofb *self, arena *own, const capacity *r)
{
    const size_t ny = PADDED(r->max_bpms);
    sensors *s = PART(self, bpm);
    answers *a = PART(self, answer);

    TAKE(own, s, reading, ny), TAKE(own, s, last, ny), TAKE(own, s, before_pause, ny);
    TAKE(own, s, moved, ny), TAKE(own, s, orbit, ny), TAKE(own, s, live, ny);
    TAKE(own, s, offset, ny), TAKE(own, s, masks, r->bpms), TAKE(own, s, were_frozen, ny);
    TAKE(own, s, past_limit, ny), TAKE(own, s, side, ny), TAKE(own, s, swings, ny);
    TAKE(own, s, usual_move, ny), TAKE(own, s, bad, ny);
    TAKE(own, self, past.last, r->bpms);
    for (size_t k = 0; k < SNAPSHOTS; k++)
        TAKE(own, self, past.snapshots[k], r->bpms);
    TAKE(own, a, silent, ny), TAKE(own, a, correction_mm, ny), TAKE(own, a, unanswered, ny);
    TAKE(own, a, reversals, ny);
    fofb_share_out_listener(PART(a, noise), PART(self, stale.signs), own, ny, r->rate_hz);
    TAKE(own, self, suspect.step, ny), TAKE(own, self, suspect.left, ny);
    TAKE(own, self, suspect.before, ny), TAKE(own, self, current.best_target, ny);
}

static void share_out_currents(fofb *self, arena *own, const capacity *r)
{
    const size_t all = r->correctors, channels = PADDED(r->bpms > all ? r->bpms : all);
    currents *i = PART(self, current);
    exciter *x = PART(self, excite);

    TAKE(own, i, now, all), TAKE(own, i, setpoints, all), TAKE(own, i, fade_from, all);
    TAKE(own, i, newer, all), TAKE(own, i, older, all), TAKE(own, i, sum, all);
    TAKE(own, i, mean, all);
    TAKE(own, x, watched, r->bpms), TAKE(own, x, origin, r->bpms), TAKE(own, x, signal, channels);
    /* Nothing stays in these three from one use to the next, so they are one. */
    TAKE(own, i, overloaded, 0), TAKE(own, self, reference.previous, 0);
    TAKE(own, x, scratch, channels);
}

/* Gives each array its piece of the control core's memory, which starts with `self`, or of the
 * shared memory. With lanes, the matrices go there, as they are too large for a core's own. */
static void share_out(fofb *self, arena *own, arena *shared, const capacity *r)
{
    const size_t ny = PADDED(r->max_bpms), nu = PADDED(r->max_correctors);
    const size_t channels = PADDED(r->bpms > r->correctors ? r->bpms : r->correctors);
    arena *large = r->lanes ? shared : own;
    wave *w = PART(self, excite.wave);

    take(own, sizeof *self);
    share_out_guards(self, own, r);
    TAKE(own, self, reference.orbit, r->bpms);
    TAKE(own, self, product.seen, ny), TAKE(own, self, product.error, ny);
    TAKE(own, self, product.model_out, nu);
    fofb_share_out_filters(PART(self, control), own, r->max_slow, r->max_delay / r->block,
                           r->lanes ? 0 : r->max_late_delay);
    share_out_currents(self, own, r);

    const size_t before_wave = large->used;
    TAKE(large, w, table, FOFB_MAX_ENTRIES), TAKE(large, w, amplitude, channels);
    TAKE(large, w, shift, channels), TAKE(large, w, limit, r->correctors);
    TAKE(large, w, clip, channels);
    if (r->lanes)
        fofb_share_out_exchange(self, own, shared, r, large->used - before_wave);

    for (size_t s = 0; s < 2; s++) {
        gains *g = PART(self, sets[s]);
        TAKE(own, g, reference, r->bpms), TAKE(own, g, uses_bpm, r->bpms);
        TAKE(own, g, limit, r->correctors), TAKE(own, g, uses_corrector, r->correctors);
        TAKE(own, g, target, ny), TAKE(own, g, bpm, ny), TAKE(own, g, corrector, nu);
        TAKE(large, g, k, PADDED(r->max_slow) * r->max_bpms);
        TAKE(large, g, p, ny * r->max_correctors);
    }
}

static size_t count_bytes(const fofb_setup *setup, const fofb_plan *plan, int of_shared)
{
    const capacity r = find_capacity(setup, plan);
    arena own = {NULL, 0}, shared = {NULL, 0};

    share_out(NULL, &own, &shared, &r);
    return of_shared ? shared.used : own.used;
}

size_t fofb_control_bytes(const fofb_setup *setup, const fofb_plan *plan)
{
    return count_bytes(setup, plan, 0);
}

size_t fofb_shared_bytes(const fofb_setup *setup, const fofb_plan *plan)
{
    return count_bytes(setup, plan, 1);
}

size_t fofb_lane_bytes(const fofb_setup *setup, const fofb_plan *plan)
{
    const capacity r = find_capacity(setup, plan);
    return r.lanes ? fofb_set_up_lane(NULL, NULL, 0, &r) : 0;
}

size_t fofb_plane_bytes(const fofb_setup *setup)
{
    const size_t bytes = fofb_control_bytes(setup, NULL);
    if (bytes > most_bytes_asked)
        most_bytes_asked = bytes;
    return bytes;
}

size_t fofb_memory_bytes(uint32_t bpms, uint32_t correctors)
{
    const fofb_setup setup = {{bpms, correctors, 0, 0}, 0, 0, 0, 0};
    return fofb_plane_bytes(&setup);
}

/* The offsets come from our own copy of the header, so nothing in the window can move a pointer. */
static void begin(const fofb_memory *memory, const fofb_setup *setup, const fofb_plan *plan,
                  const uint32_t *header)
{
    fofb *self = memory->control;
    const capacity r = find_capacity(setup, plan);
    arena own = {memory->control, 0}, shared = {memory->shared, 0};
    const uint32_t *plane = header + FOFB_HEADER_PLANES + setup->plane * FOFB_PLANE_WORDS;
    const uint32_t *areas = header + FOFB_HEADER_AREAS + setup->plane * FOFB_AREA_WORDS;

    share_out(self, &own, &shared, &r);
    self->bpms = r.bpms;
    self->correctors = r.correctors;
    self->max_bpms = r.max_bpms;
    self->max_correctors = r.max_correctors;
    self->rate_hz = r.rate_hz;
    self->status[FOFB_STATUS_DECIMATION] = self->block = r.block;
    self->status[FOFB_STATUS_MAX_DELAY] = r.max_delay;
    self->status[FOFB_STATUS_MAX_LATE_DELAY] = r.max_late_delay;
    self->status[FOFB_STATUS_MAX_SLOW] = r.max_slow;
    self->status[FOFB_STATUS_MAX_FAST] = r.max_fast;
    for (uint32_t i = 0; i < r.lanes; i++)
        fofb_set_up_lane(self, memory->lanes[i], i, &r);
    self->bank_words = plane[FOFB_PLANE_BANK_WORDS];
    self->command = self->window + plane[FOFB_PLANE_COMMAND];
    self->shared_status = self->window + plane[FOFB_PLANE_STATUS];
    self->setpoints = self->window + plane[FOFB_PLANE_SETPOINTS];
    self->banks = self->window + plane[FOFB_PLANE_BANKS];
    self->masks = self->window + areas[FOFB_AREA_MASKS];
    self->means = self->window + areas[FOFB_AREA_MEANS];
    self->excitation = self->window + areas[FOFB_AREA_EXCITATION];
    self->references = self->window + areas[FOFB_AREA_REFERENCES];
    self->incoming = self->sets;
    /* Memory that has just been powered holds anything. */
    const uint32_t written = plane[FOFB_PLANE_STATUS] + FOFB_STATUS_ALL_WORDS;
    fofb_clear_words(self->window + written, areas[FOFB_AREA_EXCITATION] - written);
    self->shared_status[FOFB_STATUS_SEAL] = FOFB_MAGIC;
    fofb_copy_words(self->header, header, FOFB_HEADER_WORDS);
    fofb_requests_init(self);
}

fofb *fofb_start_planned(const fofb_memory *memory, volatile uint32_t *window,
                         const fofb_setup *setup, const fofb_plan *plan, uint32_t boot)
{
    fofb *self = memory->control;
    uint32_t header[FOFB_HEADER_WORDS];
    self->window = window;
    self->boot = boot;
    fofb_describe(header, setup->sizes, setup->rate_hz);
    begin(memory, setup, plan, header);
    if (!fofb_has_header(window, header))
        fofb_write_header(window, header);
    return self;
}

fofb *fofb_start_plane(void *memory, volatile uint32_t *window, const fofb_setup *setup,
                       uint32_t boot)
{
    const fofb_memory all = {memory, NULL, {NULL}};
    return fofb_start_planned(&all, window, setup, NULL, boot);
}

/* Starts a waiting plane if the window now has a whole header, of a ring that the memory can hold.
 * One of a larger ring was left by other firmware. Returns whether it has started. */
int fofb_attach(fofb *self)
{
    const volatile uint32_t *window = self->window;
    fofb_setup setup = {{0, 0, 0, 0}, 0, self->plane, 0, 0};
    uint32_t header[FOFB_HEADER_WORDS];

    if (window[FOFB_HEADER_MAGIC] != FOFB_MAGIC || window[FOFB_HEADER_VERSION] != FOFB_VERSION)
        return 0;
    FOFB_BARRIER();
    for (uint32_t i = 0; i < 4; i++)
        setup.sizes[i] = window[FOFB_HEADER_PLANES + i / 2 * FOFB_PLANE_WORDS + i % 2];
    setup.rate_hz = window[FOFB_HEADER_RATE_HZ];
    fofb_describe(header, setup.sizes, setup.rate_hz);
    if (!fofb_has_header(window, header))
        return 0;
    if (most_bytes_asked && fofb_control_bytes(&setup, NULL) > most_bytes_asked)
        return 0;
    const fofb_memory memory = {self, NULL, {NULL}};
    begin(&memory, &setup, NULL, header);
    return 1;
}

fofb *fofb_start(void *memory, volatile uint32_t *window, uint32_t plane, uint32_t boot)
{
    fofb *self = memory;
    self->window = window;
    self->plane = plane;
    self->boot = boot;
    fofb_attach(self);
    return self;
}
