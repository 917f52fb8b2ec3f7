/* Judges the orbit and the clipping. docs/protection.md gives the rules. */
#include "fofb_vectors.h"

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

static int judge_distance(fofb *self)
{
    const gains *g = self->running;
    sensors *s = &self->bpm;
    const float limit = (float)g->head[FOFB_BANK_TRIP_NM];
    const uint32_t patience = g->head[FOFB_BANK_TRIP_SAMPLES];
    const uint32_t any = count_past(s->past_limit, s->orbit, limit, lanes(g));

    s->lagging = (s->share > 0.0 || is_releasing(self)) &&
                 count_beyond(s->orbit, g->ny, LAGGING * limit);
    self->current.suspect |= any > 0;
    for (size_t i = 0; any >= patience && i < g->ny; i++)
        if (s->past_limit[i] >= patience)
            return fofb_latch(self, FOFB_TRIP_BPM, g->bpm[i], s->orbit[i]);
    return 0;
}

/* Adds a sample to a count that leaks. Returns whether it has reached `samples`. */
static int has_lasted(fofb *self, int32_t *count, int faulty, int32_t samples)
{
    const int32_t full = FAULT_WEIGHT * samples;
    *count = faulty ? *count + FAULT_WEIGHT : *count - (*count > 0);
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

static int judge_oscillation(fofb *self)
{
    const gains *g = self->running;
    sensors *s = &self->bpm;
    const float allowance = is_exciting(self) ? (float)self->excite.head[FOFB_EXCITE_BOUND_NM] : 0;
    const float level = g->guard.oscillation_nm + allowance, *orbit = s->orbit;
    const int beyond = g->guard.oscillation_nm > 0.0f && count_beyond(orbit, lanes(g), level);
    const int lasted = has_lasted(self, &s->oscillation, beyond, g->guard.oscillation);

    s->swing_memory -= s->swing_memory > 0;
    if (!beyond)
        return 0;
    if (count_swings(s->swings, s->side, orbit, level, s->swing_memory ? SWINGS : 0, g->ny))
        s->swing_memory = (int32_t)(self->rate_hz / SWING_MEMORY_HZ) + 2;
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

/* Judges the step that has just run. Returns 1, with the cause latched, to trip. */
int fofb_judge_clipping(fofb *self)
{
    const gains *g = self->running;
    const int clipped = self->control.clipped > 0;

    if (clipped && is_exciting(self))
        fofb_end_excitation(self, FOFB_EXCITATION_CLIPPED, fofb_clipped_corrector(self));
    if (!g->head[FOFB_BANK_TRIP_SAMPLES] ||
        !has_lasted(self, &self->bpm.saturation, clipped, g->guard.saturation))
        return 0;
    const uint32_t c = fofb_clipped_corrector(self);
    return fofb_latch(self, FOFB_TRIP_SATURATION, c, -(double)self->current.now[c]);
}
