/* The host's requests and the status: tickets, withdrawal, and copying under a CRC. */
#include "fofb_lanes.h"

/* The window is slow to read. In a sample, up to these many words of a request are read, and
 * setpoints exchanged. Above FULL_SHARE_HZ they shrink with the sample, so that a second has about
 * as many as at that rate. */
#ifndef FOFB_WORDS_PER_SAMPLE
#define FOFB_WORDS_PER_SAMPLE 32u
#endif
#define SETPOINT_PAIRS_PER_SAMPLE 2u /* a setpoint of zero may take two reads */
#define FULL_SHARE_HZ 10000u

/* Where one kind of request has its words, in the command area and then in the status. */
typedef struct {
    uint32_t ticket, withdrawn, claim, answered, result;
} mailbox;

#define MAILBOX(kind)                                                                              \
    {FOFB_COMMAND_##kind##_TICKET, FOFB_COMMAND_##kind##_WITHDRAWN, FOFB_STATUS_##kind##_CLAIM,    \
     FOFB_STATUS_##kind##_TICKET, FOFB_STATUS_##kind##_RESULT}
static const mailbox LOOP = MAILBOX(LOOP), LOAD = MAILBOX(LOAD), EXCITE = MAILBOX(EXCITE),
                     REFERENCE = MAILBOX(REFERENCE);

/* A wiped status stays blank until it is mended, so that the host asks for nothing meanwhile. */
void fofb_publish(fofb *self)
{
    const uint32_t first = FOFB_STATUS_REVISION + 1;

    if (self->wiped)
        return;
    self->shared_status[FOFB_STATUS_REVISION] = ++self->status[FOFB_STATUS_REVISION];
    FOFB_BARRIER();
    fofb_copy_words(self->shared_status + first, self->status + first,
                    FOFB_STATUS_ALL_WORDS - first);
    self->shared_status[FOFB_STATUS_REVISION] = ++self->status[FOFB_STATUS_REVISION];
    self->news = 0;
}

/* Table k gives a byte's effect on the CRC once k more bytes have followed it. */
static void fill_crc_tables(uint32_t table[2][256])
{
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t crc = byte;
        for (int k = 0; k < 2; k++) {
            for (int bit = 0; bit < 8; bit++)
                crc = (crc >> 1) ^ (crc & 1u ? 0xEDB88320u : 0u);
            table[k][byte] = crc;
        }
    }
}

static uint32_t share_at_rate(const fofb *self, uint32_t full)
{
    return self->rate_hz > FULL_SHARE_HZ ? (full * FULL_SHARE_HZ - 1) / self->rate_hz + 1 : full;
}

void fofb_requests_init(fofb *self)
{
    uint32_t *status = self->status;
    self->words_per_sample = share_at_rate(self, FOFB_WORDS_PER_SAMPLE);
    self->setpoints_per_sample = 2 * share_at_rate(self, SETPOINT_PAIRS_PER_SAMPLE);
    fill_crc_tables(self->crc_table);
    status[FOFB_STATUS_REVISION] = self->shared_status[FOFB_STATUS_REVISION] & ~1u;
    status[FOFB_STATUS_BOOT] = self->boot;
    status[FOFB_STATUS_BANK] = FOFB_NO_BANK;
    status[FOFB_STATUS_REFERENCE_SLOT] = FOFB_NO_SLOT;
    status[FOFB_STATUS_FEATURES] =
        FOFB_FEATURE_INHIBIT | FOFB_FEATURE_RELEASE | FOFB_FEATURE_ARRAYS;
    status[FOFB_STATUS_MAX_BPMS] = self->max_bpms;
    status[FOFB_STATUS_MAX_CORRECTORS] = self->max_correctors;
    /* Requests that were made of an earlier start are not for this one. */
    status[LOOP.answered] = self->command[LOOP.ticket];
    status[LOAD.answered] = self->command[LOAD.ticket];
    status[EXCITE.answered] = self->command[EXCITE.ticket];
    status[REFERENCE.answered] = self->command[REFERENCE.ticket];
    self->shared_status[FOFB_STATUS_SAMPLE] = self->shared_status[FOFB_STATUS_RAMP] = 0;
    fofb_publish(self);
}

static int has_request(fofb *self, const mailbox *box, uint32_t *ticket)
{
    *ticket = self->command[box->ticket];
    if (*ticket == self->status[box->answered])
        return 0;
    self->wiped |= !*ticket;
    FOFB_BARRIER();
    return !self->wiped;
}

/* We write the claim and then look for a withdrawal. The host writes the withdrawal and then
 * looks for the claim. So a host that finds no claim knows that its request will never act. */
static int claim(fofb *self, const mailbox *box, uint32_t ticket)
{
    self->shared_status[box->claim] = self->status[box->claim] = ticket;
    FOFB_BARRIER();
    if (self->command[box->withdrawn] == ticket)
        return 0;
    FOFB_BARRIER();
    return self->command[box->ticket] == ticket;
}

static void answer(fofb *self, const mailbox *box, uint32_t ticket, uint32_t result)
{
    self->status[box->answered] = ticket;
    self->status[box->result] = result;
    self->news = 1;
}

static void drop_request(fofb *self, const mailbox *box, reader *read)
{
    if (read && read->area) {
        read->area = NULL;
        answer(self, box, read->ticket, FOFB_RESULT_WITHDRAWN);
    }
    self->command[box->ticket] = self->status[box->answered];
}

/* After a wipe, no request that is unanswered will act, and the tickets go on from the answers. */
void fofb_drop_requests(fofb *self)
{
    drop_request(self, &LOOP, NULL);
    drop_request(self, &LOAD, &self->load.read);
    drop_request(self, &EXCITE, &self->excite.read);
    drop_request(self, &REFERENCE, &self->reference.read);
}

static void begin_reading(reader *read, const volatile uint32_t *area, uint32_t head_words,
                          uint32_t asked_crc)
{
    read->area = area;
    read->asked_crc = asked_crc;
    read->own_crc = area[0];
    read->next = 1;
    read->length = head_words;
    read->crc = 0xFFFFFFFFu;
    read->result = FOFB_RESULT_DONE;
}

/* Reads one sample's share of the words that are left. */
static void read_share(fofb *self, reader *read, word_store *store)
{
    uint32_t(*table)[256] = self->crc_table;
    const uint32_t share = paced(self, self->words_per_sample);

    for (uint32_t n = 0; n < share && read->next < read->length; n++) {
        const uint32_t word = read->area[read->next], x = read->crc ^ word;
        const uint32_t half = table[1][x & 0xFFu] ^ table[0][x >> 8 & 0xFFu] ^ x >> 16;
        read->crc = table[1][half & 0xFFu] ^ table[0][half >> 8 & 0xFFu] ^ half >> 16;
        store(self, read->next++, word);
    }
}

/* Returns STILL_READING, or in a tick of its own the verdict. */
static uint32_t read_more(fofb *self, reader *read, const mailbox *box, word_store *store)
{
    if (read->next < read->length) {
        read_share(self, read, store);
        return STILL_READING;
    }
    read->area = NULL;
    if (!claim(self, box, read->ticket))
        return FOFB_RESULT_WITHDRAWN;
    if (read->result == FOFB_RESULT_BAD_SIZE || read->result == FOFB_RESULT_INTERRUPTED)
        return read->result; /* not all of it was read */
    const int whole = ~read->crc == read->own_crc && read->own_crc == read->asked_crc;
    return whole ? read->result : FOFB_RESULT_BAD_CRC;
}

static int serve_loop_command(fofb *self)
{
    uint32_t ticket;
    if (!has_request(self, &LOOP, &ticket))
        return 0;
    const uint32_t event = self->command[FOFB_COMMAND_LOOP_EVENT];
    if (is_wiped(self)) /* a zeroed event would be Open */
        return 1;
    const int wanted = claim(self, &LOOP, ticket);
    answer(self, &LOOP, ticket, wanted ? fofb_command(self, event) : FOFB_RESULT_WITHDRAWN);
    return 1;
}

/* The window is slow to read, so the tickets of references and of loads take turns. */
static int is_turn_of_references(const fofb *self)
{
    return self->ticks & 1u;
}

static int serve_reference(fofb *self)
{
    reader *read = &self->reference.read;

    if (read->area) {
        const uint32_t result = read_more(self, read, &REFERENCE, fofb_store_reference);
        if (result != STILL_READING)
            answer(self, &REFERENCE, read->ticket, result ? result : fofb_adopt_reference(self));
        return 1;
    }
    if (!is_turn_of_references(self) || !has_request(self, &REFERENCE, &read->ticket))
        return 0;
    const uint32_t slot = self->reference.slot = self->command[FOFB_COMMAND_REFERENCE_SLOT];
    if (slot > 1 || slot == self->status[FOFB_STATUS_REFERENCE_SLOT])
        answer(self, &REFERENCE, read->ticket, FOFB_RESULT_BAD_REQUEST);
    else
        begin_reading(read, self->references + slot * slot_words(self), slot_words(self),
                      self->command[FOFB_COMMAND_REFERENCE_CRC]);
    return 1;
}

static int serve_load(fofb *self)
{
    reader *read = &self->load.read;

    if (read->area) {
        /* Only once the head has shown that its sizes are sound. */
        if (read->length > FOFB_BANK_HEAD_WORDS)
            fofb_keep_warm(self, self->incoming, paced(self, 12));
        const uint32_t result = read_more(self, read, &LOAD, fofb_store_bank);
        if (result != STILL_READING)
            answer(self, &LOAD, read->ticket, result ? result : fofb_swap(self));
        return 1;
    }
    if (is_turn_of_references(self) || !has_request(self, &LOAD, &read->ticket))
        return 0;
    const uint32_t bank = self->load.bank = self->command[FOFB_COMMAND_LOAD_BANK];
    if (bank > 1 || bank == self->status[FOFB_STATUS_BANK])
        answer(self, &LOAD, read->ticket, FOFB_RESULT_BAD_REQUEST);
    else
        begin_reading(read, self->banks + bank * self->bank_words, FOFB_BANK_HEAD_WORDS,
                      self->command[FOFB_COMMAND_LOAD_CRC]);
    return 1;
}

static uint32_t excite_if_steady(fofb *self)
{
    const uint32_t state = self->status[FOFB_STATUS_STATE];
    const int needs_feedback = self->excite.head[FOFB_EXCITE_TARGET] == FOFB_TARGET_REFERENCE;
    const int stopped = state == FOFB_STATE_OPEN || state == FOFB_STATE_HELD;

    if (state != FOFB_STATE_CLOSED && (needs_feedback || !stopped))
        return FOFB_RESULT_WRONG_STATE;
    if (is_inhibited(self))
        return FOFB_RESULT_INHIBITED;
    fofb_begin_excitation(self);
    return FOFB_RESULT_DONE;
}

static void serve_excitation(fofb *self)
{
    reader *read = &self->excite.read;

    if (read->area) {
        const uint32_t result = read_more(self, read, &EXCITE, fofb_store_excitation);
        if (result != STILL_READING)
            answer(self, &EXCITE, read->ticket, result ? result : excite_if_steady(self));
        return;
    }
    if (lanes_are_exciting(self) && !is_exciting(self))
        return; /* the table is free from the next block on */
    if (!has_request(self, &EXCITE, &read->ticket))
        return;
    if (is_exciting(self)) /* there is room for one table */
        answer(self, &EXCITE, read->ticket, FOFB_RESULT_BUSY);
    else
        begin_reading(read, self->excitation, FOFB_EXCITE_HEAD_WORDS,
                      self->command[FOFB_COMMAND_EXCITE_CRC]);
}

/* Serves one request at most, so that no sample is long. A reference is short, and goes ahead of a
 * load. The setpoints must stay fresh throughout a load, and wait only for a loop command. */
void fofb_serve(fofb *self)
{
    if (serve_loop_command(self))
        return;
    if (!serve_reference(self) && !serve_load(self))
        serve_excitation(self);
    fofb_exchange(self);
}

/* With two rates, this is done in each sample of a block but the first. It decides nothing. */
void fofb_read_on(fofb *self)
{
    if (self->reference.read.area)
        read_share(self, &self->reference.read, fofb_store_reference);
    else if (self->load.read.area)
        read_share(self, &self->load.read, fofb_store_bank);
    else if (self->excite.read.area)
        read_share(self, &self->excite.read, fofb_store_excitation);
    fofb_exchange(self);
}
