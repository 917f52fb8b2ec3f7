/* The loop's state, and the commands and status that pass through the window. */
#include "fofb_private.h"

enum {
    OPEN = FOFB_STATE_OPEN,
    CLOSING = FOFB_STATE_CLOSING,
    CLOSED = FOFB_STATE_CLOSED,
    OPENING = FOFB_STATE_OPENING,
    TRIPPED = FOFB_STATE_TRIPPED,
    REFUSE
};

/* The only table of transitions. It is here so that it holds with the host dead. */
static const uint8_t NEXT_STATE[5][5] = {
    /*            open     close    reset    ramp end  trip */
    [OPEN]    = {OPEN,    CLOSING, OPEN,    REFUSE,   REFUSE},
    [CLOSING] = {OPENING, CLOSING, CLOSING, CLOSED,   TRIPPED},
    [CLOSED]  = {OPENING, CLOSED,  CLOSED,  REFUSE,   TRIPPED},
    [OPENING] = {OPENING, REFUSE,  OPENING, OPEN,     REFUSE},
    [TRIPPED] = {TRIPPED, REFUSE,  OPEN,    REFUSE,   REFUSE},
};

static int is_driving(const fofb *self)
{
    const uint32_t state = self->status[FOFB_STATUS_STATE];
    return state != OPEN && state != TRIPPED;
}

static void publish(fofb *self)
{
    const uint32_t first = FOFB_STATUS_REVISION + 1;
    self->shared_status[FOFB_STATUS_REVISION] = ++self->status[FOFB_STATUS_REVISION];
    FOFB_BARRIER();
    fofb_copy_words(self->shared_status + first, self->status + first, FOFB_STATUS_WORDS - first);
    FOFB_BARRIER();
    self->shared_status[FOFB_STATUS_REVISION] = ++self->status[FOFB_STATUS_REVISION];
}

static uint32_t raise_event(fofb *self, uint32_t event)
{
    const uint32_t next = NEXT_STATE[self->status[FOFB_STATUS_STATE]][event];
    const int was_driving = is_driving(self);

    if (next == REFUSE)
        return FOFB_RESULT_WRONG_STATE;
    if (next == CLOSING && !self->running)
        return FOFB_RESULT_NO_GAINS;
    self->status[FOFB_STATUS_STATE] = next;
    if (next != TRIPPED)
        self->status[FOFB_STATUS_TRIP_CAUSE] = FOFB_TRIP_NONE;
    if (was_driving && !is_driving(self)) {
        self->level = 0.0;
        fofb_clear(self);
    }
    return FOFB_RESULT_DONE;
}

static void serve_loop_command(fofb *self)
{
    const uint32_t ticket = self->command[FOFB_COMMAND_LOOP_TICKET];
    if (ticket == self->status[FOFB_STATUS_LOOP_TICKET])
        return;
    FOFB_BARRIER();
    const uint32_t event = self->command[FOFB_COMMAND_LOOP_EVENT];
    self->status[FOFB_STATUS_LOOP_RESULT] =
        event <= FOFB_EVENT_RESET ? raise_event(self, event) : FOFB_RESULT_BAD_REQUEST;
    self->status[FOFB_STATUS_LOOP_TICKET] = ticket;
    publish(self);
}

static uint32_t begin_load(fofb *self)
{
    FOFB_BARRIER();
    self->load_bank = self->command[FOFB_COMMAND_LOAD_BANK];
    self->load_crc = self->command[FOFB_COMMAND_LOAD_CRC];
    if (self->load_bank > 1 || self->load_bank == self->status[FOFB_STATUS_BANK])
        return FOFB_RESULT_BAD_REQUEST;
    return fofb_load_head(self, self->banks + self->load_bank * self->bank_words);
}

/* Advances a load by one sample. Returns the outgoing set at a swap, or else NULL. */
static const gains *serve_load(fofb *self)
{
    const gains *previous = NULL;
    uint32_t result;

    if (self->loading) {
        result = fofb_load_more(self);
    } else {
        self->load_ticket = self->command[FOFB_COMMAND_LOAD_TICKET];
        if (self->load_ticket == self->status[FOFB_STATUS_LOAD_TICKET])
            return NULL;
        result = begin_load(self);
    }
    self->loading = result == STILL_READING;
    if (self->loading)
        return NULL;
    if (result == FOFB_RESULT_DONE && is_driving(self) && !self->load.same_devices)
        result = FOFB_RESULT_DEVICES_CHANGED;
    if (result == FOFB_RESULT_DONE) {
        previous = self->running;
        self->running = self->incoming;
        self->incoming = self->running == self->sets ? self->sets + 1 : self->sets;
        self->status[FOFB_STATUS_BANK] = self->load_bank;
        self->status[FOFB_STATUS_CRC] = self->load_crc;
        self->status[FOFB_STATUS_ID] = self->running->head[FOFB_BANK_ID];
        self->status[FOFB_STATUS_ID + 1] = self->running->head[FOFB_BANK_ID + 1];
    }
    self->status[FOFB_STATUS_LOAD_RESULT] = result;
    self->status[FOFB_STATUS_LOAD_TICKET] = self->load_ticket;
    publish(self);
    return previous;
}

static void advance_ramp(fofb *self)
{
    const uint32_t state = self->status[FOFB_STATUS_STATE];
    if (state != CLOSING && state != OPENING)
        return;
    const uint32_t samples = self->running->head[FOFB_BANK_RAMP_SAMPLES];
    const double step = samples ? 1.0 / samples : 1.0;
    self->level += state == CLOSING ? step : -step;
    if (self->level >= 1.0 || self->level <= 0.0) {
        self->level = state == CLOSING ? 1.0 : 0.0;
        raise_event(self, FOFB_EVENT_RAMP_END);
        publish(self);
    }
}

static void run_sample(fofb *self, const int32_t *bpm_nm, int32_t *out_ua)
{
    serve_loop_command(self);
    const gains *previous = serve_load(self);
    advance_ramp(self);

    if (self->status[FOFB_STATUS_STATE] == OPENING) {
        fofb_fade(self);
    } else if (is_driving(self)) {
        fofb_step(self, previous, bpm_nm);
        if (fofb_watchdog(self)) {
            raise_event(self, FOFB_EVENT_TRIP);
            publish(self);
        }
    }

    for (size_t c = 0, count = self->correctors; c < count; c++)
        out_ua[c] = 0;
    if (is_driving(self)) {
        const uint32_t *corrector = self->running->corrector;
        const int32_t *rounded = self->rounded;
        for (size_t i = 0, count = self->running->nu; i < count; i++)
            out_ua[corrector[i]] = rounded[i];
    }
    self->shared_status[FOFB_STATUS_RAMP] = (uint32_t)(1000.0 * self->level);
    self->shared_status[FOFB_STATUS_SAMPLE] = ++self->status[FOFB_STATUS_SAMPLE];
}

void fofb_run(fofb *self, const int32_t *bpm_nm, int32_t *out_ua, uint32_t samples)
{
    for (size_t n = 0; n < samples; n++)
        run_sample(self, bpm_nm + n * self->bpms, out_ua + n * self->correctors);
}

fofb *fofb_start(void *memory, volatile uint32_t *window, uint32_t plane, uint32_t boot)
{
    fofb *self = fofb_place(memory, window, plane);
    fofb_loader_init(&self->load);
    self->incoming = self->sets;
    self->status[FOFB_STATUS_BOOT] = boot;
    self->status[FOFB_STATUS_BANK] = FOFB_NO_BANK;
    /* Requests that were made of an earlier start are not for this one. */
    self->status[FOFB_STATUS_LOAD_TICKET] = self->command[FOFB_COMMAND_LOAD_TICKET];
    self->status[FOFB_STATUS_LOOP_TICKET] = self->command[FOFB_COMMAND_LOOP_TICKET];
    publish(self);
    return self;
}
