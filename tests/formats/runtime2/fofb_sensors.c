/* Takes the BPMs' readings, and finds those that freeze or jump.
 * docs/protection.md gives the rules. */
#include "fofb_vectors.h"

/* White noise reverses a reading's direction in two samples of three, and smooth motion hardly
 * ever. Above this share, averaged over NOISE_SAMPLES, the ring has noise. */
#define NOISY 0.3f
#define NOISE_SAMPLES 64.0f

/* The whole beam has jumped if half of the BPMs moved by this share of the largest move. */
#define IN_COMPANY 0.125f

/* An excitation raises a BPM's jump level by this many times the moves that it causes there. They
 * are remembered for about STIRRED_SAMPLES, and for as long after its end, which is a step too. */
#define STIRRED_MARGIN 2.0f
#define STIRRED_SAMPLES 1024

/* A paused sample costs this much credit, and any other earns 1, up to the cost of PAUSES_SAVED
 * pauses. So a loop that keeps throwing the beam about cannot hide from its trips in pauses. */
#define PAUSE_COST 4
#define PAUSES_SAVED 4

/* Takes back every masked BPM but those that `except` marks, by ring. */
void fofb_unmask(fofb *self, const int32_t *except)
{
    for (size_t b = 0; b < self->bpms && self->status[FOFB_STATUS_MASKED]; b++) {
        if (self->bpm.masks[b] && !(except && except[b])) {
            self->masks[b] = self->bpm.masks[b] = 0;
            self->status[FOFB_STATUS_MASKED]--;
        }
    }
}

void fofb_start_guards(fofb *self)
{
    const gains *g = self->running;
    sensors *s = &self->bpm;

    for (size_t i = 0; i < g->ny; i++) {
        s->reading[i] = self->bpm_nm[g->bpm[i]];
        s->live[i] = s->masks[g->bpm[i]] ? 0.0f : 1.0f;
    }
    for (size_t i = g->ny; i < lanes(g); i++)
        s->live[i] = 0.0f;
    for (size_t i = 0, count = lanes(g); i < count; i++) {
        s->moved[i] = s->stirred[i] = 0.0f;
        s->still[i] = s->side[i] = s->swings[i] = 0;
        s->past_limit[i] = 0;
    }
    s->noisiness = 0.0f;
    s->stirred_left = 0;
    s->pause_left = s->swing_memory = s->oscillation = s->saturation = s->paused = s->lagging = 0;
    s->pause_credit = PAUSES_SAVED * PAUSE_COST * g->guard.pause;
}

static uint32_t has_jumped(const gains *g, const sensors *s, size_t i)
{
    return magnitude(s->moved[i]) >= g->guard.jump_nm + STIRRED_MARGIN * s->stirred[i];
}

static uint32_t count_jumps(const gains *g, const sensors *s)
{
    uint32_t jumps = 0;
    for (size_t i = 0, count = lanes(g); i < count; i++)
        jumps += has_jumped(g, s, i);
    return jumps;
}

static void follow_excitation(fofb *self)
{
    sensors *s = &self->bpm;
    float *restrict stirred = s->stirred, *restrict moved = s->moved;

    if (is_exciting(self)) {
        s->stirred_left = STIRRED_SAMPLES;
        for (size_t i = 0, count = lanes(self->running); i < count; i++) {
            const float faded = stirred[i] * (1.0f - 1.0f / STIRRED_SAMPLES) + 1e-9f;
            stirred[i] = magnitude(moved[i]) > faded ? magnitude(moved[i]) : faded;
        }
    } else if (s->stirred_left && !--s->stirred_left) {
        for (size_t i = 0, count = lanes(self->running); i < count; i++)
            stirred[i] = 0.0f;
    }
}

/* Masks the `count` BPMs that are bad for this cause. Returns 1 to trip instead. */
static int set_aside(fofb *self, uint32_t cause, uint32_t count)
{
    const gains *g = self->running;
    sensors *s = &self->bpm;
    const uint32_t total = self->status[FOFB_STATUS_MASKED] + count;

    for (size_t i = 0; i < g->ny; i++) {
        const uint32_t b = g->bpm[i];
        if (cause == FOFB_TRIP_JUMP ? !has_jumped(g, s, i) : s->still[i] <= g->guard.frozen)
            continue;
        if (!g->guard.max_masked)
            return fofb_latch(self, cause, b, cause == FOFB_TRIP_JUMP ? s->moved[i] : s->orbit[i]);
        if (total > g->guard.max_masked || 2 * total > g->ny)
            return fofb_latch(self, FOFB_TRIP_TOO_MANY, b, total);
        self->masks[b] = s->masks[b] = cause;
        s->live[i] = s->orbit[i] = s->moved[i] = 0.0f;
        s->still[i] = s->swings[i] = 0;
        self->status[FOFB_STATUS_MASKED]++;
        self->news = 1;
        if (is_exciting(self))
            fofb_end_excitation(self, FOFB_EXCITATION_BAD_BPM, b);
    }
    return 0;
}

static int whole_beam_moved(const fofb *self)
{
    const uint32_t ny = self->running->ny;
    const float *moved = self->bpm.moved, most = magnitude(moved[largest(moved, ny)]);
    const uint32_t company = count_beyond(moved, ny, IN_COMPANY * most);
    return company > 1 && 2 * company >= ny - self->status[FOFB_STATUS_MASKED];
}

/* An excitation moves the whole beam on purpose, and has a bound of its own. */
static void pause(fofb *self)
{
    const gains *g = self->running;
    sensors *s = &self->bpm;

    if (!s->pause_left) {
        if (!g->guard.pause || is_exciting(self) || s->pause_credit < PAUSE_COST * g->guard.pause)
            return;
        for (size_t i = 0; i < g->ny; i++)
            s->before_pause[i] = s->last[i];
        self->status[FOFB_STATUS_PAUSES]++;
        self->news = 1;
    }
    s->pause_left = g->guard.pause + 1;
}

static int judge_jumps(fofb *self)
{
    const gains *g = self->running;
    sensors *s = &self->bpm;
    uint32_t jumps = count_jumps(g, s);

    if (jumps && whole_beam_moved(self))
        pause(self);
    else if (jumps && set_aside(self, FOFB_TRIP_JUMP, jumps))
        return 1;
    follow_excitation(self);

    if (!s->pause_left) {
        s->pause_credit += s->pause_credit < PAUSES_SAVED * PAUSE_COST * g->guard.pause;
        return 0;
    }
    s->pause_credit -= PAUSE_COST;
    s->pause_left = s->pause_credit < 0 ? 0 : s->pause_left - 1;
    if (s->pause_left)
        return 0;
    /* A BPM may have jumped under cover of the beam's motion. */
    for (size_t i = 0; i < g->ny; i++)
        s->moved[i] = s->live[i] * difference(s->reading[i], s->before_pause[i]);
    jumps = count_jumps(g, s);
    return jumps && !whole_beam_moved(self) && set_aside(self, FOFB_TRIP_JUMP, jumps);
}

/* Takes this sample's readings. A repeat counts only if the ring has noise, or had when the
 * repeats began. Returns how many BPMs have repeated for too long. */
static uint32_t take_readings(fofb *self)
{
    const gains *g = self->running;
    sensors *s = &self->bpm;
    const size_t ny = g->ny, count = lanes(g);
    int32_t *restrict reading = s->last, *restrict last = s->reading, *restrict still = s->still;
    float *restrict moved = s->moved, *restrict live = s->live;
    /* Outputs that wait or clip take the rounding noise out of a ring that has no other. */
    const int32_t counts = g->guard.frozen && !s->paused && !self->control.clipped;
    const int32_t noisy = counts && s->noisiness > NOISY, patience = g->guard.frozen;
    uint32_t reversals = 0, frozen = 0;

    s->reading = reading;
    s->last = last;
    for (size_t i = 0; i < ny; i++)
        reading[i] = self->bpm_nm[g->bpm[i]];
    for (size_t i = 0; i < count; i++) {
        const float move = live[i] * difference(reading[i], last[i]);
        reversals += move * moved[i] < 0.0f;
        moved[i] = move;
    }
    for (size_t i = 0; i < count; i++) {
        const int32_t repeats = reading[i] == last[i] ? still[i] : 0;
        const int32_t counted = repeats + (noisy | (counts & (repeats > 0)));
        still[i] = live[i] > 0.0f ? counted : 0;
        frozen += still[i] > patience;
    }
    s->noisiness += ((float)reversals / (float)ny + 1e-9f - s->noisiness) / NOISE_SAMPLES;
    return patience ? frozen : 0;
}

static void find_orbit(const gains *g, sensors *s)
{
    const float share = (float)s->share, *restrict offset = s->offset, *restrict live = s->live;
    float *restrict orbit = s->orbit;
    for (size_t i = 0, count = lanes(g); i < count; i++)
        orbit[i] = live[i] * (difference(s->reading[i], g->target[i]) - share * offset[i]);
}

/* Works out the orbit for the step. Returns 1, with the cause latched, to trip. */
static int read_bpms(fofb *self)
{
    const gains *g = self->running;
    sensors *s = &self->bpm;
    const uint32_t frozen = take_readings(self);

    find_orbit(g, s);
    s->paused = s->lagging = 0;
    if (!g->head[FOFB_BANK_TRIP_SAMPLES])
        return 0;
    /* Readings that are all exactly on the reference steer nothing. */
    if (frozen && !count_beyond(s->orbit, g->ny, 0.5f)) {
        for (size_t i = 0; i < g->ny; i++)
            s->still[i] = 0;
    } else if (frozen && set_aside(self, FOFB_TRIP_FROZEN, frozen)) {
        return 1;
    }
    if (g->guard.jump_nm == 0.0f)
        s->pause_left = 0;
    else if (judge_jumps(self))
        return 1;
    s->paused = s->pause_left > 0;
    self->current.suspect |= s->paused;
    return 0;
}
VECTORISED(fofb_read_bpms, read_bpms)
