/* A periodic signal, added to the outputs or to the reference, that ends by itself. */
#include "fofb_lanes.h"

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
                head[FOFB_EXCITE_OUTPUT_LIMIT_UA] <= LARGEST_LIMIT &&
                head[FOFB_EXCITE_FAST_LIMIT_UA] <= LARGEST_LIMIT,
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
        x->wave.limit[i] = as_limit(word);
    } else if ((i -= self->correctors) < x->channels) {
        const float amplitude = as_float(word);
        require(&x->read, magnitude(amplitude) <= (float)LARGEST_LIMIT, FOFB_RESULT_BAD_NUMBER);
        x->wave.amplitude[i] = amplitude / FOFB_FULL_SCALE;
    } else if ((i -= x->channels) < x->channels) {
        const uint32_t mark = word & FOFB_FAST_CHANNEL;
        require(&x->read, word - mark < x->head[FOFB_EXCITE_ENTRIES], FOFB_RESULT_BAD_NUMBER);
        x->wave.shift[i] = mark + word % FOFB_MAX_ENTRIES; /* a spare channel may use it later */
        x->wave.clip[i] =
            as_limit(x->head[mark ? FOFB_EXCITE_FAST_LIMIT_UA : FOFB_EXCITE_OUTPUT_LIMIT_UA]);
    } else {
        i -= x->channels;
        x->wave.table[2 * i] = (int16_t)(word & 0xFFFFu);
        x->wave.table[2 * i + 1] = (int16_t)(word >> 16);
    }
}

/* Gives the lanes an excitation that is about to begin. */
static void deal_to_lanes(fofb *self)
{
    lane_control *b = self->lanes;
    const wave *all = &self->excite.wave, *dealt = &b->shared.dealt_excitation;
    const size_t count = self->correctors;

    gather_floats(dealt->amplitude, all->amplitude, b->dealt, count);
    gather((int32_t *)dealt->shift, (const int32_t *)all->shift, b->dealt, count);
    gather(dealt->limit, all->limit, b->dealt, count);
    gather(dealt->clip, all->clip, b->dealt, count);
    FOFB_WRITE_BACK(all->table, b->shared.excitation_bytes);
    b->excitations++;
}

void fofb_begin_excitation(fofb *self)
{
    exciter *x = &self->excite;
    uint32_t *status = self->status;

    copy_integers(x->origin, self->bpm_nm, self->bpms);
    for (size_t b = 0; b < self->bpms && status[FOFB_STATUS_MASKED]; b++)
        x->watched[b] &= !self->bpm.masks[b];
    x->at.played = x->at.entry = x->at.held = 0;
    x->heartbeat = self->command[FOFB_COMMAND_HEARTBEAT];
    x->lease_left = x->head[FOFB_EXCITE_LEASE];
    self->busy = 1;
    status[FOFB_STATUS_EXCITE_STATE] = FOFB_EXCITATION_RUNNING;
    status[FOFB_STATUS_EXCITE_START] = status[FOFB_STATUS_SAMPLE] + pipeline(self);
    status[FOFB_STATUS_EXCITE_PLANNED] = planned_samples(x->head);
    status[FOFB_STATUS_EXCITE_PLAYED] = status[FOFB_STATUS_EXCITE_DEVICE] = 0;
    if (self->lanes)
        deal_to_lanes(self);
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
    const uint32_t played = self->excite.at.played, planned = planned_samples(self->excite.head);
    self->status[FOFB_STATUS_EXCITE_PLAYED] = played < planned ? played : planned;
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

/* The heartbeat is looked at once in each lease, so a dead host is noticed within two. */
static int has_lost_host(fofb *self)
{
    exciter *x = &self->excite;
    if (!x->lease_left)
        return 0;
    if (x->lease_left > self->block) {
        x->lease_left -= self->block;
        return 0;
    }
    const uint32_t before = x->heartbeat;
    x->heartbeat = self->command[FOFB_COMMAND_HEARTBEAT];
    x->lease_left = x->head[FOFB_EXCITE_LEASE];
    return x->heartbeat == before;
}

/* Whether a watched BPM has passed the bound in this tick. It marks such BPMs in `scratch`. */
static int has_strayed(fofb *self)
{
    const exciter *x = &self->excite;
    const uint32_t bound = x->head[FOFB_EXCITE_BOUND_NM];
    const int32_t *highest = self->lanes ? self->lanes->bpm.whole[HIGHEST] : self->bpm_nm;

    return mark_strays(x->scratch, highest, x->origin, x->watched, bound, self->bpms) ||
           (self->lanes && mark_strays(x->scratch, self->lanes->bpm.whole[LOWEST], x->origin,
                                       x->watched, bound, self->bpms));
}

/* Ends the excitation if it must end. Otherwise, with one rate, it works out the signal. */
static int advance(fofb *self)
{
    exciter *x = &self->excite;

    if (x->at.played >= planned_samples(x->head) + pipeline(self))
        fofb_end_excitation(self, FOFB_EXCITATION_FINISHED, 0);
    else if (has_lost_host(self))
        fofb_end_excitation(self, FOFB_EXCITATION_LEASE_ENDED, 0);
    else if (has_strayed(self))
        fofb_end_excitation(self, FOFB_EXCITATION_OUT_OF_BOUND,
                            first_marked(x->scratch, self->bpms));
    else if (!self->lanes)
        fofb_find_signal(x->signal, x->scratch, &x->wave, x->head, &x->at, x->channels);
    return 0;
}
VECTORISED(fofb_advance_excitation, advance)

KERNEL void move_orbit(float *restrict orbit, const float *restrict live,
                       const float *restrict signal, const uint32_t *restrict bpm, size_t count)
{
    EACH(i, count, orbit[i] -= live[i] * signal[bpm[i]]);
}

/* With one rate. This comes after the guards, which judge the orbit without the signal. */
void fofb_excite_reference(fofb *self)
{
    const gains *g = self->running;
    if (self->excite.head[FOFB_EXCITE_TARGET] == FOFB_TARGET_REFERENCE)
        move_orbit(self->bpm.orbit, self->bpm.live, self->excite.signal, g->bpm, g->ny);
}

/* A signal that would pass a limit is never sent. */
static void add_to_outputs(fofb *self)
{
    exciter *x = &self->excite;
    const size_t count = self->correctors;

    if (!fofb_add_signal(self->out_ua, x->scratch, self->current.now, x->signal,
                         self->current.setpoints, &x->wave, count))
        return;
    fofb_end_excitation(self, FOFB_EXCITATION_CLIPPED, first_marked(x->scratch, count));
    copy_integers(self->out_ua, self->current.now, count);
}

/* Completes the tick. With two rates the lanes play the signal, and this only keeps count. */
void fofb_excite_outputs(fofb *self)
{
    exciter *x = &self->excite;

    if (self->lanes) {
        x->at.played += self->block;
        return;
    }
    if (x->head[FOFB_EXCITE_TARGET] == FOFB_TARGET_CORRECTORS)
        add_to_outputs(self);
    fofb_play(&x->at, x->head);
}
