/* The loop's state machine. */
#include "fofb_lanes.h"

#define REFUSE STATE_COUNT

/* The only table of transitions. It is here so that it holds with the host dead. A trip leads to
 * TRIP_HELD instead if the bank asks for that, and there are currents to hold. */
static const uint8_t NEXT_STATE[STATE_COUNT][FOFB_EVENT_HOLD + 1] = {
    /*              open       close    reset    ramp end trip     hold */
    [OPEN]      = {OPEN,      CLOSING, OPEN,    REFUSE,  REFUSE,  OPEN},
    [CLOSING]   = {OPENING,   CLOSING, CLOSING, CLOSED,  TRIPPED, HELD},
    [CLOSED]    = {OPENING,   CLOSED,  CLOSED,  REFUSE,  TRIPPED, HELD},
    [OPENING]   = {OPENING,   REFUSE,  OPENING, OPEN,    TRIPPED, HELD},
    [TRIPPED]   = {TRIPPED,   REFUSE,  OPEN,    REFUSE,  REFUSE,  TRIPPED},
    [HELD]      = {OPENING,   CLOSED,  HELD,    REFUSE,  TRIPPED, HELD},
    [TRIP_HELD] = {TRIP_FADE, REFUSE,  HELD,    REFUSE,  REFUSE,  TRIP_HELD},
    [TRIP_FADE] = {TRIP_FADE, REFUSE,  OPENING, TRIPPED, REFUSE,  TRIP_HELD},
};

static void enter(fofb *self, uint32_t next)
{
    const uint32_t last = self->state;
    const int tripped = next == TRIPPED || next == TRIP_HELD || next == TRIP_FADE;

    self->state = next;
    self->status[FOFB_STATUS_STATE] = tripped ? TRIPPED : next;
    self->status[FOFB_STATUS_HOLDING] = next == HELD || next == TRIP_HELD || next == TRIP_FADE;
    if (!tripped)
        self->status[FOFB_STATUS_TRIP_CAUSE] = FOFB_TRIP_NONE;
    self->news = 1;
    fofb_set_releasing(self, 0);
    if (has_feedback(next)) /* a suspect that the loop goes on without stays masked */
        self->suspect.count = 0;
    self->bpm.guarding &= has_feedback(next) && has_feedback(last);

    if (has_feedback(next) != has_feedback(last)) {
        self->started = 0;
        self->control.clipped = 0;
        fofb_drop_reference(self);
    }
    if (is_fading(next) && !is_fading(last)) {
        fofb_begin_fade(self);
        self->product.rebase = 1;
    } else if (next == OPEN || next == TRIPPED) {
        self->level = 0.0;
        fofb_zero(self);
    } else if (is_held(next)) {
        self->level = 1.0;
    }
    if (next == HELD || next == CLOSING)
        fofb_mark_sound(self);
}

/* Feedback may not start with more bad BPMs than may be masked. A refusal names the first. */
static uint32_t check_bpms(fofb *self)
{
    const gains *g = self->running;
    const uint32_t masked = self->status[FOFB_STATUS_MASKED], frozen = fofb_mark_frozen(self);
    uint32_t *named = self->status + FOFB_STATUS_FAR_BPM;

    if (g->guard.stale && self->stale.recent) {
        *named = self->stale.bpm;
        return FOFB_RESULT_BPM_STALE;
    }
    if (masked + frozen <= most_masked(g))
        return FOFB_RESULT_DONE;
    if (masked <= most_masked(g)) {
        *named = g->bpm[first_marked(self->bpm.bad, g->ny)];
        return FOFB_RESULT_BPM_FROZEN;
    }
    for (*named = 0; !self->bpm.masks[*named];)
        ++*named;
    return FOFB_RESULT_BPM_MASKED;
}

static uint32_t raise_event(fofb *self, uint32_t event)
{
    uint32_t next = NEXT_STATE[self->state][event];

    if (next == REFUSE)
        return FOFB_RESULT_WRONG_STATE;
    if (next == CLOSING && !self->running)
        return FOFB_RESULT_NO_GAINS;
    if (event == FOFB_EVENT_CLOSE && is_inhibited(self))
        return FOFB_RESULT_INHIBITED;
    if (self->suspect.count && (event == FOFB_EVENT_RESET || event == FOFB_EVENT_CLOSE))
        fofb_acquit(self);
    if (has_feedback(next) && !has_feedback(self->state)) {
        const uint32_t refusal = check_bpms(self);
        if (refusal)
            return refusal;
    }
    /* Resuming on such an orbit would trip, and might throw the held currents away. */
    if (self->state == HELD && next == CLOSED && !fofb_within_reach(self, self->running, NULL))
        return FOFB_RESULT_TOO_FAR;
    if (event == FOFB_EVENT_TRIP) {
        fofb_end_excitation(self, FOFB_EXCITATION_TRIPPED, 0);
        if (self->running->guard.hold_on_trip && fofb_roll_back(self))
            next = TRIP_HELD;
    } else if (next != self->state || event == FOFB_EVENT_OPEN || event == FOFB_EVENT_HOLD) {
        fofb_end_excitation(self, FOFB_EXCITATION_LOOP_COMMAND, 0);
    }
    if (next != self->state)
        enter(self, next);
    return FOFB_RESULT_DONE;
}

void fofb_trip(fofb *self)
{
    raise_event(self, FOFB_EVENT_TRIP);
}

/* The lanes have halted, but a command may have ended the feedback in the meantime. An opening
 * goes on from the currents that the trip leaves. */
void fofb_trip_late(fofb *self)
{
    const int opening = self->state == OPENING;
    fofb_trip(self);
    if (opening)
        raise_event(self, FOFB_EVENT_OPEN);
}

/* The magnets have lost the currents, so holding them would only make a step when they return.
 * That moves the beam, so it replaces the cause of an earlier trip that held them. */
void fofb_obey_inhibit(fofb *self)
{
    if (is_exciting(self))
        fofb_end_excitation(self, FOFB_EXCITATION_TRIPPED, 0);
    if (self->state == OPEN || self->state == TRIPPED)
        return;
    fofb_latch(self, FOFB_TRIP_INHIBIT, 0, 0.0);
    enter(self, TRIPPED);
}

static uint32_t unmask(fofb *self)
{
    if (!self->status[FOFB_STATUS_MASKED])
        return FOFB_RESULT_DONE;
    if (has_feedback(self->state)) {
        if (!fofb_within_reach(self, self->running, self->running->uses_bpm))
            return FOFB_RESULT_TOO_FAR;
        self->started = 0;
    }
    self->bpm.guarding = 0;
    fofb_unmask(self, NULL);
    return FOFB_RESULT_DONE;
}

static uint32_t release(fofb *self)
{
    if (self->state != CLOSED)
        return FOFB_RESULT_NOT_CLOSED;
    self->current.released = 0;
    self->current.release_ua = self->command[FOFB_COMMAND_RELEASE_UA];
    fofb_end_excitation(self, FOFB_EXCITATION_LOOP_COMMAND, 0);
    fofb_set_releasing(self, 1);
    return FOFB_RESULT_DONE;
}

/* The host has found that the currents have moved a BPM too far. Without feedback they stand
 * still already. */
static uint32_t trip_for_host(fofb *self)
{
    const uint32_t b = self->command[FOFB_COMMAND_TRIP_BPM];

    if (b >= self->bpms)
        return FOFB_RESULT_BAD_REQUEST;
    if (has_feedback(self->state)) {
        fofb_latch(self, FOFB_TRIP_CORRECTION, b, (int32_t)self->command[FOFB_COMMAND_TRIP_NM]);
        fofb_trip(self);
    }
    return FOFB_RESULT_DONE;
}

uint32_t fofb_command(fofb *self, uint32_t event)
{
    switch (event) {
    case FOFB_EVENT_OPEN:
    case FOFB_EVENT_CLOSE:
    case FOFB_EVENT_RESET:
    case FOFB_EVENT_HOLD:
        return raise_event(self, event);
    case FOFB_EVENT_UNMASK:
        return unmask(self);
    case FOFB_EVENT_RELEASE:
        return release(self);
    case FOFB_EVENT_HOST_TRIP:
        return trip_for_host(self);
    case FOFB_EVENT_STOP_EXCITATION:
        fofb_end_excitation(self, FOFB_EXCITATION_STOPPED, 0);
        return FOFB_RESULT_DONE;
    default:
        return FOFB_RESULT_BAD_REQUEST;
    }
}

/* Makes the incoming set, which is whole and sound, the running one. */
uint32_t fofb_swap(fofb *self)
{
    gains *g = self->incoming;
    const gains *previous = self->running;
    const int same_devices = self->load.same_devices;
    uint32_t *id = self->status + FOFB_STATUS_ID;
    const int same_gains =
        same_devices && id[0] == g->head[FOFB_BANK_ID] && id[1] == g->head[FOFB_BANK_ID + 1];

    if (g->decimation != self->block)
        return FOFB_RESULT_OTHER_DECIMATION;
    if (has_feedback(self->state) && !same_devices &&
        !fofb_within_reach(self, g, previous->uses_bpm))
        return FOFB_RESULT_TOO_FAR;
    self->running = g;
    self->busy = 1;
    fofb_use_filters(self);
    if (self->lanes) {
        fofb_deal_gains(self, g);
        self->lanes->retunings += !same_gains;
    }
    self->incoming = g == self->sets ? self->sets + 1 : self->sets;
    self->status[FOFB_STATUS_BANK] = self->load.bank;
    self->status[FOFB_STATUS_CRC] = self->load.read.asked_crc;
    self->status[FOFB_STATUS_REFERENCE_SLOT] = FOFB_NO_SLOT;
    self->status[FOFB_STATUS_REFERENCE_CRC] = self->load.read.asked_crc;
    id[0] = g->head[FOFB_BANK_ID];
    id[1] = g->head[FOFB_BANK_ID + 1];

    if (!same_gains && is_exciting(self))
        fofb_end_excitation(self, FOFB_EXCITATION_NEW_GAINS, 0);
    if (!same_devices) {
        self->started = self->bpm.guarding = 0;
        self->product.rebase = 1;
        fofb_set_releasing(self, 0);
        fofb_unmask(self, g->uses_bpm);
        fofb_forget_answers(self);
        gather(self->bpm.reading, self->past.last, g->bpm, g->ny);
    } else if (self->started) {
        fofb_change_reference(self, previous->target);
        fofb_change_filters(&self->control, previous->arrays, same_gains);
    }
    return FOFB_RESULT_DONE;
}

void fofb_advance_ramp(fofb *self)
{
    const int rising = self->state == CLOSING;
    if (!rising && !is_fading(self->state))
        return;
    const uint32_t samples = self->running->head[FOFB_BANK_RAMP_SAMPLES];
    const double step = samples ? (double)self->block / samples : 1.0;
    self->level += rising ? step : -step;
    if (self->level >= 1.0 || self->level <= 0.0) {
        self->level = rising ? 1.0 : 0.0;
        enter(self, NEXT_STATE[self->state][FOFB_EVENT_RAMP_END]);
    }
}
