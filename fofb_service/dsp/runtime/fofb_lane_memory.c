/* Lays out what the cores share, and each lane's own memory. */
#include "fofb_lanes.h"

static uint32_t share_of(uint32_t all, uint32_t lanes)
{
    return (all + lanes - 1) / lanes;
}

static void share_out_statistics(statistics *s, arena *from, size_t count)
{
    for (size_t k = 0; k < WHOLE_STATISTICS; k++)
        TAKE(from, s, whole[k], count);
    for (size_t k = 0; k < REAL_STATISTICS; k++)
        TAKE(from, s, real[k], count);
}

static order *share_out_order(arena *from, const capacity *r)
{
    order *o = take(from, sizeof *o);

    TAKE(from, o, targets, r->bpms), TAKE(from, o, inputs, r->bpms), TAKE(from, o, trip, r->bpms);
    TAKE(from, o, outputs, r->correctors), TAKE(from, o, fallback, r->correctors);
    TAKE(from, o, setpoints, r->correctors), TAKE(from, o, bias, r->max_fast);
    return o;
}

/* The excitation's wave has just been laid out. Zeroed memory is an order for block 0. */
void fofb_share_out_exchange(fofb *self, arena *own, arena *shared, const capacity *r,
                             size_t excitation_bytes)
{
    lane_control *b = take(own, sizeof *b);
    exchange *x = PART(b, shared);
    const size_t ny = PADDED(r->max_bpms);

    share_out_statistics(PART(b, bpm), own, r->bpms);
    TAKE(own, b, highest, ny), TAKE(own, b, lowest, ny), TAKE(own, b, scratch, ny);
    TAKE(own, b, held, r->max_correctors);
    TAKE(own, b, dealt, r->correctors), TAKE(own, b, currents, r->correctors);
    const size_t before_dealt = shared->used, channels = r->correctors + VECTOR;
    wave *dealt = PART(x, dealt_excitation);
    TAKE(shared, dealt, amplitude, channels), TAKE(shared, dealt, shift, channels);
    TAKE(shared, dealt, limit, r->correctors), TAKE(shared, dealt, clip, r->correctors);
    excitation_bytes += shared->used - before_dealt;
    TAKE(shared, x, issued, 1), TAKE(shared, x, alarms, r->lanes);
    TAKE(shared, x, finished, r->lanes);
    const size_t before_orders = shared->used;
    order *first = share_out_order(shared, r), *second = share_out_order(shared, r);
    if (!self)
        return;
    self->lanes = b;
    b->max_slow = r->max_slow;
    b->max_fast = r->max_fast;
    b->wait_credit = MOST_WAIT_CREDIT;
    for (uint32_t c = 0; c < r->correctors; c++)
        b->dealt[c] = c;
    x->lanes = r->lanes;
    x->orders[0] = first;
    x->orders[1] = second;
    x->order_bytes = (shared->used - before_orders) / 2;
    x->excitation = self->excite.wave;
    x->excitation_bytes = excitation_bytes;
    FOFB_WRITE_BACK(shared->base, shared->used); /* with the zeros, which may be only in a cache */
}

/* The most that one lane has of each kind of device. */
typedef struct {
    uint32_t bpms, rows, outputs;
} strips;

static void share_out_buffers(lane_buffers *own, arena *from, const capacity *r, const strips *most)
{
    const size_t start = from->used;

    for (size_t k = 0; k < 2; k++) {
        summary *s = take(from, sizeof *s);
        share_out_statistics(PART(s, bpm), from, most->bpms);
        TAKE(from, s, model_sum, most->rows), TAKE(from, s, outputs, most->rows);
        TAKE(from, s, is_full, most->outputs);
        if (own)
            own->summaries[k] = s;
    }
    const size_t middle = from->used;
    for (size_t k = 0; k < 2; k++) {
        lane_gains *g = take(from, sizeof *g);
        TAKE(from, g, corrector, most->outputs), TAKE(from, g, limit, most->rows);
        TAKE(from, g, k, PADDED(most->rows) * r->bpms);
        if (own)
            own->sets[k] = g;
    }
    if (own) {
        own->summary_bytes = (middle - start) / 2;
        own->gains_bytes = (from->used - middle) / 2;
    }
}

static void share_out_states(fofb_lane *lane, arena *from, const capacity *r, const strips *most)
{
    const size_t outputs = PADDED(most->outputs);
    const size_t channels = PADDED(r->bpms > outputs ? r->bpms : outputs);
    lane_exciter *x = PART(lane, excite);

    TAKE(from, lane, reading, most->bpms), TAKE(from, lane, moved, most->bpms);
    TAKE(from, lane, scratch, most->bpms), TAKE(from, lane, past_limit, most->bpms);
    TAKE(from, lane, marks, channels);
    fofb_share_out_listener(PART(lane, noise), PART(lane, stale), from, most->bpms, r->rate_hz);
    TAKE(from, lane, last, r->bpms), TAKE(from, lane, silence, r->bpms);
    TAKE(from, lane, repeats, r->bpms);
    TAKE(from, lane, error, r->bpms);
    TAKE(from, lane, corrector, outputs), TAKE(from, lane, now, outputs);
    TAKE(from, lane, fallback, outputs);
    fofb_share_out_filters(PART(lane, control), from, most->rows, r->max_delay, r->max_late_delay);
    TAKE(from, x, signal, channels), TAKE(from, x, held, outputs);
    TAKE(from, x, sent, outputs);
}

/* Until the first load, a lane writes a plain share of the ring's correctors. */
static void hand_over(fofb *self, fofb_lane *lane, uint32_t index, const capacity *r, uint32_t width)
{
    const uint32_t each = share_of(r->correctors, r->lanes);

    lane->index = index;
    lane->bpms = r->bpms;
    lane->block = r->block;
    lane->shared = self->lanes->shared;
    lane->own.bpm_count = lane->stale.count = strip_length(r->bpms, width, index);
    lane->own.first_bpm = lane->stale.first = lane->own.bpm_count ? index * width : 0;
    lane->stale.all = r->bpms;
    lane->control.array_count = 1;
    lane->excite.own.table = lane->shared.excitation.table;
    lane->outputs = strip_length(r->correctors, each, index);
    lane->first_output = lane->outputs ? index * each : 0;
    for (uint32_t j = 0; j < lane->outputs; j++)
        lane->corrector[j] = lane->first_output + j;
    self->lanes->lane[index] = lane->own;
    self->lanes->lanes[index] = lane;
    FOFB_WRITE_BACK(lane, lane->bytes);
    post(&lane->ready, FOFB_MAGIC);
}

/* The control core does this for each lane. It returns the bytes used, and with no memory it only
 * counts them. */
size_t fofb_set_up_lane(fofb *self, void *memory, uint32_t index, const capacity *r)
{
    const uint32_t rows = share_of(r->max_fast, r->lanes);
    const strips most = {share_of(r->bpms, r->lanes), rows,
                         rows + share_of(r->correctors, r->lanes)};
    arena from = {memory, 0};
    fofb_lane *lane = take(&from, sizeof *lane);

    share_out_states(lane, &from, r, &most);
    share_out_buffers(PART(lane, own), &from, r, &most);
    if (lane) {
        lane->bytes = from.used;
        hand_over(self, lane, index, r, most.bpms);
    }
    return from.used;
}

fofb_lane *fofb_join(void *lane_memory)
{
    fofb_lane *lane = lane_memory;

    if (peek(&lane->ready) != FOFB_MAGIC)
        return NULL;
    FOFB_BARRIER();
    FOFB_INVALIDATE(lane, whole_lines(sizeof *lane));
    FOFB_INVALIDATE(lane, lane->bytes);
    return lane;
}
