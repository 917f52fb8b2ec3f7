/* One sample of a lane's feedback. With y the clipped orbit and x the lane's own model,
 *
 *     u = clip(q (K (y + model) + x - bias)),
 *
 * where the order gives `model` and `bias`. docs/explanations/two-rates.md derives it. */
#include "fofb_lanes.h"

/* y in mm, from the orbit in nm. */
static inline float as_seen(float orbit, float limit)
{
    const float size = magnitude(orbit);
    return 1e-6f * float_with_sign(size < limit ? size : limit, orbit);
}

/* y + model. Returns 1 if no reading has jumped. Every lane looks at every BPM, so that all of them
 * stop steering in the sample of a jump. */
PIPELINED(int32_t, find_errors, float *restrict error, int32_t *restrict last,
          const int32_t *restrict nm, const bpm_target *restrict targets,
          const bpm_input *restrict inputs, const float *restrict signal, size_t count)
{
    int32_t calm = 1;
    EACH(b, count, {
        const float orbit = difference(nm[b], targets[b].reference);
        error[b] = as_seen(orbit - signal[b], inputs[b].read_limit) + inputs[b].model;
        calm &= magnitude(difference(nm[b], last[b])) < targets[b].jump;
        last[b] = nm[b];
    });
    return calm;
}

/* Adds y to its sum, and counts the samples running that each BPM has been at its trip level or
 * beyond, without the signal. Returns the OR of those counts. */
PIPELINED(uint32_t, follow_orbit, float *restrict seen_sum, uint32_t *restrict past,
          const int32_t *restrict nm, const bpm_target *restrict targets,
          const bpm_input *restrict inputs, const float *restrict signal,
          const float *restrict trip, size_t count)
{
    uint32_t any = 0;
    EACH(i, count, {
        const float orbit = difference(nm[i], targets[i].reference);
        seen_sum[i] += as_seen(orbit - signal[i], inputs[i].read_limit);
        past[i] = (past[i] + 1) & ((uint32_t)(magnitude(orbit) < trip[i]) - 1u);
        any |= past[i];
    });
    return any;
}

/* Returns the OR of the counts. */
PIPELINED(uint32_t, count_repeats, uint32_t *restrict repeats, const int32_t *restrict last,
          const int32_t *restrict nm, size_t count)
{
    uint32_t any = 0;
    for (size_t b = 0; b < count; b++)
        any |= repeats[b] = (repeats[b] + 1) & -(uint32_t)(nm[b] == last[b]);
    return any;
}

PIPELINED(void, drop_silent, float *restrict error, const uint32_t *restrict repeats,
          const bpm_input *restrict inputs, uint32_t most, size_t count)
{
    EACH(b, count, {
        const float model = inputs[b].model, whole = error[b];
        error[b] = repeats[b] < most ? whole : model;
    });
}

/* The first that has reached `level`, or else `count`. */
KERNEL uint32_t first_to_reach(const uint32_t *values, uint32_t level, uint32_t count)
{
    uint32_t first = count;
    for (uint32_t i = count; i-- > 0;)
        first = values[i] >= level ? i : first;
    return first;
}

static void follow_strip(fofb_lane *lane)
{
    const order *o = &lane->order;
    const uint32_t first = lane->own.first_bpm, count = lane->own.bpm_count;
    const uint32_t any = follow_orbit(lane->summary->bpm.real[SEEN_SUM], lane->past_limit,
                                      lane->last + first, o->targets + first, o->inputs + first,
                                      lane->signal + first, o->trip + first, count);

    if (!o->trip_samples || any < o->trip_samples)
        return;
    const uint32_t b = first + first_to_reach(lane->past_limit, o->trip_samples, count);
    if (b < first + count)
        raise_halt(lane, FOFB_TRIP_BPM, b, subtract(lane->last[b], o->targets[b].reference));
}

/* This is for a sample that has no drive. */
KERNEL void sum_model(float *restrict sum, const double *restrict x, size_t count)
{
    EACH(i, count, sum[i] += (float)x[i]);
}

PIPELINED(void, add_own_model, float *restrict drive, float *restrict sum, const double *restrict x,
          const float *restrict bias, size_t count)
{
    EACH(i, count, {
        drive[i] += (float)x[i] - bias[i];
        sum[i] += (float)x[i];
    });
}

static void find_drive(fofb_lane *lane)
{
    const float *bias = lane->order.bias + lane->gains->first_row;
    controller *c = &lane->control;

    fofb_multiply(c->drive, lane->gains->k, lane->error, c->count, lane->bpms, lane->bpms);
    add_own_model(c->drive, lane->summary->model_sum, c->model[0], bias, c->count);
}

/* Takes each new output, unless it marks that as an overload. Returns whether it has marked any. */
PIPELINED(int32_t, take_outputs, int32_t *restrict now, int32_t *restrict marks,
          const int32_t *restrict ua, const int32_t *restrict setpoints,
          const int32_t *restrict limit, size_t count)
{
    int32_t any = 0;
    EACH(i, count, {
        any |= marks[i] = overloads(setpoints[i], ua[i], limit[i]);
        now[i] = ua[i] ^ ((ua[i] ^ now[i]) & -marks[i]); /* a choice would not vectorise */
    });
    return any;
}

/* An output that would take its magnet to the limit is never sent. */
static void send_within_limits(fofb_lane *lane)
{
    const controller *c = &lane->control;

    if (!take_outputs(lane->now, lane->marks, c->rounded, lane->setpoints, lane->gains->limit,
                      c->count))
        return;
    const uint32_t first = first_marked(lane->marks, c->count);
    raise_halt(lane, FOFB_TRIP_CORRECTOR, lane->corrector[first],
               subtract(lane->setpoints[first], c->rounded[first]));
}

/* A start takes a sample of its own, in which the outputs stay as they are. */
static void start(fofb_lane *lane, const int32_t *bpm_nm)
{
    controller *c = &lane->control;

    copy_integers(c->rounded, lane->now, c->count);
    if (lane->rebase)
        fofb_take_base(c, lane->gains->is_slow ? c->count : 0);
    fofb_rest_filters(c, lane->order.level, lane->order.from_open);
    sum_model(lane->summary->model_sum, c->model[0], c->count);
    copy_integers(lane->last, bpm_nm, lane->bpms);
    if (lane->order.drops_repeats)
        fill_integers((int32_t *)lane->repeats, 0, lane->bpms);
    fill_integers((int32_t *)lane->past_limit, 0, lane->own.bpm_count);
    lane->starting = lane->rebase = lane->waiting = lane->summary->steered = 0;
}

static void step(fofb_lane *lane, const int32_t *bpm_nm)
{
    const order *o = &lane->order;
    controller *c = &lane->control;
    summary *s = lane->summary;

    const int has_silent =
        o->drops_repeats &&
        count_repeats(lane->repeats, lane->last, bpm_nm, lane->bpms) >= STEERING_SAMPLES;
    lane->signal = o->exciting ? fofb_find_reference_signal(lane) : lane->silence;
    if (!find_errors(lane->error, lane->last, bpm_nm, o->targets, o->inputs, lane->signal,
                     lane->bpms)) {
        lane->waiting = 1;
        lane->waiting_since = lane->sample;
    }
    s->waited |= lane->waiting;
    if (lane->waiting || o->paused) {
        s->steered = 0;
        sum_model(s->model_sum, c->model[0], c->count);
        fofb_coast(c);
    } else {
        follow_strip(lane);
        if (has_silent)
            drop_silent(lane->error, lane->repeats, o->inputs, STEERING_SAMPLES, lane->bpms);
        find_drive(lane);
        fofb_run_q(c);
    }
    fofb_apply(c, o->level);
    if (c->clipped) {
        const size_t i = fofb_fullest(c);
        s->clip = (finding){FOFB_TRIP_SATURATION, lane->sample, lane->corrector[i], c->rounded[i]};
    }
    if (o->trip_samples)
        send_within_limits(lane);
    else
        copy_integers(lane->now, c->rounded, c->count);
}

static int steer(fofb_lane *lane, const int32_t *bpm_nm)
{
    if (lane->starting)
        start(lane, bpm_nm);
    else
        step(lane, bpm_nm);
    return 0;
}
VECTORISED_WITH(fofb_steer, steer, (fofb_lane *lane, const int32_t *bpm_nm), (lane, bpm_nm))
