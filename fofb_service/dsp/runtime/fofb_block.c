/* The control core's work in a block, cut into pieces so that one core can spread it over the
 * block's samples. With y the mean of the lanes' clipped orbit in the last block, x that of their
 * model's outputs, and m the part of the model that they were given in that block,
 *
 *     us = clip(qs Ks (y + m + Pf x)),      and the next block's m = Ps gs us.
 *
 * A single array has no us, and its m is P times a share of x.
 * docs/explanations/two-rates.md derives both. */
#include "fofb_lanes.h"

static uint32_t tiles_of(uint32_t rows)
{
    return (rows + TILE - 1) / TILE;
}

/* One tile of rows of y = A x, where A is `count` of a matrix's columns from `first` on. */
static void multiply_tile(float *y, const float *tiles, const float *x, uint32_t tile,
                          uint32_t rows, uint32_t columns, uint32_t first, uint32_t count)
{
    const size_t row = (size_t)tile * TILE;
    fofb_multiply(y + row, tiles + row * columns + (size_t)first * TILE, x + first,
                  rows - row < TILE ? rows - row : TILE, count, columns);
}

static int needs_errors(const fofb *self)
{
    return self->lanes->steered && (self->running->own || watches_for_freezes(self->running));
}

KERNEL void add_models(float *restrict error, const bpm_input *restrict by_ring,
                       const uint32_t *restrict bpm, size_t count)
{
    EACH(i, count, error[i] += by_ring[bpm[i]].model);
}

/* From Pf x to the slow array's error. Before y is added, it is the loop's whole correction. */
static int find_errors(fofb *self)
{
    const gains *g = self->running;
    const lane_control *b = self->lanes;
    products *p = &self->product;

    if (g->own) /* the last block's order is in the buffer of the next one */
        add_models(p->error, next_order(b)->inputs, g->bpm, g->ny);
    if (watches_for_freezes(g))
        fofb_expect(self, p->error, p->continuous);
    gather_floats(p->seen, b->bpm.real[SEEN_SUM], g->bpm, g->ny);
    multiply_by(p->seen, 1.0f / (float)self->block, g->ny);
    add(p->error, p->seen, g->ny);
    return 0;
}
VECTORISED(fofb_find_slow_errors, find_errors)

/* The slow outputs wait whenever the last block is no measure of what they should do. */
static void step_slow_array(fofb *self)
{
    controller *c = &self->control;

    self->product.continuous = self->lanes->steered && watches_for_freezes(self->running);
    if (self->steps) {
        if (self->lanes->steered)
            fofb_run_q(c);
        else
            fofb_coast(c);
        fofb_drive_correctors(self);
    }
    to_floats(self->lanes->held, c->model[0], c->count);
}

/* How many pieces of work the feedback takes. */
static uint32_t count_pieces(const fofb *self)
{
    const gains *g = self->running;
    return has_feedback(self->state) ? 2 * tiles_of(g->ny) + tiles_of(g->own) + 2 : 0;
}

/* Finds the stage that piece i is in by taking off each stage's length in turn. */
static void do_piece(fofb *self, uint32_t i)
{
    const gains *g = self->running;
    const lane_control *b = self->lanes;
    const products *p = &self->product;
    const uint32_t ny = g->ny, nu = g->nu, own = g->own;

    if (i < tiles_of(ny)) {
        if (needs_errors(self))
            multiply_tile(p->error, g->p, p->model_out, i, ny, nu, own, nu - own);
    } else if ((i -= tiles_of(ny)) == 0) {
        if (needs_errors(self))
            fofb_find_slow_errors(self);
    } else if (--i < tiles_of(own)) {
        if (b->steered)
            multiply_tile(self->control.drive, g->k, p->error, i, own, ny, 0, ny);
    } else if ((i -= tiles_of(own)) == 0) {
        step_slow_array(self);
    } else {
        multiply_tile(p->error, g->p, b->held, i - 1, ny, nu, 0, own ? own : nu);
    }
}

/* The first turn of a block has the requests and the guards. */
static void begin_block(fofb *self, int late)
{
    lane_control *b = self->lanes;

    self->status[FOFB_STATUS_SAMPLE] = b->number * self->block;
    fofb_collect(self, late);
    fofb_begin_tick(self);
    if (late) /* nor may a request of this tick start anything */
        fofb_answer_lateness(self);
    b->steered &= self->steps && !self->bpm.paused && b->steered_retunings == b->retunings;
    b->done = 0;
    if (self->news)
        fofb_publish(self);
}

static void end_block(fofb *self)
{
    self->out_ua = self->lanes->currents;
    fofb_end_tick(self);
    fofb_issue_order(self);
    self->lanes->number++;
}

/* Does the control core's work of one sample. The turns after the first share the pieces evenly,
 * and the end of the block counts as one more. */
static void take_turn(fofb *self, int late)
{
    lane_control *b = self->lanes;

    if (!b->turn) {
        begin_block(self, late);
    } else {
        const uint32_t pieces = count_pieces(self);
        fofb_read_on(self);
        while (b->done < pieces && b->done * (self->block - 1) < (pieces + 1) * b->turn)
            do_piece(self, b->done++);
    }
    if (++b->turn < self->block) {
        self->shared_status[FOFB_STATUS_SAMPLE] = self->status[FOFB_STATUS_SAMPLE] + b->turn;
        return;
    }
    b->turn = 0;
    end_block(self);
}

/* One sample of a plane whose lanes and control core are all on this core. */
void fofb_take_turns(fofb *self, const int32_t *bpm_nm, int32_t *out_ua)
{
    const lane_control *b = self->lanes;

    for (uint32_t i = 0; i < b->shared.lanes; i++)
        fofb_run_lane(b->lanes[i], bpm_nm, out_ua, is_inhibited(self));
    take_turn(self, 0);
}

/* The work of a block begins when every lane has finished the one before. If a lane is by then a
 * whole block further on, either another lane has hung or this core has been too slow. A lane that
 * has hung is not waited for again, and its count means nothing until it moves. */
int fofb_run_control(fofb *self)
{
    lane_control *b = self->lanes;
    const uint32_t lanes = b->shared.lanes;
    uint32_t finished[FOFB_MAX_LANES], furthest = b->number, ready = 0, busy = 0;

    for (uint32_t i = 0; i < lanes; i++) {
        finished[i] = peek(b->shared.finished + i);
        ready += finished[i] == b->number;
        busy += finished[i] == b->number - 1;
        if (finished[i] != b->finished[i] && is_after(finished[i], furthest))
            furthest = finished[i];
    }
    if (furthest == b->number && (busy || !ready))
        return 0;
    FOFB_BARRIER();

    const uint32_t start = start_timing(&self->watch);
    const int late = furthest != b->number || ready < lanes;
    if (late)
        self->watch.overruns += (furthest - b->number + 1) * self->block;
    for (uint32_t i = 0; i < lanes; i++)
        b->finished[i] = finished[i];
    b->number = furthest;
    do
        take_turn(self, late);
    while (b->turn);
    stop_timing(&self->watch, start, self->block); /* the lanes count an order that comes late */
    return 1;
}
