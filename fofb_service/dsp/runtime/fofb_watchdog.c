/* Judges the orbit and the clipping. docs/explanations/protection.md gives the rules.
 *
 * With two rates, a block counts as faulty if any of its samples is. */
#include "fofb_lanes.h"

/* A sample with a fault counts this many times as much as a sound one takes off. */
#define FAULT_WEIGHT 8
#define SWINGS 4             /* of one BPM from side to side, to make an oscillation */
#define SWING_MEMORY_HZ 10u  /* swings are forgotten after a tenth of a second without one */
#define LAGGING 0.75f        /* of the trip level */

int fofb_latch(fofb *self, uint32_t cause, uint32_t device, double value)
{
    self->status[FOFB_STATUS_TRIP_CAUSE] = cause;
    self->status[FOFB_STATUS_TRIP_DEVICE] = device;
    self->status[FOFB_STATUS_TRIP_VALUE] = (uint32_t)(int32_t)clip(value, INT32_MIN, INT32_MAX);
    self->status[FOFB_STATUS_TRIP_SAMPLE] = self->status[FOFB_STATUS_SAMPLE];
    return 1;
}

/* Counts the samples running that each BPM has been at the limit or beyond. Returns their OR. */
KERNEL uint32_t count_past(uint32_t *restrict past, const float *restrict orbit, float limit,
                           size_t count)
{
    uint32_t any = 0;
    EACH(i, count, {
        past[i] = (past[i] + 1) & ((uint32_t)(magnitude(orbit[i]) < limit) - 1u);
        any |= past[i];
    });
    return any;
}

/* Whether any BPM has been this far from its reference in the tick. */
static int has_reached(const fofb *self, float nm)
{
    const size_t count = padded_bpms(self->running);
    const lane_control *b = self->lanes;

    if (b)
        return count_beyond(b->highest, count, nm) || count_beyond(b->lowest, count, nm);
    return count_beyond(self->bpm.orbit, count, nm) > 0;
}

/* With two rates the lanes count the samples, and halt by themselves. */
static int judge_distance(fofb *self)
{
    const gains *g = self->running;
    sensors *s = &self->bpm;
    const float limit = (float)g->head[FOFB_BANK_TRIP_NM];
    const uint32_t patience = g->head[FOFB_BANK_TRIP_SAMPLES];

    s->lagging = (s->share > 0.0 || is_releasing(self)) && has_reached(self, LAGGING * limit);
    if (self->lanes) {
        self->current.suspect |= has_reached(self, limit);
        return 0;
    }
    const uint32_t any = count_past(s->past_limit, s->orbit, limit, padded_bpms(g));
    self->current.suspect |= any > 0;
    for (size_t i = 0; any >= patience && i < g->ny; i++)
        if (s->past_limit[i] >= patience)
            return fofb_latch(self, FOFB_TRIP_BPM, g->bpm[i], s->orbit[i]);
    return 0;
}

/* Adds a tick to a count that leaks. Returns whether it has reached `samples`. */
static int has_lasted(fofb *self, int32_t *count, int faulty, int32_t samples)
{
    const int32_t full = FAULT_WEIGHT * samples;
    *count = faulty ? *count + FAULT_WEIGHT * (int32_t)self->block : after_tick(self, *count);
    *count = *count < full ? *count : full;
    self->current.suspect |= *count > 0;
    return samples && *count == full;
}

/* Counts each BPM's swings from beyond `level` on one side to beyond it on the other, after
 * forgetting all but `remembered`. Returns whether any BPM has just swung. */
KERNEL int32_t count_swings(int32_t *restrict swings, int32_t *restrict side,
                            const float *restrict orbit, float level, int32_t remembered,
                            size_t count)
{
    int32_t swung = 0;
    EACH(i, count, {
        const int32_t here = (orbit[i] > -level) - (orbit[i] < level);
        const int32_t swing = here * side[i] < 0;
        swings[i] = (swings[i] < remembered ? swings[i] : remembered) + swing;
        side[i] = here ? here : side[i];
        swung |= swing;
    });
    return swung;
}

KERNEL void keep_larger(float *restrict orbit, const float *restrict other, size_t count)
{
    EACH(i, count, orbit[i] = magnitude(other[i]) > magnitude(orbit[i]) ? other[i] : orbit[i]);
}

/* Counts the tick's swings, and returns the orbit at its furthest. A block's two extremes count as
 * two samples, so a swing within the block is seen. */
static const float *follow_swings(fofb *self, float level)
{
    sensors *s = &self->bpm;
    const lane_control *b = self->lanes;
    const size_t ny = self->running->ny;
    const float *orbit = b ? b->highest : s->orbit;
    const int32_t remembered = s->swing_memory ? SWINGS : 0;
    int32_t swung = count_swings(s->swings, s->side, orbit, level, remembered, ny);

    if (b) {
        swung |= count_swings(s->swings, s->side, b->lowest, level, SWINGS, ny);
        keep_larger(b->highest, b->lowest, ny);
    }
    if (swung)
        s->swing_memory = (int32_t)(self->rate_hz / SWING_MEMORY_HZ + 2 * self->block);
    return orbit;
}

static int judge_oscillation(fofb *self)
{
    const gains *g = self->running;
    sensors *s = &self->bpm;
    const float allowance = is_exciting(self) ? (float)self->excite.head[FOFB_EXCITE_BOUND_NM] : 0;
    const float level = g->guard.oscillation_nm + allowance;
    const int beyond = g->guard.oscillation_nm > 0.0f && has_reached(self, level);
    const int lasted = has_lasted(self, &s->oscillation, beyond, g->guard.oscillation);

    s->swing_memory = after_tick(self, s->swing_memory);
    if (!beyond)
        return 0;
    const float *orbit = follow_swings(self, level);
    if (!lasted || !mark_above(s->bad, s->swings, SWINGS - 1, g->ny))
        return 0;
    const float most = largest_magnitude(orbit, g->ny);
    size_t worst = 0;
    while (magnitude(orbit[worst]) < most)
        worst++;
    return fofb_latch(self, FOFB_TRIP_OSCILLATION, g->bpm[worst], orbit[worst]);
}

/* Returns 1, with the cause latched, to trip. */
static int judge_orbit(fofb *self)
{
    if (!self->running->head[FOFB_BANK_TRIP_SAMPLES] || self->bpm.paused)
        return 0;
    return judge_distance(self) || judge_oscillation(self);
}
VECTORISED(fofb_judge_orbit, judge_orbit)

/* One of the outputs that have been clipped in this tick. */
static finding find_clip(const fofb *self)
{
    const controller *c = &self->control;

    if (!c->clipped)
        return self->lanes->clip;
    const size_t i = fofb_fullest(c);
    const finding own = {FOFB_TRIP_SATURATION, 0, self->running->corrector[i], c->rounded[i]};
    return own;
}

/* Judges the step that has just run. Returns 1, with the cause latched, to trip. */
int fofb_judge_clipping(fofb *self)
{
    const gains *g = self->running;
    const int clipped = self->control.clipped || (self->lanes && self->lanes->clip.cause);

    if (clipped && is_exciting(self))
        fofb_end_excitation(self, FOFB_EXCITATION_CLIPPED, find_clip(self).device);
    if (!g->head[FOFB_BANK_TRIP_SAMPLES] ||
        !has_lasted(self, &self->bpm.saturation, clipped, g->guard.saturation) || !clipped)
        return 0;
    const finding worst = find_clip(self);
    return fofb_latch(self, FOFB_TRIP_SATURATION, worst.device, -(double)worst.value);
}
