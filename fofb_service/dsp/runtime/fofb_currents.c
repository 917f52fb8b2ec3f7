/* The correctors' currents: their limits, their means, and what is left when the feedback stops. */
#include "fofb_vectors.h"

#define BLOCK_HZ 40u  /* the currents are averaged over blocks of a fortieth of a second */
#define MEAN_HZ 4.0   /* the means have a time constant of a quarter of a second */
/* A corrector that is left out counts as carrying current from a 1024th of its limit. */
#define CARRYING_SHIFT 10
/* A block's orbit may be this share of the trip level worse than the best, and still be sound. The
 * best is forgotten by as much in FORGETTING_S, which no growing instability is slow enough for. */
#define ERROR_SLACK (1.0f / 32)
#define FORGETTING_S 10.0f

/* A plane that is still waiting for its window has no correctors. */
void fofb_set_setpoints(fofb *self, const int32_t *ua)
{
    if (!self->command)
        return;
    copy_integers(self->current.setpoints, ua, self->correctors);
    self->current.unshared = self->correctors;
    self->news |= !self->status[FOFB_STATUS_OWN_SETPOINTS];
    self->status[FOFB_STATUS_OWN_SETPOINTS] = 1;
}

/* The firmware's setpoints go into the window once, and so do all after a wipe. After that the host
 * may change them there. */
static int writes_setpoints(const fofb *self)
{
    return self->current.unshared || self->wiped;
}

/* The window is slow to read, so the correctors take turns. A new zero may come from a wipe, and
 * finding out takes the next read. So does the first corrector's zero, in case all are 0. */
void fofb_exchange(fofb *self)
{
    currents *i = &self->current;
    const uint32_t most = self->setpoints_per_sample;

    for (uint32_t n = 0; n < most && n < self->correctors; n++) {
        const uint32_t c = i->cursor;
        if (writes_setpoints(self)) {
            self->setpoints[c] = (uint32_t)i->setpoints[c];
        } else {
            const int32_t ua = (int32_t)self->setpoints[c];
            if (!ua && (i->setpoints[c] || !c) && (++n == most || is_wiped(self)))
                return;
            i->setpoints[c] = ua;
        }
        i->unshared -= i->unshared > 0;
        self->means[c] = (uint32_t)nearest(i->mean[c]);
        i->cursor = c + 1 < self->correctors ? c + 1 : 0;
    }
}

/* Returns whether it has marked any. */
KERNEL int32_t mark_overloads(int32_t *restrict marks, const int32_t *restrict setpoints,
                              const int32_t *restrict now, const int32_t *restrict limit,
                              const int32_t *restrict in_use, size_t count)
{
    int32_t any = 0;
    EACH(c, count, {
        const int32_t carries = overloads(0, now[c], 1 + (limit[c] >> CARRYING_SHIFT));
        marks[c] = (in_use[c] | carries) & overloads(setpoints[c], now[c], limit[c]);
        any |= marks[c];
    });
    return any;
}

static int overloaded(fofb *self)
{
    const gains *g = self->running;
    currents *i = &self->current;
    return g->head[FOFB_BANK_TRIP_SAMPLES] &&
           mark_overloads(i->overloaded, i->setpoints, i->now, g->limit, g->uses_corrector,
                          self->correctors);
}
VECTORISED(fofb_overloaded, overloaded)

/* The host may just have lowered the setpoint, so it is read afresh. A zero is kept only
 * once fofb_exchange has found it true, which it does next. Returns 1 to trip. */
int fofb_latch_overload(fofb *self)
{
    currents *i = &self->current;
    const uint32_t c = first_marked(i->overloaded, self->correctors);
    const int32_t setpoint = writes_setpoints(self) ? i->setpoints[c] : (int32_t)self->setpoints[c];

    if (setpoint)
        i->setpoints[c] = setpoint;
    else if (i->setpoints[c])
        i->cursor = c;
    const double ua = (double)setpoint - (double)i->now[c]; /* what the magnet carries */
    return double_magnitude(ua) >= self->running->limit[c] &&
           fofb_latch(self, FOFB_TRIP_CORRECTOR, c, ua);
}

KERNEL void trim(int32_t *restrict now, const int32_t *restrict marks,
                 const int32_t *restrict setpoints, const int32_t *restrict limit, size_t count)
{
    EACH(c, count, {
        const int32_t most = subtract(setpoints[c], 1 - limit[c]);
        const int32_t least = subtract(setpoints[c], limit[c] - 1);
        const int32_t high = most > 0 ? most : 0, low = least < 0 ? least : 0;
        const int32_t capped = now[c] < high ? now[c] : high, kept = capped > low ? capped : low;
        now[c] += marks[c] * (kept - now[c]);
    });
}

/* Takes off as much of a held current as keeps its magnet within the limit, and never adds any. */
void fofb_trim(fofb *self)
{
    currents *i = &self->current;
    trim(i->now, i->overloaded, i->setpoints, self->running->limit, self->correctors);
}

/* Makes the present currents the ones to fall back on. */
void fofb_mark_sound(fofb *self)
{
    currents *i = &self->current;
    copy_integers(i->newer, i->now, self->correctors);
    copy_integers(i->older, i->now, self->correctors);
    i->suspect = 1; /* the block under way began before this */
    i->doubted = 0;
}

/* Goes back to the currents from before a fault. The fault may have begun unseen in the newer
 * block, so the older one serves. Returns whether there are any. */
int fofb_roll_back(fofb *self)
{
    currents *i = &self->current;
    int32_t any = 0;
    copy_integers(i->now, i->older, self->correctors);
    for (size_t c = 0, count = self->correctors; c < count; c++)
        any |= i->now[c];
    return any != 0;
}

/* The currents that the control core would leave if it heard now that the lanes had halted. */
void fofb_find_fallback(fofb *self, int would_trip, int32_t *ua)
{
    const gains *g = self->running;
    const currents *i = &self->current;
    const size_t count = self->correctors;

    if (!would_trip) {
        copy_integers(ua, i->now, count);
    } else if (!g->guard.hold_on_trip) {
        fill_integers(ua, 0, count);
    } else {
        copy_integers(ua, i->older, count);
        if (mark_overloads(i->overloaded, i->setpoints, ua, g->limit, g->uses_corrector, count))
            trim(ua, i->overloaded, i->setpoints, g->limit, count);
    }
}

/* The orbit is about to be worse than it has been, by no fault of the loop's. */
void fofb_forget_error(fofb *self)
{
    self->current.least_error = 4.0f * LARGEST_LIMIT;
}

void fofb_set_releasing(fofb *self, uint32_t on)
{
    self->news |= self->status[FOFB_STATUS_RELEASING] != on;
    self->status[FOFB_STATUS_RELEASING] = on;
}

/* Ramps out the currents of left-out correctors, one after another. It gives up, rather than trip
 * the loop, if the others cannot make up for them. */
void fofb_release(fofb *self)
{
    currents *i = &self->current;
    int32_t *ua = i->now + i->released;
    const double step_ua = (double)i->release_ua * self->block;

    fofb_forget_error(self);
    if (self->bpm.lagging)
        fofb_set_releasing(self, 0);
    else if (self->running->uses_corrector[i->released] || !*ua || !i->release_ua)
        fofb_set_releasing(self, ++i->released < self->correctors);
    else if (!self->bpm.paused)
        *ua -= (int32_t)clip(*ua, -step_ua, step_ua);
}

void fofb_begin_fade(fofb *self)
{
    copy_integers(self->current.fade_from, self->current.now, self->correctors);
    self->current.fade_scale = self->level > 0.0 ? 1.0 / self->level : 0.0;
}

KERNEL void scale_currents(int32_t *restrict to, const int32_t *restrict from, double share,
                           size_t count)
{
    EACH(c, count, to[c] = nearest(share * from[c]));
}

/* While the loop opens there is no feedback: the last outputs follow the ramp down. */
void fofb_fade(fofb *self)
{
    currents *i = &self->current;
    scale_currents(i->now, i->fade_from, self->level * i->fade_scale, self->correctors);
}

void fofb_zero(fofb *self)
{
    currents *i = &self->current;
    for (size_t c = 0, count = self->correctors; c < count; c++) {
        i->now[c] = 0;
        i->sum[c] = i->mean[c] = 0.0;
    }
}

KERNEL float largest_error(const int32_t *reading, const int32_t *target, const float *live,
                           size_t count)
{
    float most = 0.0f;
    EACH(i, count, {
        const float nm = live[i] * magnitude(difference(reading[i], target[i]));
        most = nm > most ? nm : most;
    });
    return most;
}

/* The target has moved from `previous`, so the orbit's error may grow by as much. Moves add up only
 * to the distance from the best block's target, so a stream of small ones hides no instability. */
void fofb_excuse_move(fofb *self, const int32_t *previous)
{
    const gains *g = self->running;
    currents *i = &self->current;

    if (!i->target_has_moved)
        copy_integers(i->best_target, previous, g->ny);
    i->target_has_moved = 1;
    const float added = i->excused_nm + largest_error(previous, g->target, self->bpm.live, g->ny);
    const float distance = largest_error(i->best_target, g->target, self->bpm.live, g->ny);
    i->excused_nm = added < distance ? added : distance;
}

/* An unstable loop takes the orbit far out before any guard acts, and its currents with it. */
static int error_is_near_minimum(fofb *self)
{
    const gains *g = self->running;
    currents *i = &self->current;
    const float slack = ERROR_SLACK * (float)g->head[FOFB_BANK_TRIP_NM];
    const float error = largest_error(self->bpm.reading, g->target, self->bpm.live, g->ny);
    const float least = i->least_error + slack / (FORGETTING_S * BLOCK_HZ);
    const float excess = error > least ? error - least : 0.0f, excused = i->excused_nm;

    i->least_error = error < least ? error : least;
    i->target_has_moved &= excess > 0.0f;
    i->excused_nm = excess < excused ? excess : excused;
    return excess <= excused + slack;
}

/* A block that showed a fault is not one to fall back on. But doubt that outlasts every guard's
 * patience is no fault, and currents from long ago would move the beam. */
static int is_sound(fofb *self)
{
    currents *i = &self->current;
    const guards *guard = &self->running->guard;
    const uint32_t patience = 2u * (uint32_t)(guard->saturation + guard->oscillation);

    i->doubted = i->suspect ? i->doubted + i->summed : 0;
    if (i->doubted > patience && i->doubted - patience > self->rate_hz)
        i->doubted = 0;
    i->suspect = 0;
    return (!has_feedback(self->state) || error_is_near_minimum(self)) && i->doubted == 0;
}

KERNEL void find_averages(int32_t *restrict average, const double *restrict sum, double each,
                          size_t count)
{
    EACH(c, count, average[c] = nearest(each * sum[c]));
}

/* Moves the means by `weight` towards the block's, and clears its sums. */
KERNEL void move_means(double *restrict mean, double *restrict sum, double each, double weight,
                       size_t count)
{
    const double kept = 1.0 - weight, added = weight * each;
    EACH(c, count, {
        mean[c] = (kept * mean[c] + 1e-9) + added * sum[c]; /* never subnormal */
        sum[c] = 0.0;
    });
}

KERNEL void accumulate(double *restrict sum, const int32_t *restrict now, size_t count)
{
    EACH(c, count, sum[c] += now[c]);
}

static void end_block(fofb *self)
{
    currents *i = &self->current;
    const size_t count = self->correctors;
    const double each = (double)self->block / i->summed;
    const double weight = i->summed / (i->summed + self->rate_hz / MEAN_HZ);

    if (self->running && is_sound(self)) {
        int32_t *newest = i->older;
        i->older = i->newer;
        i->newer = newest;
        find_averages(newest, i->sum, each, count);
    }
    move_means(i->mean, i->sum, each, weight, count);
    i->summed = 0;
}

static int output(fofb *self)
{
    currents *i = &self->current;
    /* A block must outlast the time that a frozen BPM takes to show. */
    const uint32_t least =
        self->running ? (uint32_t)self->running->guard.frozen + 2 * pipeline(self) : 0;

    copy_integers(self->out_ua, i->now, self->correctors);
    accumulate(i->sum, i->now, self->correctors);
    i->summed += self->block;
    if (i->summed >= self->rate_hz / BLOCK_HZ && i->summed > least)
        end_block(self);
    return 0;
}
VECTORISED(fofb_output, output)
