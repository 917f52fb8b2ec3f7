/* A lane's part in an excitation. The control core says when it begins and ends. */
#include "fofb_lanes.h"

static int is_on_correctors(const fofb_lane *lane)
{
    return lane->order.excitation_head[FOFB_EXCITE_TARGET] == FOFB_TARGET_CORRECTORS;
}

void fofb_begin_lane_excitation(fofb_lane *lane)
{
    const wave *all = &lane->shared.dealt_excitation;
    lane_exciter *x = &lane->excite;

    FOFB_INVALIDATE(x->own.table, lane->shared.excitation_bytes);
    x->at.played = x->at.entry = x->at.held = 0;
    x->own.amplitude = all->amplitude + lane->first_output;
    x->own.shift = all->shift + lane->first_output;
    x->own.limit = all->limit + lane->first_output;
    x->own.clip = all->clip + lane->first_output;
}

/* The nm that an excitation adds to each BPM's reference in this sample. */
float *fofb_find_reference_signal(fofb_lane *lane)
{
    lane_exciter *x = &lane->excite;

    if (is_on_correctors(lane))
        return lane->silence;
    fofb_find_signal(x->signal, lane->marks, &lane->shared.excitation, lane->order.excitation_head,
                     &x->at, lane->bpms);
    return x->signal;
}

/* The fast channels follow the signal, and the others keep theirs. */
PIPELINED(void, follow_signal, float *restrict held, const float *restrict signal,
          const uint32_t *restrict shift, size_t count)
{
    EACH(j, count, held[j] = shift[j] & FOFB_FAST_CHANNEL ? signal[j] : held[j]);
}

/* A signal that would pass a limit is never sent, and the control core then ends the excitation. */
static void add_to_outputs(fofb_lane *lane)
{
    lane_exciter *x = &lane->excite;
    summary *s = lane->summary;
    const size_t count = lane->outputs;
    const int is_first = !s->full.cause;

    fofb_find_signal(lane->phase ? x->signal : x->held, lane->marks, &x->own,
                     lane->order.excitation_head, &x->at, count);
    if (lane->phase)
        follow_signal(x->held, x->signal, x->own.shift, count);
    if (fofb_add_signal(x->sent, is_first ? s->is_full : lane->marks, lane->now, x->held,
                        lane->setpoints, &x->own, count) && is_first)
        s->full = (finding){FOFB_TRIP_CORRECTOR, lane->sample, 0, 0};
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
