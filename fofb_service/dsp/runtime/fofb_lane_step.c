/* One sample of a lane's feedback. With y the clipped orbit and x the lane's own model,
 *
 *     u = clip(q (K (y + model) + x - bias)),
 *
 * where the order gives `model` and `bias`. docs/controller.md derives it. */
#include "fofb_lanes.h"

/* Returns whether any reading has jumped. Every lane looks at every BPM, so that all of them stop
 * steering in the sample of the jump. */
KERNEL int32_t take_orbit(float *restrict orbit, int32_t *restrict last, const int32_t *restrict nm,
                          const int32_t *restrict reference, const float *restrict jump,
                          size_t count)
{
    int32_t calm = 1;
    EACH(b, count, {
        orbit[b] = difference(nm[b], reference[b]);
        calm &= magnitude(difference(nm[b], last[b])) < jump[b];
        last[b] = nm[b];
    });
    return !calm;
}

/* Counts the samples running that each BPM has been at its limit or beyond. Returns their OR. */
KERNEL uint32_t count_past(uint32_t *restrict past, const float *restrict orbit,
                           const float *restrict limit, size_t count)
{
    uint32_t any = 0;
    EACH(i, count, {
        past[i] = (past[i] + 1) & ((uint32_t)(magnitude(orbit[i]) < limit[i]) - 1u);
        any |= past[i];
    });
    return any;
}

static void judge_distance(fofb_lane *lane)
{
    const order *o = &lane->order;
    const uint32_t first = lane->own.first_bpm, count = lane->own.bpm_count;

    if (count_past(lane->past_limit, lane->orbit + first, o->trip + first, count) < o->trip_samples)
        return;
    for (uint32_t i = 0, b = first; i < count; i++, b++)
        if (lane->past_limit[i] >= o->trip_samples) {
            raise_halt(lane, FOFB_TRIP_BPM, b, subtract(lane->last[b], o->reference[b]));
            return;
        }
}

/* Turns the orbit into y, in mm. */
KERNEL void find_errors(float *restrict error, float *restrict orbit, const float *restrict limit,
                        const float *restrict model, size_t count)
{
    EACH(b, count, {
        const float size = magnitude(orbit[b]);
        orbit[b] = 1e-6f * float_with_sign(size < limit[b] ? size : limit[b], orbit[b]);
        error[b] = orbit[b] + model[b];
    });
}

KERNEL void add_own_model(float *restrict drive, const float *restrict x,
                          const float *restrict bias, size_t count)
{
    EACH(i, count, drive[i] += x[i] - bias[i]);
}

static void find_drive(fofb_lane *lane)
{
    const order *o = &lane->order;
    controller *c = &lane->control;

    if (o->exciting)
        fofb_excite_lane_orbit(lane);
    find_errors(lane->error, lane->orbit, o->read_limit, o->model, lane->bpms);
    add(lane->summary->bpm.real[SEEN_SUM], lane->orbit + lane->own.first_bpm, lane->own.bpm_count);
    fofb_multiply(c->drive, lane->gains->k, lane->error, c->count, lane->bpms, lane->bpms);
    add_own_model(c->drive, lane->model_out, o->bias + lane->gains->first_row, c->count);
}

/* Returns whether it has marked any. */
KERNEL int32_t mark_overloads(int32_t *restrict marks, const int32_t *restrict setpoints,
                              const int32_t *restrict ua, const int32_t *restrict limit,
                              size_t count)
{
    int32_t any = 0;
    EACH(i, count, any |= marks[i] = overloads(setpoints[i], ua[i], limit[i]));
    return any;
}

/* An output that would take its magnet to the limit is never sent. */
static void judge_currents(fofb_lane *lane)
{
    const controller *c = &lane->control;

    if (!mark_overloads(lane->marks, lane->setpoints, c->rounded, lane->gains->limit, c->count))
        return;
    const uint32_t first = first_marked(lane->marks, c->count);
    raise_halt(lane, FOFB_TRIP_CORRECTOR, lane->corrector[first],
                    subtract(lane->setpoints[first], c->rounded[first]));
    for (size_t i = 0; i < c->count; i++)
        c->rounded[i] = lane->marks[i] ? lane->now[i] : c->rounded[i];
}

/* A start takes a sample of its own, in which the outputs stay as they are. */
static void start(fofb_lane *lane, const int32_t *bpm_nm)
{
    controller *c = &lane->control;

    copy_integers(c->rounded, lane->now, c->count);
    if (lane->rebase)
        fofb_take_base(c, lane->gains->is_slow ? c->count : 0);
    fofb_rest_filters(c, lane->order.level, lane->order.from_open);
    copy_integers(lane->last, bpm_nm, lane->bpms);
    fill_integers((int32_t *)lane->past_limit, 0, lane->own.bpm_count);
    lane->starting = lane->rebase = lane->waiting = lane->summary->steered = 0;
}

static void step(fofb_lane *lane, const int32_t *bpm_nm)
{
    const order *o = &lane->order;
    controller *c = &lane->control;
    summary *s = lane->summary;

    if (take_orbit(lane->orbit, lane->last, bpm_nm, o->reference, o->jump, lane->bpms)) {
        lane->waiting = 1;
        lane->waiting_since = lane->sample;
    }
    s->waited |= lane->waiting;
    if (lane->waiting || o->paused) {
        s->steered = 0;
        fofb_coast(c);
    } else {
        if (o->trip_samples)
            judge_distance(lane);
        find_drive(lane);
        fofb_run_q(c);
    }
    fofb_apply(c, o->level);
    if (c->clipped) {
        const size_t i = fofb_fullest(c);
        s->clip = (finding){FOFB_TRIP_SATURATION, lane->sample, lane->corrector[i], c->rounded[i]};
    }
    if (o->trip_samples)
        judge_currents(lane);
    copy_integers(lane->now, c->rounded, c->count);
}

static int steer(fofb_lane *lane, const int32_t *bpm_nm)
{
    const controller *c = &lane->control;
    const int starts = lane->starting;

    if (starts)
        start(lane, bpm_nm);
    to_floats(lane->model_out, c->model[0], c->count);
    add(lane->summary->model_sum, lane->model_out, c->count);
    if (!starts)
        step(lane, bpm_nm);
    return 0;
}
VECTORISED_WITH(fofb_steer, steer, (fofb_lane *lane, const int32_t *bpm_nm), (lane, bpm_nm))
