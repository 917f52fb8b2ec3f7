/* Each array's filter q and model g. docs/controller.md has the equations. */
#include "fofb_c6000.h"

/* Added in each recursion, so that none decays into subnormal numbers, which are slow. */
#define TINY 1e-25
/* Far below an output's last digit, and far above the rounding of a double. */
#define NEGLIGIBLE_AMPS 1e-9f

#if defined(_TMS320C6X) && !defined(WITH_ASSEMBLY)
KERNEL void add_doubles(double *restrict y, double weight, const double *restrict x, size_t count)
{
    EACH(i, count, y[i] += weight * x[i]);
}

KERNEL void add_floats(double *restrict y, double weight, const float *restrict x, size_t count)
{
    EACH(i, count, y[i] += weight * x[i]);
}
#endif

/* y = b[0] x[0] + b[1] x[1] + ... - a[0] past[0] - a[1] past[1] - ..., for `count` channels from
 * channel `at` on. Every filter is this. Its states are plain past inputs and outputs, whatever the
 * coefficients. */
static inline void run_filter(double *restrict y, size_t at, size_t count, const double *b,
                              const float *const *x, size_t inputs, const double *a,
                              double *const *past, size_t outputs)
{
#ifdef _TMS320C6X /* a term at a time, as only short loops pipeline */
    for (size_t i = at; i < at + count; i++)
        y[i] = TINY;
    for (size_t k = 0; k < inputs; k++)
        add_floats(y + at, b[k], x[k] + at, count);
    for (size_t k = 0; k < outputs; k++)
        add_doubles(y + at, -a[k], past[k] + at, count);
#else
    for (size_t i = at; i < at + count; i++) {
        double sum = TINY;
        for (size_t k = 0; k < inputs; k++)
            sum += b[k] * x[k][i];
        for (size_t k = 0; k < outputs; k++)
            sum -= a[k] * past[k][i];
        y[i] = sum;
    }
#endif
}

/* One of q's sections, into `fresh`. */
static void run_biquad(const controller *c, const array *f, const biquad *q, double *out1,
                       double *out2)
{
    const double b[] = {q->b0, q->b1, q->b2}, a[] = {q->a1, q->a2};
    const float *const x[] = {c->drive, c->in1, c->in2};
    double *const past[] = {out1, out2};
    run_filter(c->fresh, f->first, f->count, b, x, 3, a, past, 2);
}

/* Gives as much of `wanted` as keeps it and the base within the limit, even if it is a NaN.
 * `copy` gets the same. Returns 1 if any is clipped. */
KERNEL uint32_t give(double *restrict given, double *restrict copy, const double *restrict wanted,
                     const double *restrict base, double limit, size_t count)
{
    size_t all_fit = 1;
    EACH(i, count, {
        const double total = base[i] + wanted[i], size = double_magnitude(total);
        const size_t fits = size < limit;
        copy[i] = given[i] = with_sign(fits ? size : limit, total) - base[i];
        all_fit &= fits;
    });
    return !all_fit;
}

KERNEL void store_section(const double *restrict fresh, double *restrict out1,
                          double *restrict out2, double *restrict sum, size_t count)
{
    EACH(i, count, {
        out2[i] = out1[i];
        out1[i] = fresh[i];
        sum[i] += fresh[i];
    });
}

/* Runs an array's further sections, and adds their outputs to `resonant`. While the outputs wait
 * they get no input, and ring on, so that they keep in step with their lines. */
static void run_sections(const fofb *self, size_t a, int coasting)
{
    const array *f = self->running->arrays + a;
    const controller *c = &self->control;
    const size_t at = f->first;

    for (size_t k = 0; k < f->section_count; k++) {
        biquad section = f->sections[k];
        double *out1 = c->sections[a][k], *out2 = out1 + row_length(self);
        if (coasting)
            section.b0 = section.b1 = section.b2 = 0.0;
        run_biquad(c, f, &section, out1, out2);
        store_section(c->fresh + at, out1 + at, out2 + at, c->resonant + at, f->count);
    }
}

/* The share of the sections' output that fitted beside the main one's. */
KERNEL void find_shares(double *restrict share, const double *restrict main_out,
                        const double *restrict wanted, const double *restrict given, size_t count)
{
    EACH(i, count, {
        const float fitted = (float)(given[i] - main_out[i]);
        const float asked = (float)(wanted[i] - main_out[i]);
        share[i] = (magnitude(fitted) + NEGLIGIBLE_AMPS) / (magnitude(asked) + NEGLIGIBLE_AMPS);
    });
}

KERNEL void shrink(double *restrict out1, double *restrict out2, const double *restrict share,
                   size_t count)
{
    EACH(i, count, {
        out1[i] *= share[i];
        out2[i] *= share[i];
    });
}

static double output_limit(const fofb *self)
{
    return 1e-6 * self->running->head[FOFB_BANK_OUTPUT_LIMIT_UA];
}

/* Writes the main section's output over its oldest. The clipped output feeds the recursion, and
 * later the model: that is the anti-windup. The other sections get the room that is left.
 * Returns 1 if an output is clipped. */
static uint32_t run_q(fofb *self, size_t a)
{
    const array *f = self->running->arrays + a;
    const controller *c = &self->control;
    const size_t at = f->first, count = f->count;
    const double limit = output_limit(self), *base = c->base + at;
    double *main_out = c->out2 + at, *u = c->u + at, *wanted = c->resonant + at;
    double *fresh = c->fresh + at, *next = f->section_count ? wanted : u;

    run_biquad(c, f, &f->q, c->out1, c->out2);
    const uint32_t clipped = give(main_out, next, fresh, base, limit, count);
    run_sections(self, a, 0);
    if (!f->section_count || !give(u, fresh, wanted, base, limit, count))
        return clipped;
    /* Shrinking both of a section's states keeps its phase, and leaves it no more than it gave. */
    find_shares(fresh, main_out, wanted, u, count);
    for (size_t k = 0; k < f->section_count; k++)
        shrink(c->sections[a][k] + at, c->sections[a][k] + row_length(self) + at, fresh, count);
    return 1;
}

/* From `drive` to `u`. */
static int run_both_q(fofb *self)
{
    controller *c = &self->control;
    float *oldest_in = c->in2;
    double *newest_out = c->out2;

    c->clipped = run_q(self, 0) | run_q(self, 1);
    c->out2 = c->out1;
    c->out1 = newest_out;
    c->in2 = c->in1;
    c->in1 = c->drive;
    c->drive = oldest_in;
    return 0;
}
VECTORISED(fofb_run_q, run_both_q)

/* The outputs stay as they are, unless new gains have lowered their limit. */
static int coast(fofb *self)
{
    controller *c = &self->control;
    const size_t nu = self->running->nu;
    double *wanted = c->u;

    run_sections(self, 0, 1);
    run_sections(self, 1, 1);
    give(c->fresh, c->resonant, wanted, c->base, output_limit(self), nu);
    c->u = c->fresh;
    c->fresh = wanted;
    c->clipped = 0;
    return 0;
}
VECTORISED(fofb_coast, coast)

static const float *applied_before(const fofb *self, uint32_t samples)
{
    const controller *c = &self->control;
    const uint32_t row = c->now >= samples ? c->now - samples : c->now + HISTORY_ROWS - samples;
    return samples < c->age ? c->history + row * row_length(self) : c->at_rest;
}

/* Writes g's new outputs to the spare row. */
static void run_g(const fofb *self, const array *f)
{
    double *const *model = self->control.model, *spare = model[FOFB_MODEL_ORDER];
    const float *x[FOFB_MODEL_ORDER + 1] = {applied_before(self, f->delay)};

    if (f->first_order) {
        run_filter(spare, f->first, f->count, f->b, x, 1, f->a, model, 1);
        return;
    }
    for (uint32_t k = 1; k <= FOFB_MODEL_ORDER; k++)
        x[k] = applied_before(self, f->delay + k);
    run_filter(spare, f->first, f->count, f->b, x, FOFB_MODEL_ORDER + 1, f->a, model,
               FOFB_MODEL_ORDER);
}

static int run_both_g(fofb *self)
{
    double **model = self->control.model, *newest = model[FOFB_MODEL_ORDER];

    run_g(self, &self->running->arrays[0]);
    run_g(self, &self->running->arrays[1]);
    for (size_t k = FOFB_MODEL_ORDER; k > 0; k--)
        model[k] = model[k - 1];
    model[0] = newest;
    return 0;
}
VECTORISED(fofb_run_g, run_both_g)
