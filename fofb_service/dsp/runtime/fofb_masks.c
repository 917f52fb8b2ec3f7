/* The BPMs that are set aside.
 *
 * A BPM whose lone step has tripped the loop is a suspect. It is masked, so that closing again
 * cannot draw the beam on to its false reading. Unlike any other mask, a suspect's ends by itself
 * at a RESET or a Close if the reading has come back. */
#include "fofb_vectors.h"

/* A suspect has come back when no more than this share of its step is left. */
#define STEP_LEFT 0.25f
/* A suspect's move is its own if it is this many times any other BPM's. */
#define STANDS_OUT 2.0f

static void set_mask(fofb *self, size_t b, uint32_t cause)
{
    self->status[FOFB_STATUS_MASKED] += cause ? 1u : (uint32_t)-1;
    self->bpm.masks[b] = (uint8_t)cause;
    share_masks(self, b);
    self->news = 1;
}

/* Masks BPM i of those in use. */
void fofb_mask(fofb *self, size_t i, uint32_t cause)
{
    sensors *s = &self->bpm;
    set_mask(self, self->running->bpm[i], cause);
    s->live[i] = s->orbit[i] = s->moved[i] = 0.0f;
    self->answer.silent[i] = s->swings[i] = 0;
}

/* Takes back every masked BPM but those that `except` marks, by ring. */
void fofb_unmask(fofb *self, const int32_t *except)
{
    for (size_t b = 0; b < self->bpms && self->status[FOFB_STATUS_MASKED]; b++)
        if (self->bpm.masks[b] && !(except && except[b]))
            set_mask(self, b, FOFB_TRIP_NONE);
    self->suspect.count = 0;
}

/* Makes suspects of the BPMs that are marked as bad, each of which has stepped by its move. */
void fofb_accuse(fofb *self)
{
    const sensors *s = &self->bpm;
    suspects *x = &self->suspect;
    const size_t ny = self->running->ny;

    fofb_find_recent_orbit(self, x->before);
    x->count = 0;
    for (size_t i = 0; i < ny; i++) {
        x->step[i] = x->left[i] = s->bad[i] ? s->moved[i] : 0.0f;
        if (x->step[i] != 0.0f) {
            fofb_mask(self, i, FOFB_TRIP_JUMP);
            x->count++;
        }
    }
}

/* Keeps each suspect's own moves, in every sample after its trip. The beam moves many BPMs. */
void fofb_watch_suspects(fofb *self)
{
    const gains *g = self->running;
    const sensors *s = &self->bpm;
    suspects *x = &self->suspect;
    const float beam_nm = largest_magnitude(s->moved, g->ny);

    for (size_t i = 0; i < g->ny; i++) {
        const float move = difference(s->reading[i], s->last[i]);
        if (x->step[i] != 0.0f && magnitude(move) > STANDS_OUT * beam_nm)
            x->left[i] += move;
    }
}

/* Takes back the suspects whose readings have come back. Either their own moves have undone the
 * step, or they are where they were before it, and so is the rest of the ring. */
void fofb_acquit(fofb *self)
{
    const gains *g = self->running;
    sensors *s = &self->bpm;
    suspects *x = &self->suspect;
    float beam_nm = 0.0f;

    for (size_t i = 0; x->count && i < g->ny; i++) {
        const float nm = s->live[i] * magnitude(difference(s->reading[i], x->before[i]));
        beam_nm = nm > beam_nm ? nm : beam_nm;
    }
    for (size_t i = 0; x->count && i < g->ny; i++) {
        const float allowed = STEP_LEFT * magnitude(x->step[i]);
        const float away = magnitude(difference(s->reading[i], x->before[i])) + beam_nm;
        if (magnitude(x->left[i]) < allowed || away < allowed) {
            set_mask(self, g->bpm[i], FOFB_TRIP_NONE);
            s->live[i] = 1.0f;
            x->step[i] = 0.0f;
            x->count--;
        }
    }
}
