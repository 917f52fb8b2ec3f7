/* The IPbus responder. A packet is a header and transactions; each of those is a header, an
 * address and any data. docs/explanations/link.md says what is served. */
#include "fofb_ipbus.h"

#include "fofb_private.h"

#define MOST_WORDS (FOFB_IPBUS_BYTES / 4u)
#define STATUS_WORDS 16u
#define KEPT 4u /* replies, for a host that lost one to ask for again */
#define LAST_ID 0xFFFFu

#define PACKET 0x200000F0u /* the version and the byte-order mark, round an id and a type */
#define PACKET_MASK 0xFF0000F0u
enum { CONTROL, STATUS, RESEND };
enum { READ, WRITE };
enum { GOOD = 0, BAD_HEADER = 1, READ_ERROR = 4, WRITE_ERROR = 5, REQUEST = 15 };

typedef struct {
    uint32_t id, words;
    int big_endian;
    uint8_t bytes[FOFB_IPBUS_BYTES];
} packet;

struct fofb_ipbus {
    volatile uint32_t *window;
    uint32_t words, base, expected_id;
    uint32_t oldest; /* the kept reply to replace next; ids skip 0, so they cannot say */
    packet kept[KEPT], unkept;
};

static uint32_t word_at(const uint8_t *bytes, size_t index, int big_endian)
{
    uint32_t word = 0;
    for (size_t i = 0; i < 4; i++)
        word = word << 8 | bytes[4 * index + (big_endian ? i : 3 - i)];
    return word;
}

static void append(packet *reply, uint32_t word)
{
    for (size_t i = 0; i < 4; i++, word >>= 8)
        reply->bytes[4 * reply->words + (reply->big_endian ? 3 - i : i)] = (uint8_t)word;
    reply->words++;
}

static packet *begin(packet *reply, uint32_t header, int big_endian)
{
    reply->id = header >> 8 & LAST_ID;
    reply->words = 0;
    reply->big_endian = big_endian;
    append(reply, header);
    return reply;
}

/* Unsigned, so that nothing can wrap round into the area. */
static int is_within(uint32_t at, uint32_t count, uint32_t start, uint32_t length)
{
    return at - start <= length && count <= length - (at - start);
}

/* By the header, which no host can write. A write must keep within one area. */
static int is_for_host(const fofb_ipbus *self, uint32_t at, uint32_t count)
{
    const volatile uint32_t *header = self->window;
    if (at < FOFB_HEADER_WORDS || header[FOFB_HEADER_MAGIC] != FOFB_MAGIC)
        return 0;
    for (uint32_t p = 0; p < 2; p++) {
        const volatile uint32_t *plane = header + FOFB_HEADER_PLANES + p * FOFB_PLANE_WORDS;
        const volatile uint32_t *more = header + FOFB_HEADER_AREAS + p * FOFB_AREA_WORDS;
        if (is_within(at, count, plane[FOFB_PLANE_COMMAND], FOFB_COMMAND_WORDS) ||
            is_within(at, count, plane[FOFB_PLANE_SETPOINTS], plane[FOFB_PLANE_CORRECTORS]) ||
            is_within(at, count, plane[FOFB_PLANE_BANKS], 2 * plane[FOFB_PLANE_BANK_WORDS]) ||
            is_within(at, count, more[FOFB_AREA_REFERENCES], 2 * more[FOFB_AREA_REFERENCE_WORDS]) ||
            is_within(at, count, more[FOFB_AREA_EXCITATION], more[FOFB_AREA_EXCITATION_WORDS]))
            return 1;
    }
    return 0;
}

/* Judges the transaction at the start of `left` words, which has room for `room` words of data. */
static uint32_t verdict(const fofb_ipbus *self, uint32_t header, uint32_t at, size_t left,
                        uint32_t room)
{
    const uint32_t count = header >> 8 & 0xFFu, kind = header >> 4 & 0xFu;
    const int in_window = is_within(at, count, 0, self->words);

    if (header >> 28 != 2 || (header & 0xFu) != REQUEST || left < 2)
        return BAD_HEADER;
    if (kind == READ && count <= room)
        return in_window ? GOOD : READ_ERROR;
    if (kind == WRITE && count <= left - 2)
        return in_window && is_for_host(self, at, count) ? GOOD : WRITE_ERROR;
    return BAD_HEADER;
}

/* Runs the transactions in order, up to the first that fails, which moves no word. */
static void run(fofb_ipbus *self, const uint8_t *request, size_t words, packet *reply)
{
    const int big_endian = reply->big_endian;

    for (size_t next = 1; next < words && reply->words < MOST_WORDS;) {
        const uint32_t header = word_at(request, next, big_endian), count = header >> 8 & 0xFFu;
        const uint32_t address = next + 1 < words ? word_at(request, next + 1, big_endian) : 0;
        const uint32_t at = address - self->base, room = MOST_WORDS - reply->words - 1;
        const uint32_t code = verdict(self, header, at, words - next, room);

        if (code != GOOD) {
            append(reply, 0x20000000u | (header & 0x0FFF00F0u) | code);
            return;
        }
        append(reply, header & ~0xFu);
        next += 2;
        for (uint32_t i = 0; i < count; i++) {
            if ((header >> 4 & 0xFu) == READ)
                append(reply, self->window[at + i]);
            else
                self->window[at + i] = word_at(request, next++, big_endian);
        }
        FOFB_BARRIER();
    }
}

static const packet *control(fofb_ipbus *self, const uint8_t *request, size_t words, int big_endian)
{
    const uint32_t header = word_at(request, 0, big_endian), id = header >> 8 & LAST_ID;
    /* Id 0 asks for no protection from repeats. Any other runs only in its turn. */
    if (id && id != self->expected_id)
        return NULL;
    packet *reply = begin(id ? self->kept + self->oldest : &self->unkept, header, big_endian);
    if (id) {
        self->expected_id = id % LAST_ID + 1;
        self->oldest = (self->oldest + 1) % KEPT;
    }
    run(self, request, words, reply);
    return reply;
}

static const packet *kept_reply(const fofb_ipbus *self, uint32_t id)
{
    for (size_t i = 0; i < KEPT; i++)
        if (self->kept[i].id == id)
            return self->kept + i;
    return NULL;
}

static const packet *status(fofb_ipbus *self)
{
    packet *reply = begin(&self->unkept, PACKET | STATUS, 1);
    append(reply, FOFB_IPBUS_BYTES);
    append(reply, KEPT);
    append(reply, PACKET | self->expected_id << 8);
    while (reply->words < STATUS_WORDS)
        append(reply, 0);
    return reply;
}

size_t fofb_ipbus_bytes(void)
{
    return sizeof(fofb_ipbus);
}

fofb_ipbus *fofb_ipbus_start(void *memory, volatile uint32_t *window, uint32_t words, uint32_t base)
{
    fofb_ipbus *self = memory;
    self->window = window;
    self->words = words;
    self->base = base;
    self->expected_id = 1;
    self->oldest = 0;
    for (size_t i = 0; i < KEPT; i++)
        self->kept[i].id = 0;
    return self;
}

size_t fofb_ipbus_answer(fofb_ipbus *self, const uint8_t *request, size_t bytes,
                         const uint8_t **reply)
{
    if (bytes < 4 || bytes % 4 || bytes > FOFB_IPBUS_BYTES)
        return 0;
    const int big_endian = (word_at(request, 0, 1) & PACKET_MASK) == PACKET;
    const uint32_t header = word_at(request, 0, big_endian), id = header >> 8 & LAST_ID;
    const uint32_t type = header & 0xFu;
    const packet *answer = NULL;

    if ((header & PACKET_MASK) != PACKET)
        return 0;
    if (type == CONTROL)
        answer = control(self, request, bytes / 4, big_endian);
    else if (type == STATUS && big_endian && !id && bytes == 4 * STATUS_WORDS)
        answer = status(self);
    else if (type == RESEND && big_endian && id && bytes == 4)
        answer = kept_reply(self, id);
    if (!answer)
        return 0;
    *reply = answer->bytes;
    return 4 * (size_t)answer->words;
}
