/* The reference as it stands, which moves in a straight line to the bank's. */
#include "fofb_vectors.h"

/* An orbit this near is corrected at once. Ramping from it would hold its noise for the ramp. */
#define NEAR_NM 1000.0f

static void report(fofb *self)
{
    const sensors *s = &self->bpm;
    const uint32_t nm = s->share > 0.0 ? 1u + (uint32_t)(s->share * s->largest_offset) : 0u;
    self->shared_status[FOFB_STATUS_PENDING_NM] = self->status[FOFB_STATUS_PENDING_NM] = nm;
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
    report(self);
}

void fofb_drop_reference(fofb *self)
{
    self->bpm.share = 0.0;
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

static void offset_to_orbit(fofb *self)
{
    const gains *g = self->running;
    sensors *s = &self->bpm;
    fofb_find_steady_orbit(self, s->bad);
    find_offsets(s->offset, s->bad, g->target, s->live, g->ny);
}

/* Starts the reference at the steady orbit. Closing does so only for one that might trip the loop,
 * as the outputs have a ramp of their own, and only within the site's limit. Half the trip
 * level takes the time of that ramp, and less takes less. */
void fofb_start_reference(fofb *self, int from_open)
{
    const gains *g = self->running;
    sensors *s = &self->bpm;

    offset_to_orbit(self);
    const float largest = largest_magnitude(s->offset, g->ny);
    const double far = 0.5 * g->head[FOFB_BANK_TRIP_NM], ramp = g->head[FOFB_BANK_RAMP_SAMPLES];
    if (from_open ? largest > far && largest < (float)g->guard.capture_nm : largest > NEAR_NM)
        set_out(self, largest, largest < far ? ramp * largest / far : ramp);
    else
        fofb_drop_reference(self);
}

/* At a swap that keeps the devices, the reference goes on from where it stands. If it is waiting
 * for the orbit it starts from there instead, or one that is stuck could never be taken back.
 * Returns whether it has a new target. */
int fofb_change_reference(fofb *self, const gains *previous)
{
    const gains *g = self->running;
    sensors *s = &self->bpm;
    const float share = (float)s->share;
    int32_t changed = 0;

    for (size_t i = 0; i < g->ny; i++)
        changed |= g->target[i] ^ previous->target[i];
    if (!changed)
        return 0;
    if (s->lagging)
        offset_to_orbit(self);
    else
        for (size_t i = 0; i < g->ny; i++)
            s->offset[i] = share * s->offset[i] + difference(previous->target[i], g->target[i]);
    set_out(self, largest_magnitude(s->offset, g->ny), 0);
    return 1;
}

/* The weakest modes follow slowly, so the reference waits for an orbit that lags far behind. */
void fofb_advance_reference(fofb *self)
{
    sensors *s = &self->bpm;
    if (s->share == 0.0 || s->lagging || s->paused)
        return;
    s->share = s->share > s->share_step ? s->share - s->share_step : 0.0;
    report(self);
}
