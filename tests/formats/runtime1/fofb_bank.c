/* Copies a bank out of the window and checks it, a few words each sample. */
#include "fofb_private.h"

#ifndef FOFB_WORDS_PER_SAMPLE
#define FOFB_WORDS_PER_SAMPLE 64u
#endif

/* With gains and coefficients below this, no sum of the step can overflow a float. */
#define LARGEST 1e12
#define LARGEST_LIMIT 1000000000u

void fofb_loader_init(loader *load)
{
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t crc = byte;
        for (int bit = 0; bit < 8; bit++)
            crc = (crc >> 1) ^ (crc & 1u ? 0xEDB88320u : 0u);
        load->crc_table[byte] = crc;
    }
}

static uint32_t read_word(loader *load)
{
    const uint32_t word = load->bank[load->next++];
    uint32_t crc = load->crc ^ word;
    for (int byte = 0; byte < 4; byte++)
        crc = (crc >> 8) ^ load->crc_table[crc & 0xFFu];
    load->crc = crc;
    return word;
}

/* Keeps the first fault. A NaN fails every comparison, so it fails here too. */
static void require(loader *load, int holds, uint32_t fault)
{
    if (!holds && load->result == FOFB_RESULT_DONE)
        load->result = fault;
}

static double coefficient(loader *load, const uint32_t *words)
{
    union { uint64_t bits; double value; } number;
    number.bits = (uint64_t)words[1] << 32 | words[0];
    require(load, number.value > -LARGEST && number.value < LARGEST, FOFB_RESULT_BAD_NUMBER);
    return number.value;
}

static void read_filter(loader *load, filter *f, const uint32_t *words)
{
    f->b0 = coefficient(load, words);
    f->b1 = coefficient(load, words + 2);
    f->b2 = coefficient(load, words + 4);
    f->a1 = coefficient(load, words + 6);
    f->a2 = coefficient(load, words + 8);
    f->pole = coefficient(load, words + 10);
    require(load, f->pole >= 0.0 && f->pole < 1.0, FOFB_RESULT_BAD_NUMBER);
}

/* Begins a load. Returns STILL_READING, or a fault if the sizes make the body unsafe to read. */
uint32_t fofb_load_head(fofb *self, const volatile uint32_t *bank)
{
    loader *load = &self->load;
    gains *g = self->incoming;
    uint32_t *head = g->head;

    load->bank = bank;
    load->next = FOFB_BANK_CRC + 1;
    load->crc = 0xFFFFFFFFu;
    load->result = FOFB_RESULT_DONE;
    load->serial++;
    head[FOFB_BANK_CRC] = bank[FOFB_BANK_CRC];
    for (uint32_t i = load->next; i < FOFB_BANK_HEAD_WORDS; i++)
        head[i] = read_word(load);

    const uint32_t slow = head[FOFB_BANK_SLOW], fast = head[FOFB_BANK_FAST];
    g->ny = head[FOFB_BANK_BPMS];
    g->nu = slow + fast;
    if (g->ny < 1 || g->ny > self->bpms || slow < 1 || slow > self->correctors ||
        fast > self->correctors - slow || head[FOFB_BANK_MODEL_DELAY] >= FOFB_HISTORY ||
        head[FOFB_BANK_LENGTH] != FOFB_BANK_HEAD_WORDS + self->bpms + self->correctors +
                                      g->ny + g->nu + 2 * g->ny * g->nu)
        return FOFB_RESULT_BAD_SIZE;

    read_filter(load, &g->arrays[0], head + FOFB_BANK_FILTERS);
    read_filter(load, &g->arrays[1], head + FOFB_BANK_FILTERS + 12);
    require(load, head[FOFB_BANK_READ_LIMIT_NM] <= LARGEST_LIMIT, FOFB_RESULT_BAD_NUMBER);
    require(load, head[FOFB_BANK_OUTPUT_LIMIT_UA] <= LARGEST_LIMIT, FOFB_RESULT_BAD_NUMBER);
    load->same_devices = self->running && self->running->ny == g->ny &&
                         self->running->nu == g->nu && self->running->head[FOFB_BANK_SLOW] == slow;
    return STILL_READING;
}

static void store_element(loader *load, float *tiles, uint32_t columns, uint32_t i, uint32_t word)
{
    const uint32_t row = i / columns, column = i % columns;
    union { uint32_t bits; float value; } number;
    number.bits = word;
    const int sane = number.value > (float)-LARGEST && number.value < (float)LARGEST;
    require(load, sane, FOFB_RESULT_BAD_NUMBER);
    tiles[(row / TILE * columns + column) * TILE + row % TILE] = sane ? number.value : 0.0f;
}

/* Puts word i of the body where it belongs, taking off each section's length in turn. */
static void store_word(fofb *self, uint32_t i, uint32_t word)
{
    loader *load = &self->load;
    gains *g = self->incoming;

    if (i < self->bpms) {
        g->reference[i] = (int32_t)word;
    } else if ((i -= self->bpms) < self->correctors) {
        g->limit[i] = (int32_t)word;
    } else if ((i -= self->correctors) < g->ny) {
        require(load, word < self->bpms && (i == 0 || word > g->bpm[i - 1]), FOFB_RESULT_BAD_INDEX);
        load->same_devices = load->same_devices && word == self->running->bpm[i];
        g->bpm[i] = word;
    } else if ((i -= g->ny) < g->nu) {
        const int unused = word < self->correctors && load->listed[word] != load->serial;
        require(load, unused, FOFB_RESULT_BAD_INDEX);
        if (unused)
            load->listed[word] = load->serial;
        load->same_devices = load->same_devices && word == self->running->corrector[i];
        g->corrector[i] = word;
    } else if ((i -= g->nu) < g->nu * g->ny) {
        store_element(load, g->k, g->ny, i, word);
    } else {
        store_element(load, g->p, g->nu, i - g->nu * g->ny, word);
    }
}

/* Reads one sample's share of the body. Returns STILL_READING, or the verdict. */
uint32_t fofb_load_more(fofb *self)
{
    loader *load = &self->load;
    const uint32_t *head = self->incoming->head;

    for (uint32_t n = 0; n < FOFB_WORDS_PER_SAMPLE; n++) {
        if (load->next == head[FOFB_BANK_LENGTH]) {
            const uint32_t crc = ~load->crc;
            const int whole = crc == head[FOFB_BANK_CRC] && crc == self->load_crc;
            return whole ? load->result : FOFB_RESULT_BAD_CRC;
        }
        const uint32_t i = load->next - FOFB_BANK_HEAD_WORDS;
        store_word(self, i, read_word(load));
    }
    return STILL_READING;
}
