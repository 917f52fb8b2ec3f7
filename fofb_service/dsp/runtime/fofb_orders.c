/* What the control core gives the lanes: their parts of a bank, and an order for each block. */
#include "fofb_lanes.h"

/* An order stops a silent reading from steering within three blocks. With blocks this frequent that
 * is 1.2 ms. With longer ones the lanes, which have more time then, count repeats themselves. */
#define QUICK_BLOCK_HZ 2500u

/* Gives each lane its filters and its correctors, beside the rows of K that it has already. The
 * correctors that no lane runs are divided among them, as only lanes write outputs. */
void fofb_deal_gains(fofb *self, const gains *g)
{
    lane_control *b = self->lanes;
    const uint32_t lanes = b->shared.lanes, rows = g->nu - g->own;
    const uint32_t others = self->correctors - rows, each = (others + lanes - 1) / lanes;
    int32_t *is_run = self->current.overloaded;
    uint32_t next = 0, dealt = 0;

    fill_integers(is_run, 0, self->correctors);
    for (uint32_t i = g->own; i < g->nu; i++)
        is_run[g->corrector[i]] = 1;
    for (uint32_t index = 0; index < lanes; index++) {
        lane_gains *own = b->lane[index].sets[set_index(self, g)];
        const uint32_t count = strip_length(rows, g->lane_rows, index);

        own->is_slow = !g->own;
        own->filters = g->arrays[!own->is_slow];
        own->filters.first = 0;
        own->filters.count = count;
        own->first_row = count ? index * g->lane_rows : 0;
        own->outputs = count + strip_length(others, each, index);
        for (uint32_t j = 0; j < count; j++)
            own->corrector[j] = g->corrector[g->own + own->first_row + j];
        gather(own->limit, g->limit, own->corrector, count);
        for (uint32_t j = count; j < own->outputs; next++)
            if (!is_run[next])
                own->corrector[j++] = next;
        copy_integers((int32_t *)b->dealt + dealt, (const int32_t *)own->corrector, own->outputs);
        own->first_output = dealt;
        dealt += own->outputs;
        FOFB_WRITE_BACK(own, b->lane[index].gains_bytes);
    }
    b->loads++;
}

KERNEL void scatter_floats(float *restrict by_ring, const float *restrict in_use,
                           const uint32_t *restrict bpm, size_t count)
{
    for (size_t i = 0; i < count; i++)
        by_ring[bpm[i]] = in_use[i];
}

/* Makes the level of a masked BPM NEVER. */
KERNEL void spare_masked(float *restrict level, const float *restrict live, size_t count)
{
    EACH(i, count, level[i] = live[i] * level[i] + (1.0f - live[i]) * NEVER);
}

KERNEL void find_targets(bpm_target *restrict by_ring, const int32_t *restrict target,
                         const float *restrict offset, const float *restrict jump,
                         const uint32_t *restrict bpm, float share, size_t count)
{
    const float most = 2.0f * LARGEST_LIMIT;
    EACH(i, count, {
        const float nm = -share * offset[i], size = magnitude(nm) + 0.5f;
        const int32_t whole = (int32_t)float_with_sign(size < most ? size : most, nm);
        by_ring[bpm[i]] = (bpm_target){subtract(target[i], whole), jump[i]};
    });
}

KERNEL void find_inputs(bpm_input *restrict by_ring, const float *restrict read_limit,
                        const float *restrict model, const uint32_t *restrict bpm, size_t count)
{
    EACH(i, count, by_ring[bpm[i]] = (bpm_input){read_limit[i], model[i]});
}

/* Makes every BPM one that neither jumps nor steers. */
KERNEL void leave_out(bpm_target *restrict targets, bpm_input *restrict inputs, size_t count)
{
    EACH(b, count, {
        targets[b].jump = NEVER;
        inputs[b].read_limit = inputs[b].model = 0.0f;
    });
}

/* The lanes wait out a jump only while there is credit, so that they cannot hide from a trip in a
 * run of jumps that the control core does not pause for. */
static int may_wait(fofb *self)
{
    lane_control *b = self->lanes;

    if (b->waited && !self->bpm.paused)
        b->wait_credit -= WAIT_COST;
    else
        b->wait_credit += b->wait_credit < MOST_WAIT_CREDIT;
    return b->wait_credit > 0;
}

static void order_bpms(fofb *self, const order *o)
{
    const gains *g = self->running;
    const sensors *s = &self->bpm;
    float *nm = self->lanes->scratch;

    fill_floats(nm, o->trip_samples ? (float)g->head[FOFB_BANK_TRIP_NM] : NEVER, g->ny);
    spare_masked(nm, s->live, g->ny);
    if (g->ny < self->bpms)
        fill_floats(o->trip, NEVER, self->bpms);
    scatter_floats(o->trip, nm, g->bpm, g->ny);
    if (!o->feedback)
        return;

    if (!may_wait(self) || !fofb_find_jump_levels(self, nm))
        fill_floats(nm, NEVER, g->ny);
    spare_masked(nm, s->live, g->ny);
    if (g->ny < self->bpms)
        leave_out(o->targets, o->inputs, self->bpms);
    find_targets(o->targets, g->target, s->offset, nm, g->bpm, (float)s->share, g->ny);

    copy_floats(nm, s->live, g->ny);
    multiply_by(nm, (float)g->head[FOFB_BANK_READ_LIMIT_NM], g->ny);
    fofb_ignore_silent(self, nm);
    find_inputs(o->inputs, nm, self->product.error, g->bpm, g->ny);
    copy_floats(o->bias, self->lanes->held + g->own, g->nu - g->own);
}

static void order_guards(fofb *self, order *o)
{
    const gains *g = self->running;

    o->set = set_index(self, g);
    o->trip_samples = g->head[FOFB_BANK_TRIP_SAMPLES];
    o->stale_samples = o->trip_samples ? (uint32_t)g->guard.stale : 0;
    o->listens = watches_for_freezes(g) || o->stale_samples;
    o->hear = fofb_how_to_hear(self);
    o->drops_repeats = watches_for_freezes(g) && o->hear.has_noise &&
                       self->block * QUICK_BLOCK_HZ > self->rate_hz;
    order_bpms(self, o);
}

/* At the end of a tick, which has already put the currents into `currents`, and the model's output
 * into the products' `error`. */
static int issue_order(fofb *self)
{
    lane_control *b = self->lanes;
    order *o = next_order(b);

    o->number = b->number + 1;
    o->heard = b->number * self->block;
    o->loads = b->loads;
    o->retunings = b->retunings;
    o->starts = b->starts;
    o->from_open = b->from_open;
    o->rebase = b->rebase;
    o->feedback = has_feedback(self->state);
    o->paused = self->bpm.paused;
    o->level = self->level;
    o->excitations = b->excitations;
    o->exciting = is_exciting(self);
    copy_integers((int32_t *)o->excitation_head, (const int32_t *)self->excite.head,
                  FOFB_EXCITE_HEAD_WORDS);
    gather(o->outputs, b->currents, b->dealt, self->correctors);
    gather(o->setpoints, self->current.setpoints, b->dealt, self->correctors);
    fofb_find_fallback(self, was_steering(self), b->currents);
    gather(o->fallback, b->currents, b->dealt, self->correctors);
    b->had_feedback = b->had_feedback << 1 | (uint32_t)o->feedback;
    if (self->running)
        order_guards(self, o);
    FOFB_WRITE_BACK(o, b->shared.order_bytes);
    post(b->shared.issued, o->number);
    return 0;
}
VECTORISED(fofb_issue_order, issue_order)
