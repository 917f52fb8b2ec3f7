/* The order of a lane's work in a sample, and what it takes and gives at the edges of a block. */
#include "fofb_lanes.h"

/* The lane stops, until the control core has heard of `sample`. With feedback its outputs go to
 * their fallback, and otherwise they stand still. */
static void halt(fofb_lane *lane, uint32_t sample)
{
    if (!lane->halted || is_after(sample, lane->halted_at))
        lane->halted_at = sample;
    lane->fallen |= !lane->halted && lane->order.feedback;
    lane->halted = 1;
}

/* An alarm that is for the next sample must wait, so that all the lanes halt in the same one. A
 * lane that was late for its alarm's sample halts when it can. */
static void obey_alarm(fofb_lane *lane, uint32_t from, uint32_t alarm)
{
    const uint32_t twice_its_age = 2 * lane->sample - (alarm & ~1u);

    if (is_after(0, twice_its_age) && 0u - twice_its_age <= 2 * lane->block)
        return;
    lane->alarms_obeyed[from] = alarm;
    if (lane->phase && !lane->halted)
        fofb_note_readings(lane); /* before the halt itself moves the beam */
    halt(lane, lane->sample - 1 - (twice_its_age < 2 * lane->block ? twice_its_age / 2 : 0));
}

/* Whether any alarm is new, and is for another sample than `next`. It takes no branch. */
KERNEL uint32_t any_is_due(const posting *alarms, const uint32_t *obeyed, uint32_t next,
                           size_t lanes)
{
    uint32_t any = 0;
    for (size_t i = 0; i < lanes; i++) {
        const uint32_t alarm = FOFB_LOAD(&alarms[i].value);
        any |= (alarm != obeyed[i]) & ((alarm & ~1u) != 2 * next);
    }
    return any;
}

static void obey_alarms(fofb_lane *lane)
{
    const posting *alarms = lane->shared.alarms;

    FOFB_INVALIDATE(alarms, lane->shared.lanes * sizeof *alarms);
    if (!any_is_due(alarms, lane->alarms_obeyed, lane->sample + 1, lane->shared.lanes))
        return;
    for (uint32_t i = 0; i < lane->shared.lanes; i++) {
        const uint32_t alarm = FOFB_LOAD(&alarms[i].value);
        if (alarm != lane->alarms_obeyed[i])
            obey_alarm(lane, i, alarm);
    }
}

/* This block's order, or NULL if the control core has not written it in time. */
static const order *find_order(const fofb_lane *lane)
{
    const order *o = lane->shared.orders[lane->blocks & 1u];

    if (is_after(lane->blocks, peek(lane->shared.issued)))
        return NULL;
    FOFB_BARRIER();
    FOFB_INVALIDATE(o, lane->shared.order_bytes);
    return o->number == lane->blocks ? o : NULL;
}

/* Feedback that goes on has the same correctors as before. The control core leaves the previous
 * filters alone until its next swap, which is at least a block later. */
static void take_gains(fofb_lane *lane, const order *o, int goes_on)
{
    const lane_gains *g = lane->gains = lane->own.sets[o->set];
    const array *previous = lane->control.arrays;

    FOFB_INVALIDATE(g, lane->own.gains_bytes);
    lane->control.arrays = &g->filters;
    if (goes_on) {
        fofb_change_filters(&lane->control, previous, o->retunings == lane->order.retunings);
        return;
    }
    lane->control.count = g->filters.count;
    lane->outputs = g->outputs;
    lane->first_output = g->first_output;
    copy_integers((int32_t *)lane->corrector, (const int32_t *)g->corrector, g->outputs);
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
    lane->fallen &= lane->halted;
    lane->cut_off &= lane->halted;

    const size_t kept = goes_on ? lane->control.count : 0, first = lane->first_output;
    copy_integers(lane->now + kept, o->outputs + first + kept, lane->outputs - kept);
    if (!lane->halted || loads) /* an order that has not heard of a halt must not undo it */
        copy_integers(lane->fallback, o->fallback + first, lane->outputs);
    lane->setpoints = o->setpoints + first;
    if (excites && o->exciting)
        fofb_begin_lane_excitation(lane);
}

static void halt_for_timing(fofb_lane *lane)
{
    raise_halt(lane, FOFB_TRIP_TIMING, 0, 0);
    halt(lane, lane->sample);
}

/* `o` is the block's order, or NULL if there is none. */
static void begin_block(fofb_lane *lane, const order *o)
{
    static const finding nothing;
    summary *s = lane->summary = lane->own.summaries[lane->blocks & 1u];

    s->halt = s->stale = s->clip = s->full = nothing;
    if (o) {
        take_order(lane, o);
    } else { /* the last order's arrays may now be overwritten, so nothing more may use them */
        halt_for_timing(lane);
        lane->order.stale_samples = 0;
        lane->watch.overruns += lane->block;
    }
    s->first_output = lane->first_output;
    s->output_count = lane->outputs;
    s->starts = lane->order.starts;
    s->retunings = lane->order.retunings;
    s->feedback = s->steered = lane->order.feedback;
    s->waited = s->inhibited = 0;
    fill_floats(s->model_sum, 0.0f, lane->control.count);
    fofb_clear_statistics(lane);
}

static void end_block(fofb_lane *lane)
{
    fofb_complete_statistics(lane);
    lane->summary->load = take_load(&lane->watch);
    lane->summary->overruns = lane->watch.overruns;
    lane->watch.overruns = 0;
    copy_integers(lane->summary->outputs, lane->now, lane->control.count);
    FOFB_WRITE_BACK(lane->summary, lane->own.summary_bytes);
    post(lane->shared.finished + lane->index, ++lane->blocks);
}

/* The magnets have lost the currents, so there is nothing to fall back on. */
static void obey_inhibit(fofb_lane *lane)
{
    halt(lane, lane->sample);
    lane->summary->inhibited = lane->fallen = lane->cut_off = 1;
}

static const int32_t *find_outputs(fofb_lane *lane, const int32_t *bpm_nm)
{
    if (lane->halted) {
        lane->summary->feedback = lane->summary->steered = 0;
        if (lane->cut_off)
            fill_integers(lane->fallback, 0, lane->outputs);
        return lane->fallen ? lane->fallback : lane->now;
    }
    if (lane->order.feedback)
        fofb_steer(lane, bpm_nm);
    return lane->order.exciting ? fofb_excite_lane_outputs(lane) : lane->now;
}

/* No further than the end of the block. */
static void advance(fofb_lane *lane, uint32_t samples)
{
    lane->sample += samples;
    lane->phase += samples;
    if (lane->phase == lane->block) {
        lane->phase = 0;
        end_block(lane);
    }
}

void fofb_run_lane(fofb_lane *lane, const int32_t *bpm_nm, int32_t *out_ua, int inhibited)
{
    const uint32_t start = start_timing(&lane->watch);

    obey_alarms(lane);
    if (!lane->phase)
        begin_block(lane, find_order(lane));
    if (inhibited)
        obey_inhibit(lane);
    fofb_watch_strip(lane, bpm_nm + lane->own.first_bpm);
    scatter(out_ua, find_outputs(lane, bpm_nm), lane->corrector, lane->outputs);
    advance(lane, 1);
    lane->watch.overruns += stop_timing(&lane->watch, start, 1);
}

/* Lets samples of one block go by. The block is then no measure for the slow array. */
static void pass_over(fofb_lane *lane, uint32_t samples)
{
    lane->summary->steered = 0;
    lane->watch.overruns += samples;
    for (uint32_t n = 0; n < samples && lane->order.exciting && !lane->halted; n++)
        fofb_play(&lane->excite.at, lane->order.excitation_head);
    advance(lane, samples);
}

/* A lane that has missed a block's worth leaves the orders of past blocks alone, as the control
 * core may be overwriting them. It jumps over whole pairs of blocks, so that this is never long. */
void fofb_miss_lane_frames(fofb_lane *lane, uint32_t frames)
{
    const uint32_t block = lane->block, is_lost = frames >= block;

    if (is_lost) {
        const uint32_t blocks = (frames / block - 1) & ~1u;
        lane->blocks += blocks;
        lane->sample += blocks * block;
        frames -= blocks * block;
    }
    while (frames) {
        const uint32_t left = block - lane->phase, samples = frames < left ? frames : left;
        obey_alarms(lane);
        if (!lane->phase)
            begin_block(lane, is_lost && samples == block ? NULL : find_order(lane));
        if (is_lost)
            halt_for_timing(lane);
        pass_over(lane, samples);
        frames -= samples;
    }
}
