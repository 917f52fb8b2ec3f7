/* The order of a lane's work in a sample, and what it takes and gives at the edges of a block. */
#include "fofb_lanes.h"

/* A lane renews its alarm this often, so that the count of samples never wraps round to it. */
#define RENEWAL_BLOCKS 0x10000u

/* The outputs go to their fallback, and stay there until the control core has heard of `sample`. */
static void halt(fofb_lane *lane, uint32_t sample)
{
    lane->halted = 1;
    lane->halted_at = sample;
}

static int is_alarmed(const fofb_lane *lane)
{
    const posting *alarms = lane->shared.alarms;
    int any = 0;

    FOFB_INVALIDATE(alarms, lane->shared.lanes * sizeof *alarms);
    for (uint32_t i = 0; i < lane->shared.lanes; i++)
        any |= FOFB_LOAD(&alarms[i].value) == lane->sample;
    return any;
}

/* This block's order, or NULL if the control core has not written it in time. */
static const order *find_order(const fofb_lane *lane)
{
    const order *o = lane->shared.orders[lane->blocks & 1u];

    if (is_after(lane->blocks, peek(lane->shared.issued)))
        return NULL;
    FOFB_INVALIDATE(o, lane->shared.order_bytes);
    return o->number == lane->blocks ? o : NULL;
}

static void take_gains(fofb_lane *lane, const order *o, int goes_on)
{
    const lane_gains *g = lane->gains = lane->own.sets[o->set];

    FOFB_INVALIDATE(g, lane->own.gains_bytes);
    lane->filters[1] = lane->filters[0];
    lane->filters[0] = g->filters;
    lane->control.count = g->filters.count;
    lane->outputs = g->outputs;
    copy_integers((int32_t *)lane->corrector, (const int32_t *)g->corrector, g->outputs);
    if (goes_on)
        fofb_change_filters(&lane->control, lane->filters + 1,
                            o->retunings == lane->order.retunings);
}

static void take_order(fofb_lane *lane, const order *o)
{
    const int starts = o->starts != lane->order.starts, goes_on = o->feedback && !starts;
    const int loads = o->loads != lane->order.loads;
    const int excites = o->excitations != lane->order.excitations;

    if (loads)
        take_gains(lane, o, goes_on);
    lane->order = *o;
    lane->starting |= starts;
    lane->rebase |= starts && o->rebase;
    lane->halted &= !is_after(o->heard, lane->halted_at);
    lane->waiting &= !is_after(o->heard, lane->waiting_since);
    lane->cut_off &= lane->halted;

    const size_t kept = goes_on ? lane->control.count : 0;
    gather(lane->now + kept, o->outputs, lane->corrector + kept, lane->outputs - kept);
    if (!lane->halted || loads) /* an order that has not heard of a halt must not undo it */
        gather(lane->fallback, o->fallback, lane->corrector, lane->outputs);
    gather(lane->setpoints, o->setpoints, lane->corrector, lane->outputs);
    if (excites && o->exciting)
        fofb_begin_lane_excitation(lane);
}

static void begin_block(fofb_lane *lane)
{
    static const finding nothing;
    const order *o = find_order(lane);
    summary *s = lane->summary = lane->own.summaries[lane->blocks & 1u];

    s->halt = s->stale = s->clip = s->full = nothing;
    if (o) {
        take_order(lane, o);
    } else { /* the last order's arrays may now be overwritten, so nothing more may use them */
        raise_halt(lane, FOFB_TRIP_TIMING, 0, 0);
        halt(lane, lane->sample);
        lane->order.stale_samples = 0;
    }
    if (lane->blocks % RENEWAL_BLOCKS == 0 && !lane->halted)
        post(lane->shared.alarms + lane->index, lane->sample - 1);
    s->starts = lane->order.starts;
    s->retunings = lane->order.retunings;
    s->feedback = s->steered = lane->order.feedback;
    s->waited = 0;
    fill_floats(s->model_sum, 0.0f, lane->control.count);
    fofb_clear_statistics(lane);
}

static void end_block(fofb_lane *lane)
{
    fofb_complete_statistics(lane);
    copy_integers(lane->summary->outputs, lane->now, lane->control.count);
    FOFB_WRITE_BACK(lane->summary, lane->own.summary_bytes);
    post(lane->shared.finished + lane->index, ++lane->blocks);
}

/* The magnets have lost the currents, so there is nothing to fall back on. */
static void obey_inhibit(fofb_lane *lane)
{
    const finding reason = {FOFB_TRIP_INHIBIT, lane->sample, 0, 0};

    keep_first(&lane->summary->halt, &reason);
    halt(lane, lane->sample);
    lane->cut_off = 1;
}

static const int32_t *find_outputs(fofb_lane *lane, const int32_t *bpm_nm)
{
    if (lane->halted) {
        lane->summary->feedback = lane->summary->steered = 0;
        if (lane->cut_off)
            fill_integers(lane->fallback, 0, lane->outputs);
        return lane->fallback;
    }
    if (lane->order.feedback)
        fofb_steer(lane, bpm_nm);
    return lane->order.exciting ? fofb_excite_lane_outputs(lane) : lane->now;
}

void fofb_run_lane(fofb_lane *lane, const int32_t *bpm_nm, int32_t *out_ua, int inhibited)
{
    if (is_alarmed(lane) && !lane->halted) {
        halt(lane, lane->sample - 1);
        if (lane->phase)
            fofb_note_readings(lane); /* before the halt itself moves the beam */
    }
    if (!lane->phase)
        begin_block(lane);
    if (inhibited)
        obey_inhibit(lane);
    fofb_watch_strip(lane, bpm_nm + lane->own.first_bpm);
    scatter(out_ua, find_outputs(lane, bpm_nm), lane->corrector, lane->outputs);
    lane->sample++;
    if (++lane->phase == lane->block) {
        lane->phase = 0;
        end_block(lane);
    }
}
