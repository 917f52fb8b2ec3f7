/* The control core joins the lanes' summaries of a block, and answers for what they did in it. */
#include "fofb_lanes.h"

static void join_statistics(const statistics *all, const statistics *strip, const lane_buffers *own)
{
    for (size_t k = 0; k < WHOLE_STATISTICS; k++)
        copy_integers(all->whole[k] + own->first_bpm, strip->whole[k], own->bpm_count);
    for (size_t k = 0; k < REAL_STATISTICS; k++)
        copy_floats(all->real[k] + own->first_bpm, strip->real[k], own->bpm_count);
}

/* Keeps the later clip, or the larger of two in one sample, as a single lane would. */
static void keep_last_clip(finding *kept, const finding *other)
{
    const int is_larger = magnitude((float)other->value) > magnitude((float)kept->value);

    if (other->cause && (!kept->cause || is_after(other->sample, kept->sample) ||
                         (other->sample == kept->sample && is_larger)))
        *kept = *other;
}

static void keep_first_full(const lane_control *b, finding *kept, const summary *s)
{
    finding full = s->full;

    full.device = UINT32_MAX;
    for (size_t j = 0; j < s->output_count; j++) {
        const uint32_t c = b->dealt[s->first_output + j];
        full.device = s->is_full[j] && c < full.device ? c : full.device;
    }
    keep_first(kept, &full);
}

/* A single array's share of the mean model, smoothed: s += smoothing (share x - s). */
KERNEL void follow_leak(float *restrict s, const float *restrict x, float share, float smoothing,
                        size_t count)
{
    EACH(i, count, s[i] += smoothing * (share * x[i] - s[i]) + 1e-25f); /* never subnormal */
}

/* Takes a lane's last outputs as the present currents, and the mean of its model's outputs. */
static void take_strip(fofb *self, const summary *s, uint32_t index)
{
    const gains *g = self->running;
    const uint32_t count = strip_length(g->nu - g->own, g->lane_rows, index);
    const uint32_t at = count ? g->own + index * g->lane_rows : 0;
    float *mean = self->product.model_out + at;

    scatter(self->current.now, s->outputs, g->corrector + at, count);
    copy_floats(mean, s->model_sum, count);
    multiply_by(mean, 1.0f / (float)self->block, count);
    if (!g->own)
        follow_leak(self->lanes->held + at, mean, g->leak_share, g->leak_smoothing, count);
}

static void answer_halt(fofb *self, const finding *halt)
{
    if (was_steering(self)) {
        fofb_latch(self, halt->cause, halt->device, halt->value);
        self->status[FOFB_STATUS_TRIP_SAMPLE] = halt->sample;
        if (halt->cause == FOFB_TRIP_BPM) {
            gather(self->bpm.reading, self->bpm_nm, self->running->bpm, self->running->ny);
            fofb_accuse_lone_steps(self);
        }
        fofb_trip_late(self);
    } else if (is_exciting(self)) {
        fofb_end_excitation(self, FOFB_EXCITATION_TRIPPED, 0);
    }
}

/* A lane or the control core is late, and so the lanes have halted for want of an order. */
void fofb_answer_lateness(fofb *self)
{
    const finding halt = {FOFB_TRIP_TIMING, self->status[FOFB_STATUS_SAMPLE], 0, 0};
    answer_halt(self, &halt);
}

/* Reads the summaries of the block before this one, unless a core is `late`: then they cannot be
 * trusted. */
static int collect(fofb *self, int late)
{
    static const finding nothing;
    lane_control *b = self->lanes;
    finding halt = nothing, full = nothing;
    uint32_t overruns = 0;
    int inhibited = 0;

    b->stale = b->clip = nothing;
    b->waited = 0;
    b->steered = !late;
    b->steered_retunings = b->retunings;
    for (uint32_t i = 0; !late && i < b->shared.lanes; i++) {
        const summary *s = b->lane[i].summaries[(b->number - 1) & 1u];
        FOFB_INVALIDATE(s, b->lane[i].summary_bytes);
        const int is_current = s->feedback && s->starts == b->starts && has_feedback(self->state);

        join_statistics(&b->bpm, &s->bpm, b->lane + i);
        keep_first(&halt, &s->halt);
        if (s->full.cause)
            keep_first_full(b, &full, s);
        keep_first(&b->stale, &s->stale);
        b->waited |= s->waited;
        inhibited |= s->inhibited;
        overruns = s->overruns > overruns ? s->overruns : overruns;
        self->lane_load = s->load > self->lane_load ? s->load : self->lane_load;
        b->steered &= is_current && s->steered && s->retunings == b->retunings;
        if (is_current) {
            keep_last_clip(&b->clip, &s->clip);
            take_strip(self, s, i);
        }
    }
    self->bpm_nm = b->bpm.whole[LAST_READING];
    self->watch.overruns += overruns < self->block ? overruns : self->block;
    if (late)
        fofb_answer_lateness(self);
    if (halt.cause)
        answer_halt(self, &halt);
    if (inhibited)
        fofb_obey_inhibit(self);
    if (full.cause && is_exciting(self) && self->excite.at.played > self->block)
        fofb_end_excitation(self, FOFB_EXCITATION_CLIPPED, full.device);
    return 0;
}
VECTORISED_WITH(fofb_collect, collect, (fofb *self, int late), (self, late))
