/* The order of the control core's work in a tick. */
#include "fofb_private.h"

/* A start takes a tick of its own, in which the outputs stay as they are. */
static int start_feedback(fofb *self, int from_open)
{
    const int trip = fofb_read_bpms(self);
    fofb_start_reference(self, from_open);
    fofb_start_controller(self, from_open);
    fofb_forget_error(self);
    self->started = 1;
    return trip;
}

/* Returns 1, with the cause latched, to trip. Otherwise the controller takes a step. */
static int judge_feedback(fofb *self)
{
    if (self->state == CLOSED)
        fofb_advance_reference(self);
    if (fofb_read_bpms(self))
        return 1;
    if (fofb_judge_orbit(self)) {
        if (self->status[FOFB_STATUS_TRIP_CAUSE] == FOFB_TRIP_BPM)
            fofb_accuse_lone_steps(self);
        return 1;
    }
    if (is_releasing(self))
        fofb_release(self);
    self->steps = 1;
    return 0;
}

/* All that comes before the controller's step: the host's requests, the ramps and most guards. */
void fofb_begin_tick(fofb *self)
{
    const int was_open = self->state == OPEN;
    int trip = 0;

    self->busy = self->steps = 0;
    if (self->wiped)
        fofb_mend_window(self);
    else
        fofb_serve(self);
    if (is_inhibited(self))
        fofb_obey_inhibit(self);
    fofb_advance_ramp(self);
    if (is_exciting(self))
        fofb_advance_excitation(self);

    if (is_fading(self->state))
        fofb_fade(self);
    else if (has_feedback(self->state) && !self->started)
        trip = start_feedback(self, was_open);
    else if (has_feedback(self->state))
        trip = judge_feedback(self);
    else if (self->running)
        fofb_keep_warm(self, self->running, 32);
    if (self->running && !has_feedback(self->state))
        fofb_read_bpms(self); /* the BPMs are watched in every state */
    if (trip)
        fofb_trip(self);
}

/* All that comes after the step: the guards on the currents, the outputs and the status. */
void fofb_end_tick(fofb *self)
{
    int trip = self->steps && fofb_judge_clipping(self);

    if (!trip && (has_feedback(self->state) || self->state == HELD) && fofb_overloaded(self))
        trip = fofb_latch_overload(self);
    if (trip)
        fofb_trip(self);
    if (self->state == TRIP_HELD && fofb_overloaded(self))
        fofb_trim(self);

    fofb_output(self);
    fofb_remember_orbit(self);
    if (is_exciting(self))
        fofb_excite_outputs(self);
    self->ticks++;
    fofb_report_timing(self);
    self->shared_status[FOFB_STATUS_RAMP] = (uint32_t)(1000.0 * self->level);
    self->shared_status[FOFB_STATUS_SAMPLE] = self->status[FOFB_STATUS_SAMPLE] += self->block;
    if (self->news)
        fofb_publish(self);
}
