/* The reference as it stands, which moves in a straight line to its target. A bank brings a target,
 * and so does a request of its own. */
#include "fofb_vectors.h"

/* An orbit this near is corrected at once. Ramping from it would hold its noise for the ramp. */
#define NEAR_NM 1000.0f
/* A move by this share of the trip level is real progress. Noise lets a waiting reference creep on
 * by less. */
#define PROGRESS (1.0 / 32)

static void report(fofb *self)
{
    const sensors *s = &self->bpm;
    const uint32_t nm = s->share > 0.0 ? 1u + (uint32_t)(s->share * s->largest_offset) : 0u;
    self->shared_status[FOFB_STATUS_PENDING_NM] = self->status[FOFB_STATUS_PENDING_NM] = nm;
}

static void set_stalled(fofb *self, uint32_t samples)
{
    self->shared_status[FOFB_STATUS_STALLED] = self->status[FOFB_STATUS_STALLED] = samples;
}

static void note_progress(fofb *self)
{
    self->bpm.progress_nm = 0.0;
    set_stalled(self, 0);
}

/* Sets out to remove `offset` at the bank's slew rate, in no fewer than `least_samples`. */
static void set_out(fofb *self, float largest, double least_samples)
{
    sensors *s = &self->bpm;
    const double slew = self->running->guard.slew_nm;
    const double samples = slew > 0.0 ? largest / slew : 0.0;
    const double longer = samples > least_samples ? samples : least_samples;

    s->largest_offset = largest < 4e9f ? largest : 4e9f;
    s->share = longer > 1.0 ? 1.0 : 0.0;
    s->share_step = longer > 1.0 ? 1.0 / longer : 1.0;
    if (s->share == 0.0)
        note_progress(self);
    report(self);
}

void fofb_drop_reference(fofb *self)
{
    self->bpm.share = 0.0;
    note_progress(self);
    report(self);
}

/* Whether the BPMs that are about to join the feedback are near enough to be drawn in.
 * With no `known`, those are all of g's that are not masked. With the running set's own list, they
 * are the masked ones. With another set's, they are the ones that it lacks. */
int fofb_within_reach(fofb *self, const gains *g, const int32_t *known)
{
    const uint32_t trip = g->head[FOFB_BANK_TRIP_NM], capture = g->guard.capture_nm;
    const float reach = (float)(capture > trip ? capture : trip);

    if (!g->head[FOFB_BANK_TRIP_SAMPLES])
        return 1;
    for (size_t i = 0; i < g->ny; i++) {
        const uint32_t b = g->bpm[i], masked = self->bpm.masks[b];
        const int joins = !known ? !masked : known == g->uses_bpm ? masked != 0 : !known[b];
        if (joins && magnitude(difference(self->bpm_nm[b], g->target[i])) >= reach) {
            self->status[FOFB_STATUS_FAR_BPM] = b;
            return 0;
        }
    }
    return 1;
}

KERNEL void find_offsets(float *restrict offset, const int32_t *restrict nm,
                         const int32_t *restrict target, const float *restrict live, size_t count)
{
    EACH(i, count, offset[i] = live[i] * difference(nm[i], target[i]));
}

static void offset_to_orbit(fofb *self, const int32_t *steady)
{
    const gains *g = self->running;
    find_offsets(self->bpm.offset, steady, g->target, self->bpm.live, g->ny);
    note_progress(self);
}

/* Starts the reference at the steady orbit. Closing does so only for one that might trip the loop,
 * as the outputs have a ramp of their own, and only within the site's limit. Half the trip
 * level takes the time of that ramp, and less takes less. */
void fofb_start_reference(fofb *self, int from_open)
{
    const gains *g = self->running;
    sensors *s = &self->bpm;

    fofb_find_steady_orbit(self, s->bad);
    offset_to_orbit(self, s->bad);
    const float largest = largest_magnitude(s->offset, g->ny);
    const double half = 0.5 * g->head[FOFB_BANK_TRIP_NM], ramp = g->head[FOFB_BANK_RAMP_SAMPLES];
    if (from_open ? largest > half && largest < (float)g->guard.capture_nm : largest > NEAR_NM)
        set_out(self, largest, largest < half ? ramp * largest / half : ramp);
    else
        fofb_drop_reference(self);
}

/* Whether the target gives up at least half of the lag, which is the reference less the orbit.
 *
 * What the correctors cannot make is orthogonal to all that they can. So for any target that they
 * can make, (target - orbit) . lag is 0, and for one that is no better than the reference as it
 * stands, it is lag . lag or more. */
KERNEL int gives_up_lag(const int32_t *restrict orbit, const int32_t *restrict target,
                        const float *restrict offset, const float *restrict live, size_t count)
{
    float beyond_half = 0.0f;
    EACH(i, count, {
        const float to_go = difference(target[i], orbit[i]), lag = live[i] * (to_go + offset[i]);
        beyond_half += (to_go - 0.5f * lag) * lag;
    });
    return beyond_half < 0.0f;
}

/* With a target in place of `previous`, the reference goes on from where it stands. One that waits
 * for the orbit starts from the orbit instead if the target gives up the lag, or one that is stuck
 * could never be taken back. If every target did that, a stream of them would push the beam on,
 * and would hide an orbit that runs away from the trip. */
void fofb_change_reference(fofb *self, const int32_t *previous)
{
    const gains *g = self->running;
    sensors *s = &self->bpm;
    const float share = (float)s->share;
    int32_t changed = 0;

    for (size_t i = 0; i < g->ny; i++)
        changed |= g->target[i] ^ previous[i];
    if (!changed)
        return;
    for (size_t i = 0; i < g->ny; i++)
        s->offset[i] = share * s->offset[i] + difference(previous[i], g->target[i]);
    if (s->lagging) {
        fofb_find_steady_orbit(self, s->bad);
        if (gives_up_lag(s->bad, g->target, s->offset, s->live, g->ny))
            offset_to_orbit(self, s->bad);
    }
    set_out(self, largest_magnitude(s->offset, g->ny), 0);
    fofb_excuse_move(self, previous);
    fofb_allow_dimming(self, s->largest_offset);
}

void fofb_store_reference(fofb *self, uint32_t index, uint32_t word)
{
    self->reference.orbit[index - FOFB_REFERENCE_ORBIT] = (int32_t)word;
}

/* Makes the reference that has just been read, whole and sound, the running gains' target. */
uint32_t fofb_adopt_reference(fofb *self)
{
    const gains *g = self->running;
    int32_t *previous = self->reference.previous;

    if (!g)
        return FOFB_RESULT_NO_GAINS;
    copy_integers(previous, g->target, g->ny);
    gather(g->target, self->reference.orbit, g->bpm, g->ny);
    if (self->started)
        fofb_change_reference(self, previous);
    self->status[FOFB_STATUS_REFERENCE_SLOT] = self->reference.slot;
    self->status[FOFB_STATUS_REFERENCE_CRC] = self->reference.read.asked_crc;
    return FOFB_RESULT_DONE;
}

/* The weakest modes follow slowly, so the reference waits for an orbit that lags far behind. */
void fofb_advance_reference(fofb *self)
{
    sensors *s = &self->bpm;
    const uint32_t stalled = self->status[FOFB_STATUS_STALLED];
    const double step = s->share_step * self->block;

    if (s->share > 0.0 && s->lagging)
        set_stalled(self, stalled < UINT32_MAX - self->block ? stalled + self->block : UINT32_MAX);
    if (s->share == 0.0 || s->lagging || s->paused)
        return;
    s->share = s->share > step ? s->share - step : 0.0;
    s->progress_nm += step * s->largest_offset;
    if (s->share == 0.0 || s->progress_nm > PROGRESS * self->running->head[FOFB_BANK_TRIP_NM])
        note_progress(self);
    report(self);
}
