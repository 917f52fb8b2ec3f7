/* A periodic signal, added to the outputs or to the reference, that ends by itself. */
#include "fofb_private.h"

static void read_head(fofb *self)
{
    exciter *x = &self->excite;
    const uint32_t *head = x->head, entries = head[FOFB_EXCITE_ENTRIES];

    x->channels = head[FOFB_EXCITE_TARGET] == FOFB_TARGET_REFERENCE ? self->bpms : self->correctors;
    if (entries < 1 || entries > FOFB_MAX_ENTRIES ||
        head[FOFB_EXCITE_LENGTH] != FOFB_EXCITE_HEAD_WORDS + self->bpms + self->correctors +
                                        2 * x->channels + (entries + 1) / 2) {
        require(&x->read, 0, FOFB_RESULT_BAD_SIZE);
        return;
    }
    x->read.length = head[FOFB_EXCITE_LENGTH];
    require(&x->read,
            head[FOFB_EXCITE_TARGET] <= FOFB_TARGET_REFERENCE && head[FOFB_EXCITE_HOLD] >= 1 &&
                head[FOFB_EXCITE_SAMPLES] >= 1 && head[FOFB_EXCITE_SAMPLES] <= FOFB_MAX_SAMPLES &&
                head[FOFB_EXCITE_FADE] <= FOFB_MAX_SAMPLES &&
                head[FOFB_EXCITE_BOUND_NM] <= LARGEST_LIMIT &&
                head[FOFB_EXCITE_OUTPUT_LIMIT_UA] <= LARGEST_LIMIT,
            FOFB_RESULT_BAD_NUMBER);
}

void fofb_store_excitation(fofb *self, uint32_t i, uint32_t word)
{
    exciter *x = &self->excite;

    if (i < FOFB_EXCITE_HEAD_WORDS) {
        x->head[i] = word;
        if (i + 1 == FOFB_EXCITE_HEAD_WORDS)
            read_head(self);
    } else if ((i -= FOFB_EXCITE_HEAD_WORDS) < self->bpms) {
        x->watched[i] = word != 0;
    } else if ((i -= self->bpms) < self->correctors) {
        x->limit[i] = (int32_t)word;
    } else if ((i -= self->correctors) < x->channels) {
        const float amplitude = as_float(word);
        require(&x->read, magnitude(amplitude) <= (float)LARGEST_LIMIT, FOFB_RESULT_BAD_NUMBER);
        x->amplitude[i] = amplitude / FOFB_FULL_SCALE;
    } else if ((i -= x->channels) < x->channels) {
        require(&x->read, word < x->head[FOFB_EXCITE_ENTRIES], FOFB_RESULT_BAD_NUMBER);
        x->shift[i] = word % FOFB_MAX_ENTRIES; /* a spare channel may use it later */
    } else {
        i -= x->channels;
        x->table[2 * i] = (int16_t)(word & 0xFFFFu);
        x->table[2 * i + 1] = (int16_t)(word >> 16);
    }
}

void fofb_begin_excitation(fofb *self)
{
    exciter *x = &self->excite;
    uint32_t *status = self->status;

    for (size_t b = 0, count = self->bpms; b < count; b++) {
        x->origin[b] = self->bpm_nm[b];
        x->watched[b] &= !self->bpm.masks[b];
    }
    x->played = x->entry = x->held = 0;
    self->busy = 1;
    status[FOFB_STATUS_EXCITE_STATE] = FOFB_EXCITATION_RUNNING;
    status[FOFB_STATUS_EXCITE_START] = status[FOFB_STATUS_SAMPLE];
    status[FOFB_STATUS_EXCITE_PLANNED] =
        x->head[FOFB_EXCITE_SAMPLES] + 2 * x->head[FOFB_EXCITE_FADE];
    status[FOFB_STATUS_EXCITE_PLAYED] = status[FOFB_STATUS_EXCITE_DEVICE] = 0;
}

/* Whatever would end an excitation also keeps one that is on its way from starting. */
void fofb_end_excitation(fofb *self, uint32_t how, uint32_t device)
{
    reader *read = &self->excite.read;

    if (read->area) {
        read->result = FOFB_RESULT_INTERRUPTED;
        read->length = read->next;
    }
    if (!is_exciting(self))
        return;
    self->status[FOFB_STATUS_EXCITE_STATE] = how;
    self->status[FOFB_STATUS_EXCITE_PLAYED] = self->excite.played;
    self->status[FOFB_STATUS_EXCITE_DEVICE] = device;
    self->news = 1;
}

static int32_t is_out_of_bound(const fofb *self, size_t b)
{
    const exciter *x = &self->excite;
    const uint32_t bound = x->head[FOFB_EXCITE_BOUND_NM];
    /* Unsigned, so that one comparison serves for both sides. */
    return x->watched[b] & ((uint32_t)self->bpm_nm[b] - (uint32_t)x->origin[b] + bound > 2 * bound);
}

static void find_signal(fofb *self)
{
    exciter *x = &self->excite;
    const uint32_t left = self->status[FOFB_STATUS_EXCITE_PLANNED] - x->played;
    const uint32_t from_edge = x->played < left ? x->played + 1 : left;
    const uint32_t fade = x->head[FOFB_EXCITE_FADE], entries = x->head[FOFB_EXCITE_ENTRIES];
    const float envelope = from_edge > fade ? 1.0f : (float)from_edge / (float)(fade + 1);
    const uint32_t entry = x->entry, *restrict shift = x->shift;
    const int16_t *restrict table = x->table;
    const float *restrict amplitude = x->amplitude;
    float *restrict signal = x->signal;
    int32_t *restrict picked = x->entries;
    const size_t count = PADDED(x->channels);

    /* In three passes, of which the first and the last vectorise. The spare channels do no harm. */
    for (size_t i = 0; i < count; i++)
        picked[i] = (int32_t)(entry + shift[i] - (entry + shift[i] < entries ? 0 : entries));
    for (size_t i = 0, channels = x->channels; i < channels; i += 4) {
        picked[i] = table[picked[i]];
        picked[i + 1] = table[picked[i + 1]];
        picked[i + 2] = table[picked[i + 2]];
        picked[i + 3] = table[picked[i + 3]];
    }
    for (size_t i = 0; i < count; i++)
        signal[i] = envelope * amplitude[i] * (float)picked[i];
}

/* Works out this sample's signal, unless the excitation must end. */
static int advance(fofb *self)
{
    int32_t strayed = 0;
    for (size_t b = 0, count = self->bpms; b < count; b++)
        strayed |= is_out_of_bound(self, b);

    if (self->excite.played == self->status[FOFB_STATUS_EXCITE_PLANNED]) {
        fofb_end_excitation(self, FOFB_EXCITATION_FINISHED, 0);
    } else if (strayed) {
        uint32_t b = 0;
        while (!is_out_of_bound(self, b))
            b++;
        fofb_end_excitation(self, FOFB_EXCITATION_OUT_OF_BOUND, b);
    } else {
        find_signal(self);
    }
    return 0;
}
VECTORISED(fofb_advance_excitation, advance)

/* This comes after the guards, which judge the orbit against the reference without the signal. */
void fofb_excite_reference(fofb *self)
{
    const gains *g = self->running;
    if (self->excite.head[FOFB_EXCITE_TARGET] == FOFB_TARGET_REFERENCE)
        for (size_t i = 0, ny = g->ny; i < ny; i++)
            self->bpm.orbit[i] -= self->bpm.live[i] * self->excite.signal[g->bpm[i]];
}

/* Only a corrector that is excited can fail here. The others are the watchdog's.
 * Floats are quicker, and exact up to 16 A. */
static int32_t lacks_room(const fofb *self, size_t c, float ua, float output_limit)
{
    const exciter *x = &self->excite;
    const float magnet = (float)self->current.setpoints[c] - ua;
    return (x->amplitude[c] != 0.0f) &
           ((magnitude(ua) > output_limit) | (magnitude(magnet) >= (float)x->limit[c]));
}

static void add_to_outputs(fofb *self)
{
    const float *restrict signal = self->excite.signal;
    const float limit = (float)self->excite.head[FOFB_EXCITE_OUTPUT_LIMIT_UA];
    const size_t count = self->correctors;
    int32_t *restrict out = self->out_ua, full = 0;

    for (size_t c = 0; c < count; c++) {
        out[c] += (int32_t)(signal[c] + (signal[c] < 0.0f ? -0.5f : 0.5f));
        full |= lacks_room(self, c, (float)out[c], limit);
    }
    if (!full)
        return;
    uint32_t first = 0;
    while (!lacks_room(self, first, (float)out[first], limit))
        first++;
    fofb_end_excitation(self, FOFB_EXCITATION_CLIPPED, first);
    for (size_t c = 0; c < count; c++)
        out[c] = self->current.now[c];
}

/* Completes the sample. A signal that would pass a limit is never sent. */
static int excite_outputs(fofb *self)
{
    exciter *x = &self->excite;

    if (x->head[FOFB_EXCITE_TARGET] == FOFB_TARGET_CORRECTORS)
        add_to_outputs(self);
    x->played++;
    if (++x->held == x->head[FOFB_EXCITE_HOLD]) {
        x->held = 0;
        x->entry = x->entry + 1 < x->head[FOFB_EXCITE_ENTRIES] ? x->entry + 1 : 0;
    }
    return 0;
}
VECTORISED(fofb_excite_outputs, excite_outputs)
