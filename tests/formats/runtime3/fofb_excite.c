/* A periodic signal, added to the outputs or to the reference, that ends by itself. */
#include "fofb_vectors.h"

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
        x->limit[i] = as_limit(word);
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

    copy_integers(x->origin, self->bpm_nm, self->bpms);
    for (size_t b = 0; b < self->bpms && status[FOFB_STATUS_MASKED]; b++)
        x->watched[b] &= !self->bpm.masks[b];
    x->played = x->entry = x->held = 0;
    x->heartbeat = self->command[FOFB_COMMAND_HEARTBEAT];
    x->lease_left = x->head[FOFB_EXCITE_LEASE];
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

/* Returns whether it has marked any. */
KERNEL int32_t mark_strays(int32_t *restrict marks, const int32_t *restrict nm,
                           const int32_t *restrict origin, const int32_t *restrict watched,
                           uint32_t bound, size_t count)
{
    int32_t any = 0;
    /* Unsigned, so that one comparison serves for both sides. */
    EACH(b, count, {
        marks[b] = watched[b] & ((uint32_t)nm[b] - (uint32_t)origin[b] + bound > 2 * bound);
        any |= marks[b];
    });
    return any;
}

KERNEL void find_places(int32_t *restrict place, const uint32_t *restrict shift, uint32_t entry,
                        uint32_t entries, size_t count)
{
    EACH(i, count, {
        const uint32_t on = entry + shift[i];
        place[i] = (int32_t)(on - (entries & -(uint32_t)(on >= entries)));
    });
}

/* Four at a time. Spare channels do no harm. */
KERNEL void look_up(int32_t *restrict picked, const int16_t *restrict table, size_t count)
{
    for (size_t i = 0; i < count; i += 4) {
        picked[i] = table[picked[i]];
        picked[i + 1] = table[picked[i + 1]];
        picked[i + 2] = table[picked[i + 2]];
        picked[i + 3] = table[picked[i + 3]];
    }
}

KERNEL void amplify(float *restrict signal, const int32_t *restrict picked,
                    const float *restrict amplitude, float envelope, size_t count)
{
    EACH(i, count, signal[i] = envelope * amplitude[i] * (float)picked[i]);
}

static void find_signal(fofb *self)
{
    exciter *x = &self->excite;
    const uint32_t left = self->status[FOFB_STATUS_EXCITE_PLANNED] - x->played;
    const uint32_t from_edge = x->played < left ? x->played + 1 : left;
    const uint32_t fade = x->head[FOFB_EXCITE_FADE], entries = x->head[FOFB_EXCITE_ENTRIES];
    const float envelope = from_edge > fade ? 1.0f : (float)from_edge / (float)(fade + 1);
    const size_t count = whole_vectors(x->channels);

    /* In three passes, of which the first and the last vectorise. */
    find_places(x->scratch, x->shift, x->entry, entries, count);
    look_up(x->scratch, x->table, x->channels);
    amplify(x->signal, x->scratch, x->amplitude, envelope, count);
}

/* The heartbeat is looked at once in each lease, so a dead host is noticed within two. */
static int has_lost_host(fofb *self)
{
    exciter *x = &self->excite;
    if (!x->lease_left || --x->lease_left)
        return 0;
    const uint32_t before = x->heartbeat;
    x->heartbeat = self->command[FOFB_COMMAND_HEARTBEAT];
    x->lease_left = x->head[FOFB_EXCITE_LEASE];
    return x->heartbeat == before;
}

/* Works out this sample's signal, unless the excitation must end. */
static int advance(fofb *self)
{
    exciter *x = &self->excite;
    const uint32_t bound = x->head[FOFB_EXCITE_BOUND_NM];

    if (x->played == self->status[FOFB_STATUS_EXCITE_PLANNED])
        fofb_end_excitation(self, FOFB_EXCITATION_FINISHED, 0);
    else if (has_lost_host(self))
        fofb_end_excitation(self, FOFB_EXCITATION_LEASE_ENDED, 0);
    else if (mark_strays(x->scratch, self->bpm_nm, x->origin, x->watched, bound, self->bpms))
        fofb_end_excitation(self, FOFB_EXCITATION_OUT_OF_BOUND,
                            first_marked(x->scratch, self->bpms));
    else
        find_signal(self);
    return 0;
}
VECTORISED(fofb_advance_excitation, advance)

KERNEL void move_orbit(float *restrict orbit, const float *restrict live,
                       const float *restrict signal, const uint32_t *restrict bpm, size_t count)
{
    EACH(i, count, orbit[i] -= live[i] * signal[bpm[i]]);
}

/* This comes after the guards, which judge the orbit against the reference without the signal. */
void fofb_excite_reference(fofb *self)
{
    const gains *g = self->running;
    if (self->excite.head[FOFB_EXCITE_TARGET] == FOFB_TARGET_REFERENCE)
        move_orbit(self->bpm.orbit, self->bpm.live, self->excite.signal, g->bpm, g->ny);
}

KERNEL void add_signal(int32_t *restrict out, const float *restrict signal, size_t count)
{
    EACH(c, count, out[c] += (int32_t)(signal[c] + float_with_sign(0.5f, signal[c])));
}

/* Only a corrector that is excited can fail here. The others are the watchdog's.
 * Returns whether it has marked any. */
KERNEL int32_t mark_full(int32_t *restrict marks, const int32_t *restrict out,
                         const int32_t *restrict setpoints, const int32_t *restrict limit,
                         const float *restrict amplitude, int32_t output_limit, size_t count)
{
    int32_t any = 0;
    EACH(c, count, {
        const int32_t clips = (out[c] > output_limit) | (out[c] < -output_limit);
        const int32_t full = clips + overloads(setpoints[c], out[c], limit[c]);
        marks[c] = full & -(amplitude[c] != 0.0f);
        any |= marks[c];
    });
    return any;
}

static void add_to_outputs(fofb *self)
{
    exciter *x = &self->excite;
    const int32_t limit = (int32_t)x->head[FOFB_EXCITE_OUTPUT_LIMIT_UA];
    const size_t count = self->correctors;
    int32_t *out = self->out_ua;

    add_signal(out, x->signal, count);
    if (!mark_full(x->scratch, out, self->current.setpoints, x->limit, x->amplitude, limit, count))
        return;
    fofb_end_excitation(self, FOFB_EXCITATION_CLIPPED, first_marked(x->scratch, count));
    copy_integers(out, self->current.now, count);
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
