/* One sample of the controller. docs/controller.md has the equations. */
#include "fofb_vectors.h"

KERNEL void clip_orbit(float *restrict seen, const float *restrict orbit, float limit, size_t count)
{
    EACH(i, count, {
        const float size = magnitude(orbit[i]);
        seen[i] = 1e-6f * float_with_sign(size < limit ? size : limit, orbit[i]);
    });
}

KERNEL void to_floats(float *restrict to, const double *restrict from, size_t count)
{
    EACH(i, count, to[i] = (float)from[i]);
}

KERNEL void add(float *restrict to, const float *restrict more, size_t count)
{
    EACH(i, count, to[i] += more[i]);
}

KERNEL void move_past_inputs(const float *restrict drive, float *restrict in1, float *restrict in2,
                             size_t count)
{
    EACH(i, count, {
        in2[i] = drive[i] + (in2[i] - in1[i]);
        in1[i] = drive[i];
    });
}

/* drive = K (clip(orbit) + P model), and q's past inputs made ready for it.
 *
 * New gains are first given the last sample's orbit and model again. The change in the drive is
 * then due to the gains alone, and moving the past inputs by it shows q no step. That costs one
 * stale reading, where running both sets on one sample would cost twice the time. */
static void find_drive(fofb *self)
{
    const gains *g = self->running;
    controller *c = &self->control;

    if (c->past_inputs != FROM_OTHER_GAINS) {
        clip_orbit(c->seen, self->bpm.orbit, (float)g->head[FOFB_BANK_READ_LIMIT_NM], g->ny);
        to_floats(c->model_out, c->model[0], g->nu);
    }
    fofb_multiply(c->error, g->p, c->model_out, g->ny, g->nu);
    if (watches_for_freezes(g))
        fofb_expect(self, c->error, c->continuous && c->past_inputs == AS_THEY_ARE);
    c->continuous = watches_for_freezes(g);
    add(c->error, c->seen, g->ny);
    fofb_multiply(c->drive, g->k, c->error, g->nu, g->ny);
    if (c->past_inputs == FROM_OTHER_GAINS || c->past_inputs == FROM_REST)
        move_past_inputs(c->drive, c->in1, c->in2, g->nu);
    c->past_inputs = AS_THEY_ARE;
}

KERNEL void scale(float *restrict applied, int32_t *restrict rounded, const double *restrict u,
                  const double *restrict base, double level, size_t count)
{
    EACH(i, count, {
        applied[i] = (float)(level * u[i]);
        rounded[i] = nearest(1e6 * (base[i] + level * u[i]));
    });
}

KERNEL void scatter(int32_t *restrict by_ring, const int32_t *restrict in_use,
                    const uint32_t *restrict device, size_t count)
{
    for (size_t i = 0; i < count; i++)
        by_ring[device[i]] = in_use[i];
}

/* Scales the outputs by the ramp. The model is told what the magnets really get. */
static void apply(fofb *self)
{
    controller *c = &self->control;
    const gains *g = self->running;

    c->now = c->now + 1 < HISTORY_ROWS ? c->now + 1 : 0;
    c->age += c->age < HISTORY_ROWS;
    scale(c->history + c->now * row_length(self), c->rounded, c->u, c->base, self->level, g->nu);
    scatter(self->current.now, c->rounded, g->corrector, g->nu);
}

static int step(fofb *self)
{
    controller *c = &self->control;

    if (self->bpm.paused || (self->busy && c->past_inputs > FROM_OTHER_GAINS)) {
        fofb_coast(self);
        c->continuous = 0;
    } else {
        if (self->busy) /* the last drive serves again */
            copy_floats(c->drive, c->in1, self->running->nu);
        else
            find_drive(self);
        fofb_run_q(self);
    }
    apply(self);
    fofb_run_g(self);
    return 0;
}
VECTORISED(fofb_step, step)

/* The ring's number of the corrector with the largest output. */
uint32_t fofb_clipped_corrector(const fofb *self)
{
    const controller *c = &self->control;
    size_t worst = 0;
    int32_t most = 0;
    for (size_t i = 0; i < self->running->nu; i++) {
        const int32_t ua = c->rounded[i] < 0 ? -c->rounded[i] : c->rounded[i];
        if (ua > most)
            most = ua, worst = i;
    }
    return self->running->corrector[worst];
}
