/* A lane's part in an excitation. The control core says when it begins and ends. */
#include "fofb_lanes.h"

static int is_on_correctors(const fofb_lane *lane)
{
    return lane->order.excitation_head[FOFB_EXCITE_TARGET] == FOFB_TARGET_CORRECTORS;
}

void fofb_begin_lane_excitation(fofb_lane *lane)
{
    const wave *all = &lane->shared.excitation;
    lane_exciter *x = &lane->excite;

    FOFB_INVALIDATE(all->table, lane->shared.excitation_bytes);
    x->at.played = x->at.entry = x->at.held = 0;
    if (!is_on_correctors(lane))
        return;
    gather_floats(x->own.amplitude, all->amplitude, lane->corrector, lane->outputs);
    gather((int32_t *)x->own.shift, (const int32_t *)all->shift, lane->corrector, lane->outputs);
    gather(x->own.limit, all->limit, lane->corrector, lane->outputs);
}

KERNEL void take_off(float *restrict orbit, const float *restrict signal, size_t count)
{
    EACH(b, count, orbit[b] -= signal[b]);
}

/* This comes after the guards, which judge the orbit without the signal. */
void fofb_excite_lane_orbit(fofb_lane *lane)
{
    lane_exciter *x = &lane->excite;

    if (is_on_correctors(lane))
        return;
    fofb_find_signal(x->signal, lane->marks, &lane->shared.excitation, lane->order.excitation_head,
                     &x->at, lane->bpms);
    take_off(lane->orbit, x->signal, lane->bpms);
}

/* The fast channels follow the signal, and so do all if `all` is FOFB_FAST_CHANNEL. */
KERNEL void follow_signal(float *restrict held, const float *restrict signal,
                          const uint32_t *restrict shift, uint32_t all, size_t count)
{
    EACH(j, count, held[j] = (shift[j] | all) & FOFB_FAST_CHANNEL ? signal[j] : held[j]);
}

/* A signal that would pass a limit is never sent, and the control core then ends the excitation. */
static void add_to_outputs(fofb_lane *lane)
{
    const uint32_t *head = lane->order.excitation_head;
    lane_exciter *x = &lane->excite;
    const size_t count = lane->outputs;

    fofb_find_signal(x->signal, lane->marks, &x->own, head, &x->at, count);
    follow_signal(x->held, x->signal, x->own.shift, lane->phase ? 0 : FOFB_FAST_CHANNEL, count);
    copy_integers(x->sent, lane->now, count);
    if (!fofb_add_signal(x->sent, lane->marks, x->held, lane->setpoints, &x->own, head, count))
        return;
    for (size_t j = 0; j < count; j++)
        if (lane->marks[j]) {
            const finding full = {FOFB_TRIP_CORRECTOR, lane->sample, lane->corrector[j], 0};
            keep_first(&lane->summary->full, &full);
            x->sent[j] = lane->now[j];
        }
}

/* Completes the sample, and returns the outputs to send. */
const int32_t *fofb_excite_lane_outputs(fofb_lane *lane)
{
    const int on_correctors = is_on_correctors(lane);

    if (on_correctors)
        add_to_outputs(lane);
    fofb_play(&lane->excite.at, lane->order.excitation_head);
    return on_correctors ? lane->excite.sent : lane->now;
}
