/* Lays out the shared window and a plane's private memory. */
#include "fofb_private.h"

void fofb_copy_words(volatile uint32_t *to, const volatile uint32_t *from, size_t count)
{
    for (size_t i = 0; i < count; i++)
        to[i] = from[i];
    FOFB_BARRIER();
}

/* Fills in a header's plane descriptors, and returns the window's length. */
static uint32_t describe(uint32_t *header, const uint32_t sizes[4])
{
    uint32_t end = FOFB_HEADER_WORDS;
    for (uint32_t p = 0; p < 2; p++) {
        const uint32_t bpms = sizes[2 * p], correctors = sizes[2 * p + 1];
        const uint32_t bank =
            PADDED(FOFB_BANK_HEAD_WORDS + 2 * (bpms + correctors + bpms * correctors));
        uint32_t *plane = header + FOFB_HEADER_PLANES + p * FOFB_PLANE_WORDS;
        plane[FOFB_PLANE_BPMS] = bpms;
        plane[FOFB_PLANE_CORRECTORS] = correctors;
        plane[FOFB_PLANE_COMMAND] = end;
        plane[FOFB_PLANE_STATUS] = end += FOFB_COMMAND_WORDS;
        plane[FOFB_PLANE_SETPOINTS] = end += FOFB_STATUS_WORDS;
        plane[FOFB_PLANE_BANKS] = end += PADDED(correctors);
        plane[FOFB_PLANE_BANK_WORDS] = bank;
        end += 2 * bank;
    }
    return end;
}

uint32_t fofb_window_words(const uint32_t sizes[4])
{
    uint32_t header[FOFB_HEADER_WORDS];
    return describe(header, sizes);
}

void fofb_format_window(volatile uint32_t *window, const uint32_t sizes[4], uint32_t rate_hz)
{
    uint32_t header[FOFB_HEADER_WORDS] = {0};
    header[FOFB_HEADER_VERSION] = FOFB_VERSION;
    header[FOFB_HEADER_TOTAL_WORDS] = describe(header, sizes);
    header[FOFB_HEADER_RATE_HZ] = rate_hz;
    for (uint32_t i = 0; i < header[FOFB_HEADER_TOTAL_WORDS]; i++)
        window[i] = 0;
    fofb_copy_words(window, header, FOFB_HEADER_WORDS);
    window[FOFB_HEADER_MAGIC] = FOFB_MAGIC;
}

/* Hands out aligned pieces of `memory`. With no memory it only counts. */
static void *take(char *memory, size_t *used, size_t bytes)
{
    void *piece = memory ? memory + *used : NULL;
    *used += (bytes + 63) / 64 * 64;
    return piece;
}

static size_t share_out(fofb *self, char *memory, size_t bpms, size_t correctors)
{
    const size_t ny = PADDED(bpms), nu = PADDED(correctors);
    size_t used = 0;
#define TAKE(array, count) ((array) = take(memory, &used, (count) * sizeof *(array)))
    take(memory, &used, sizeof *self);
    TAKE(self->orbit, ny);
    TAKE(self->error, ny);
    TAKE(self->past_limit, ny);
    TAKE(self->drive, nu);
    TAKE(self->model_out, nu);
    TAKE(self->in1, nu);
    TAKE(self->in2, nu);
    TAKE(self->out1, nu);
    TAKE(self->out2, nu);
    TAKE(self->model, nu);
    TAKE(self->rounded, nu);
    TAKE(self->history, FOFB_HISTORY * nu);
    TAKE(self->load.listed, nu);
    for (gains *g = self->sets; g < self->sets + 2; g++) {
        TAKE(g->reference, ny);
        TAKE(g->limit, nu);
        TAKE(g->bpm, ny);
        TAKE(g->corrector, nu);
        TAKE(g->k, nu * bpms);
        TAKE(g->p, ny * correctors);
    }
    return used;
}

size_t fofb_memory_bytes(uint32_t bpms, uint32_t correctors)
{
    fofb scratch;
    return share_out(&scratch, NULL, bpms, correctors);
}

/* The descriptor is read once, here, so that nothing written to it later can move a pointer. */
fofb *fofb_place(void *memory, volatile uint32_t *window, uint32_t plane)
{
    const volatile uint32_t *descriptor = window + FOFB_HEADER_PLANES + plane * FOFB_PLANE_WORDS;
    fofb *self = memory;
    self->bpms = descriptor[FOFB_PLANE_BPMS];
    self->correctors = descriptor[FOFB_PLANE_CORRECTORS];
    self->bank_words = descriptor[FOFB_PLANE_BANK_WORDS];
    self->command = window + descriptor[FOFB_PLANE_COMMAND];
    self->shared_status = window + descriptor[FOFB_PLANE_STATUS];
    self->setpoints = window + descriptor[FOFB_PLANE_SETPOINTS];
    self->banks = window + descriptor[FOFB_PLANE_BANKS];
    share_out(self, memory, self->bpms, self->correctors);
    return self;
}
