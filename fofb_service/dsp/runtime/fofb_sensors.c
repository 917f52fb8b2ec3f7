/* Takes the BPMs' readings, and sets aside those that freeze or jump.
 * docs/explanations/bad-readings.md gives the rules.
 *
 * With two rates, a BPM's reading is the block's last, and its move is the largest that it made in
 * any one sample of the block. */
#include "fofb_lanes.h"

/* The whole beam has moved if half of the BPMs moved by IN_COMPANY of the largest move. BPMs differ
 * in latency, so within one sample it is enough that a quarter did, and half by LATE_COMPANY. */
#define IN_COMPANY (1.0f / 8)
#define LATE_COMPANY (1.0f / 32)

/* A move is a jump only if it is also this many times the BPM's usual move. For white noise that
 * peak is about three standard deviations, so the level is about nine. */
#define UNUSUAL 3.0f
/* The peak fades in about this many samples. An excitation's moves count for as long after its end,
 * which is a step too. */
#define MEMORY_SAMPLES 1024
/* Outside an excitation it rises in one tick by at most these shares of itself and of the jump
 * level. So it follows noise, and an oscillation that builds up, but not the edge of a kick. */
#define OWN_RISE 0.125f
#define LEVEL_RISE (1.0f / 64)

/* A paused sample costs this much credit, and any other earns 1, up to the cost of PAUSES_SAVED
 * pauses. So a loop that keeps throwing the beam about cannot hide from its trips in pauses. */
#define PAUSE_COST 4
#define PAUSES_SAVED 4

/* Every BPM starts with the noisiest one's usual move, as the devices may have changed. */
static void start_guards(fofb *self)
{
    const gains *g = self->running;
    sensors *s = &self->bpm;
    const float known = largest_magnitude(s->usual_move, whole_vectors(self->max_bpms));

    for (size_t i = 0, count = whole_vectors(self->max_bpms); i < count; i++)
        s->usual_move[i] = i < g->ny ? known : 0.0f;
    if (!self->past.count) { /* a beam that has just appeared has not jumped */
        gather(s->reading, self->bpm_nm, g->bpm, g->ny);
        if (self->lanes)
            fill_floats(self->lanes->bpm.real[LARGEST_MOVE], 0.0f, self->bpms);
    }
    for (size_t i = 0; i < g->ny; i++)
        s->live[i] = s->masks[g->bpm[i]] ? 0.0f : 1.0f;
    for (size_t i = g->ny; i < padded_bpms(g); i++)
        s->live[i] = 0.0f;
    for (size_t i = 0, count = padded_bpms(g); i < count; i++) {
        s->side[i] = s->swings[i] = 0;
        s->past_limit[i] = 0;
    }
    s->excited_left = 0;
    s->guarding = 1;
    s->pause_left = s->swing_memory = s->oscillation = s->saturation = s->paused = s->lagging = 0;
    s->pause_credit = PAUSES_SAVED * PAUSE_COST * g->guard.pause;
}

/* With the currents held and no level of the site's, a jump is what would have tripped the loop. */
static float jump_level(const fofb *self)
{
    const gains *g = self->running;
    const int stands_in = g->guard.jump_nm == 0.0f && is_held(self->state);
    return stands_in ? (float)g->head[FOFB_BANK_TRIP_NM] : g->guard.jump_nm;
}

KERNEL uint32_t mark_beyond(int32_t *restrict bad, const float *restrict moved,
                            const float *restrict usual, float level, float margin, size_t count)
{
    int32_t jumps = 0;
    EACH(i, count, {
        const float nm = magnitude(moved[i]);
        bad[i] = 1 - ((nm < level) | (nm < margin + UNUSUAL * usual[i]));
        jumps += bad[i];
    });
    return (uint32_t)jumps;
}

/* Returns how many marks are left. */
KERNEL uint32_t unmark(int32_t *restrict marks, const int32_t *restrict excused, size_t count)
{
    int32_t left = 0;
    for (size_t i = 0; i < count; i++)
        left += marks[i] &= 1 - excused[i];
    return (uint32_t)left;
}

/* Returns how many BPMs have jumped. The move with which a frozen one recovers is no jump. */
static uint32_t mark_jumps(fofb *self)
{
    sensors *s = &self->bpm;
    const float level = jump_level(self), margin = s->excited_left ? level : 0.0f;
    const size_t count = padded_bpms(self->running);
    const uint32_t jumps = mark_beyond(s->bad, s->moved, s->usual_move, level, margin, count);
    return s->had_frozen ? unmark(s->bad, s->were_frozen, count) : jumps;
}

KERNEL void find_levels(float *restrict nm, const float *restrict usual, float level, float margin,
                        size_t count)
{
    EACH(i, count, {
        const float own = margin + UNUSUAL * usual[i];
        nm[i] = own > level ? own : level;
    });
}

/* The least move of each BPM in use that `mark_jumps` would mark. Returns 0 if there is none. */
int fofb_find_jump_levels(const fofb *self, float *nm)
{
    const sensors *s = &self->bpm;
    const float level = self->running->head[FOFB_BANK_TRIP_SAMPLES] ? jump_level(self) : 0.0f;

    if (level == 0.0f)
        return 0;
    find_levels(nm, s->usual_move, level, s->excited_left ? level : 0.0f, self->running->ny);
    return 1;
}

KERNEL void follow_peaks(float *restrict peak, const float *restrict moved, float kept, float rise,
                         size_t count)
{
    EACH(i, count, {
        const float faded = peak[i] * kept + 1e-9f;
        const float most = peak[i] * (1.0f + OWN_RISE) + rise;
        const float nm = magnitude(moved[i]), raised = nm < most ? nm : most;
        peak[i] = raised > faded ? raised : faded;
    });
}

static void learn_usual_moves(fofb *self)
{
    sensors *s = &self->bpm;
    const float rise = is_exciting(self) ? LARGEST_LIMIT : LEVEL_RISE * jump_level(self);
    const float kept = 1.0f - (float)self->block * (1.0f / MEMORY_SAMPLES);

    s->excited_left = is_exciting(self) ? MEMORY_SAMPLES : after_tick(self, s->excited_left);
    if (!s->pause_left)
        follow_peaks(s->usual_move, s->moved, kept, rise, padded_bpms(self->running));
}

/* Masks the `count` BPMs that are marked as bad. Returns 1 to trip instead. Held currents owe
 * nothing to the BPMs, so then it always masks, and resuming is refused if that was too many. */
static int set_aside(fofb *self, uint32_t cause, uint32_t count)
{
    const gains *g = self->running;
    sensors *s = &self->bpm;
    const uint32_t total = self->status[FOFB_STATUS_MASKED] + count;
    size_t i = first_marked(s->bad, g->ny);

    if (!has_feedback(self->state) && !is_held(self->state))
        return 0; /* an open loop only learns the usual moves */
    if (has_feedback(self->state) && total > most_masked(g)) {
        if (g->guard.max_masked)
            fofb_latch(self, FOFB_TRIP_TOO_MANY, g->bpm[i], total);
        else
            fofb_latch(self, cause, g->bpm[i], cause == FOFB_TRIP_JUMP ? s->moved[i] : s->orbit[i]);
        if (cause == FOFB_TRIP_JUMP)
            fofb_accuse(self);
        return 1;
    }
    if (is_exciting(self))
        fofb_end_excitation(self, FOFB_EXCITATION_BAD_BPM, g->bpm[i]);
    for (; i < g->ny; i++)
        if (s->bad[i])
            fofb_mask(self, i, cause);
    return 0;
}

/* Whether several BPMs, and one in `one_in` of those that are not masked, moved by `nm`. */
static int many_moved(const fofb *self, float nm, uint32_t one_in)
{
    const uint32_t ny = self->running->ny, company = count_beyond(self->bpm.moved, ny, nm);
    return company > 1 && one_in * company >= ny - self->status[FOFB_STATUS_MASKED];
}

/* For moves over several samples. */
static int whole_beam_moved(const fofb *self)
{
    return many_moved(self, IN_COMPANY * largest_magnitude(self->bpm.moved, self->running->ny), 2);
}

/* For the moves of one sample. */
static int whole_beam_jumped(const fofb *self)
{
    const float most = largest_magnitude(self->bpm.moved, self->running->ny);
    return many_moved(self, IN_COMPANY * most, 4) && many_moved(self, LATE_COMPANY * most, 2);
}

/* An excitation moves the whole beam on purpose, and has a bound of its own. */
static void pause(fofb *self)
{
    const gains *g = self->running;
    sensors *s = &self->bpm;

    if (!s->pause_left) {
        if (!g->guard.pause || is_exciting(self) || s->pause_credit < PAUSE_COST * g->guard.pause)
            return;
        copy_integers(s->before_pause, s->last, g->ny);
        self->status[FOFB_STATUS_PAUSES] += (uint32_t)has_feedback(self->state);
        self->news = 1;
    }
    s->pause_left = g->guard.pause + 1;
}

KERNEL void find_moves(float *restrict moved, const int32_t *restrict reading,
                       const int32_t *restrict last, const float *restrict live, size_t count)
{
    EACH(i, count, moved[i] = live[i] * difference(reading[i], last[i]));
}

/* After a trip for the orbit. If that came of a step at a few BPMs alone, they are at fault. */
void fofb_accuse_lone_steps(fofb *self)
{
    const gains *g = self->running;
    sensors *s = &self->bpm;
    const float least_nm = 0.5f * (float)g->head[FOFB_BANK_TRIP_NM];

    fofb_find_recent_orbit(self, s->bad);
    find_moves(s->moved, s->reading, s->bad, s->live, g->ny);
    if (mark_beyond(s->bad, s->moved, s->usual_move, least_nm, 0.0f, g->ny) &&
        !whole_beam_moved(self))
        fofb_accuse(self);
}

static int judge_jumps(fofb *self)
{
    const gains *g = self->running;
    sensors *s = &self->bpm;
    uint32_t jumps = mark_jumps(self);

    if (jumps && whole_beam_jumped(self))
        pause(self);
    else if (jumps && set_aside(self, FOFB_TRIP_JUMP, jumps))
        return 1;
    learn_usual_moves(self);

    if (!s->pause_left) {
        if (s->pause_credit < PAUSES_SAVED * PAUSE_COST * g->guard.pause)
            s->pause_credit += (int32_t)self->block;
        return 0;
    }
    s->pause_credit -= PAUSE_COST * (int32_t)self->block;
    s->pause_left = s->pause_credit < 0 ? 0 : after_tick(self, s->pause_left);
    if (s->pause_left)
        return 0;
    /* A BPM may have jumped under cover of the beam's motion. */
    find_moves(s->moved, s->reading, s->before_pause, s->live, g->ny);
    jumps = mark_jumps(self);
    return jumps && !whole_beam_moved(self) && set_aside(self, FOFB_TRIP_JUMP, jumps);
}

KERNEL void gather_moves(float *restrict moved, const float *restrict by_ring,
                         const uint32_t *restrict bpm, const float *restrict live, size_t count)
{
    EACH(i, count, moved[i] = live[i] * by_ring[bpm[i]]);
}

static void take_readings(fofb *self)
{
    const gains *g = self->running;
    sensors *s = &self->bpm;
    int32_t *reading = s->last;

    s->last = s->reading;
    s->reading = reading;
    gather(reading, self->bpm_nm, g->bpm, g->ny);
    if (self->lanes)
        gather_moves(s->moved, self->lanes->bpm.real[LARGEST_MOVE], g->bpm, s->live,
                     padded_bpms(g));
    else
        find_moves(s->moved, reading, s->last, s->live, padded_bpms(g));
}

/* Without feedback a frozen BPM does no harm, and closing is refused for as long as it lasts. So it
 * is not masked then. Returns 1 to trip. */
static int judge_freezes(fofb *self)
{
    sensors *s = &self->bpm;

    s->had_frozen = fofb_mark_frozen(self) > 0;
    if (s->had_frozen)
        copy_integers(s->were_frozen, s->bad, padded_bpms(self->running));
    if (watches_for_freezes(self->running) || self->running->guard.stale)
        fofb_listen(self); /* which also learns each BPM's noise */
    const uint32_t frozen = has_feedback(self->state) ? fofb_mark_frozen(self) : 0;
    return frozen && set_aside(self, FOFB_TRIP_FROZEN, frozen);
}

KERNEL void find_orbit(float *restrict orbit, const int32_t *restrict reading,
                       const int32_t *restrict target, const float *restrict offset,
                       const float *restrict live, float share, size_t count)
{
    EACH(i, count, orbit[i] = live[i] * (difference(reading[i], target[i]) - share * offset[i]));
}

/* One of a block's extreme readings, as an orbit. */
static void find_extreme(fofb *self, float *orbit, size_t which)
{
    const gains *g = self->running;
    sensors *s = &self->bpm;

    gather(s->bad, self->lanes->bpm.whole[which], g->bpm, g->ny);
    find_orbit(orbit, s->bad, g->target, s->offset, s->live, (float)s->share, padded_bpms(g));
}

/* Works out the orbit for the step. Returns 1, with the cause latched, to trip. */
static int read_bpms(fofb *self)
{
    const gains *g = self->running;
    sensors *s = &self->bpm;

    if (!s->guarding)
        start_guards(self);
    take_readings(self);
    find_orbit(s->orbit, s->reading, g->target, s->offset, s->live, (float)s->share,
               padded_bpms(g));
    s->paused = 0;
    if (!g->head[FOFB_BANK_TRIP_SAMPLES]) {
        s->lagging = 0;
        return 0;
    }
    if (self->suspect.count)
        fofb_watch_suspects(self);
    if (judge_freezes(self) || (g->guard.stale && fofb_judge_staleness(self)))
        return 1;
    if (jump_level(self) == 0.0f)
        s->pause_left = 0;
    else if (judge_jumps(self))
        return 1;
    if (self->lanes && has_feedback(self->state)) {
        find_extreme(self, self->lanes->highest, HIGHEST);
        find_extreme(self, self->lanes->lowest, LOWEST);
    }
    s->paused = s->pause_left > 0;
    self->current.suspect |= s->paused;
    return 0;
}
VECTORISED(fofb_read_bpms, read_bpms)
