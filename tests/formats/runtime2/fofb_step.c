/* One sample of the controller. docs/controller.md has the equations. */
#include "fofb_private.h"

/* Added in each recursion, so that none decays into subnormal numbers, which are slow. */
#define TINY 1e-25

/* drive = K (clip(orbit) + P model), and q's past inputs made ready for it.
 *
 * New gains are first given the last sample's orbit and model again. The change in the drive is
 * then due to the gains alone, and moving the past inputs by it shows q no step. That costs one
 * stale reading, where running both sets on one sample would cost twice the time. */
static void find_drive(fofb *self)
{
    const gains *g = self->running;
    controller *c = &self->control;
    const size_t ny = g->ny, nu = g->nu;
    const float limit = (float)g->head[FOFB_BANK_READ_LIMIT_NM], *restrict orbit = self->bpm.orbit;
    float *restrict seen = c->seen, *restrict drive = c->drive;
    double *restrict in1 = c->in1, *restrict in2 = c->in2;

    if (c->past_inputs != FROM_OTHER_GAINS) {
        for (size_t i = 0; i < ny; i++) {
            const float capped = orbit[i] < limit ? orbit[i] : limit;
            seen[i] = 1e-6f * (capped > -limit ? capped : -limit);
        }
        for (size_t i = 0; i < nu; i++)
            c->model_out[i] = (float)c->model[0][i];
    }
    fofb_multiply(c->error, g->p, c->model_out, ny, nu);
    for (size_t i = 0; i < ny; i++)
        c->error[i] += seen[i];
    fofb_multiply(drive, g->k, c->error, nu, ny);

    if (c->past_inputs == FROM_OTHER_GAINS || c->past_inputs == FROM_REST) {
        for (size_t i = 0; i < nu; i++) {
            in2[i] += drive[i] - in1[i];
            in1[i] = drive[i];
        }
    }
    c->past_inputs = AS_THEY_ARE;
}

static void run_section(const biquad f, size_t count, const float *restrict drive,
                        const double *restrict in1, const double *restrict in2,
                        double *restrict out1, double *restrict out2, double *restrict sum)
{
    for (size_t i = 0; i < count; i++) {
        const double out = TINY + f.b0 * drive[i] + f.b1 * in1[i] + f.b2 * in2[i] -
                           f.a1 * out1[i] - f.a2 * out2[i];
        out2[i] = out1[i];
        out1[i] = out;
        sum[i] += out;
    }
}

/* The clipped output feeds the recursion, and later the model: that is the anti-windup.
 * Returns how many outputs are clipped. */
static uint64_t run_q(const biquad f, double limit, size_t count, const float *restrict drive,
                      const double *restrict base, double *restrict in1, double *restrict in2,
                      double *restrict out1, double *restrict out2, double *restrict u)
{
    uint64_t clipped = 0;
    for (size_t i = 0; i < count; i++) {
        const double in = drive[i];
        const double out =
            f.b0 * in + f.b1 * in1[i] + f.b2 * in2[i] - f.a1 * out1[i] - f.a2 * out2[i];
        const double given = clip(out, -limit - base[i], limit - base[i]);
        in2[i] = in1[i];
        in1[i] = in;
        out2[i] = out1[i];
        u[i] = out1[i] = given;
        clipped += given != out;
    }
    return clipped;
}

/* The sections get the room that the main section leaves. Replaces their sum by the share of it
 * that fits, and returns how many outputs are clipped. */
static uint64_t add_sections(double limit, size_t count, const double *restrict base,
                             double *restrict sum, double *restrict u)
{
    uint64_t clipped = 0;
    for (size_t i = 0; i < count; i++) {
        const double wanted = u[i] + sum[i];
        const double given = clip(wanted, -limit - base[i], limit - base[i]);
        const double share = (given - u[i]) / sum[i];
        sum[i] = given != wanted ? share : 1.0;
        u[i] = given;
        clipped += given != wanted;
    }
    return clipped;
}

static uint64_t run_array(fofb *self, size_t a)
{
    const array *f = self->running->arrays + a;
    const controller *c = &self->control;
    const size_t at = f->first, count = f->count, row = row_length(self);
    const double limit = 1e-6 * self->running->head[FOFB_BANK_OUTPUT_LIMIT_UA];
    double *restrict sum = c->resonant + at;

    for (size_t i = 0; f->section_count && i < count; i++)
        sum[i] = 0.0;
    for (size_t k = 0; k < f->section_count; k++)
        run_section(f->sections[k], count, c->drive + at, c->in1 + at, c->in2 + at,
                    c->sections[a][k] + at, c->sections[a][k] + row + at, sum);
    const uint64_t clipped = run_q(f->q, limit, count, c->drive + at, c->base + at, c->in1 + at,
                                   c->in2 + at, c->out1 + at, c->out2 + at, c->u + at);
    if (!f->section_count || !add_sections(limit, count, c->base + at, sum, c->u + at))
        return clipped;
    /* Shrinking both of a section's states keeps its phase, and leaves it no more than it gave. */
    for (size_t k = 0; k < f->section_count; k++) {
        double *restrict out1 = c->sections[a][k] + at, *restrict out2 = out1 + row;
        for (size_t i = 0; i < count; i++) {
            out1[i] *= sum[i];
            out2[i] *= sum[i];
        }
    }
    return clipped + 1;
}

/* While the outputs wait, the sections ring on, so that they keep in step with their lines. */
static void coast(fofb *self, size_t a)
{
    const array *f = self->running->arrays + a;
    const controller *c = &self->control;
    const size_t at = f->first;

    for (size_t k = 0; k < f->section_count; k++) {
        const biquad free = {0.0, 0.0, 0.0, f->sections[k].a1, f->sections[k].a2};
        run_section(free, f->count, c->drive + at, c->in1 + at, c->in2 + at, c->sections[a][k] + at,
                    c->sections[a][k] + row_length(self) + at, c->resonant + at);
    }
}

/* Scales the outputs by the ramp. The model is told what the magnets really get. */
static void apply(fofb *self)
{
    controller *c = &self->control;
    const size_t nu = self->running->nu;
    const uint32_t *restrict corrector = self->running->corrector;
    const double level = self->level, *restrict u = c->u, *restrict base = c->base;
    int32_t *restrict rounded = c->rounded, *restrict now = self->current.now;

    c->now = c->now + 1 < HISTORY_ROWS ? c->now + 1 : 0;
    c->age += c->age < HISTORY_ROWS;
    float *restrict applied = c->history + c->now * row_length(self);
    for (size_t i = 0; i < nu; i++) {
        const double amps = base[i] + level * u[i];
        applied[i] = (float)(level * u[i]);
        rounded[i] = (int32_t)(1e6 * amps + (amps < 0.0 ? -0.5 : 0.5));
    }
    for (size_t i = 0; i < nu; i++)
        now[corrector[i]] = rounded[i];
}

static const float *applied_before(const fofb *self, uint32_t samples)
{
    const controller *c = &self->control;
    const uint32_t row = c->now >= samples ? c->now - samples : c->now + HISTORY_ROWS - samples;
    return samples < c->age ? c->history + row * row_length(self) : c->at_rest;
}

/* Writes g's new outputs over its oldest. In this direct form, the states are plain past inputs
 * and outputs, whatever the coefficients. */
static void run_g(const fofb *self, const array *f)
{
    double *const *model = self->control.model;
    const size_t at = f->first, count = f->count;
    const float *restrict x0 = applied_before(self, f->delay) + at;
    const double *restrict y1 = model[0] + at, b0 = f->b[0], a1 = f->a[0];
    double *restrict y4 = model[3] + at;

    if (f->first_order) {
        for (size_t i = 0; i < count; i++)
            y4[i] = TINY + b0 * x0[i] - a1 * y1[i];
        return;
    }
    const float *x1 = applied_before(self, f->delay + 1) + at;
    const float *x2 = applied_before(self, f->delay + 2) + at;
    const float *x3 = applied_before(self, f->delay + 3) + at;
    const float *x4 = applied_before(self, f->delay + 4) + at;
    const double *restrict y2 = model[1] + at, *restrict y3 = model[2] + at;
    const double b1 = f->b[1], b2 = f->b[2], b3 = f->b[3], b4 = f->b[4];
    const double a2 = f->a[1], a3 = f->a[2], a4 = f->a[3];
    for (size_t i = 0; i < count; i++)
        y4[i] = b0 * x0[i] + b1 * x1[i] + b2 * x2[i] + b3 * x3[i] + b4 * x4[i] + TINY -
                a1 * y1[i] - a2 * y2[i] - a3 * y3[i] - a4 * y4[i];
}

static int step(fofb *self)
{
    controller *c = &self->control;
    double *newest = c->model[FOFB_MODEL_ORDER - 1];

    if (self->bpm.paused || (self->busy && c->past_inputs > FROM_OTHER_GAINS)) {
        coast(self, 0);
        coast(self, 1);
        c->clipped = 0;
    } else {
        if (!self->busy) /* or else the last drive serves again */
            find_drive(self);
        c->clipped = (uint32_t)(run_array(self, 0) + run_array(self, 1));
    }
    apply(self);
    run_g(self, &self->running->arrays[0]);
    run_g(self, &self->running->arrays[1]);
    for (size_t k = FOFB_MODEL_ORDER - 1; k > 0; k--)
        c->model[k] = c->model[k - 1];
    c->model[0] = newest;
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
