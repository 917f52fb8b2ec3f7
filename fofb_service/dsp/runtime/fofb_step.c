/* The control core's controller, and its whole step with one rate.
 * docs/explanations/controller.md has the equations. */
#include "fofb_lanes.h"

KERNEL void clip_orbit(float *restrict seen, const float *restrict orbit, float limit, size_t count)
{
    EACH(i, count, {
        const float size = magnitude(orbit[i]);
        seen[i] = 1e-6f * float_with_sign(size < limit ? size : limit, orbit[i]);
    });
}

/* With two rates it runs the slow array alone, or nothing if that is the only one. */
void fofb_use_filters(fofb *self)
{
    const gains *g = self->running;
    controller *c = &self->control;

    c->arrays = g->arrays;
    c->array_count = self->lanes ? g->own > 0 : 2;
    c->count = g->own;
}

/* Starts the controller from the present currents. The lanes do the same at their next order. */
void fofb_start_controller(fofb *self, int from_open)
{
    const gains *g = self->running;
    controller *c = &self->control;
    const int rebase = self->product.rebase || from_open;

    gather(c->rounded, self->current.now, g->corrector, c->count);
    if (rebase && c->count)
        fofb_take_base(c, g->arrays[0].count);
    fofb_rest_filters(c, self->level, from_open);
    self->product.rebase = 0;
    if (self->lanes) {
        self->lanes->starts++;
        self->lanes->from_open = from_open;
        self->lanes->rebase = rebase;
        fill_floats(self->lanes->held, 0.0f, g->nu);
    }
}

/* Completes a step. */
void fofb_drive_correctors(fofb *self)
{
    controller *c = &self->control;
    fofb_apply(c, self->level);
    scatter(self->current.now, c->rounded, self->running->corrector, c->count);
}

/* drive = K (clip(orbit) + P model).
 *
 * New gains are first given the last sample's orbit and model again. The change in the drive is
 * then due to the gains alone, and moving q's past inputs by it shows q no step. That costs one
 * stale reading, where running both sets on one sample would cost twice the time. */
static void find_drive(fofb *self)
{
    const gains *g = self->running;
    controller *c = &self->control;
    products *p = &self->product;

    if (c->past_inputs != FROM_OTHER_GAINS) {
        clip_orbit(p->seen, self->bpm.orbit, (float)g->head[FOFB_BANK_READ_LIMIT_NM], g->ny);
        to_floats(p->model_out, c->model[0], g->nu);
    }
    fofb_multiply(p->error, g->p, p->model_out, g->ny, g->nu, g->nu);
    if (watches_for_freezes(g))
        fofb_expect(self, p->error, p->continuous && c->past_inputs == AS_THEY_ARE);
    p->continuous = watches_for_freezes(g);
    add(p->error, p->seen, g->ny);
    fofb_multiply(c->drive, g->k, p->error, g->nu, g->ny, g->ny);
}

/* The guards have judged the orbit as it is. The step leaves out silent BPMs, and sees any
 * excitation of the reference. */
static int step(fofb *self)
{
    controller *c = &self->control;

    if (is_exciting(self))
        fofb_excite_reference(self);
    fofb_ignore_silent(self, self->bpm.orbit);
    if (self->bpm.paused || (self->busy && c->past_inputs > FROM_OTHER_GAINS)) {
        fofb_coast(c);
        self->product.continuous = 0;
    } else if (self->busy) { /* the last drive serves again, as if from the gains that made it */
        const int retuned = c->past_inputs == FROM_OTHER_GAINS;
        copy_floats(c->drive, c->in1, c->count);
        c->past_inputs = AS_THEY_ARE;
        fofb_run_q(c);
        c->past_inputs = retuned ? FROM_OTHER_GAINS : AS_THEY_ARE;
    } else {
        find_drive(self);
        fofb_run_q(c);
    }
    fofb_drive_correctors(self);
    return 0;
}
VECTORISED(fofb_step, step)
