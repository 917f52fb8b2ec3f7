/* Each array's filter q and model g. docs/explanations/controller.md has the equations. */
#include "fofb_vectors.h"

/* Added in each recursion, so that none decays into subnormal numbers, which are slow. */
#define TINY 1e-25
/* Far below an output's last digit, and far above the rounding of a double. */
#define NEGLIGIBLE_AMPS 1e-9f

#ifdef _TMS320C6X /* only short loops pipeline, so a filter takes a few terms at a time */
PIPELINED(void, sum_three, double *restrict y, const float *restrict x0, const float *restrict x1,
          const float *restrict x2, double b0, double b1, double b2, size_t count)
{
    EACH(i, count, y[i] = TINY + b0 * x0[i] + b1 * x1[i] + b2 * x2[i]);
}

PIPELINED(void, add_two_floats, double *restrict y, const float *restrict x0,
          const float *restrict x1, double b0, double b1, size_t count)
{
    EACH(i, count, y[i] = y[i] + b0 * x0[i] + b1 * x1[i]);
}

PIPELINED(void, add_two_doubles, double *restrict y, const double *restrict x0,
          const double *restrict x1, double b0, double b1, size_t count)
{
    EACH(i, count, y[i] = y[i] + b0 * x0[i] + b1 * x1[i]);
}

PIPELINED(void, run_lag, double *restrict y, const float *restrict x, const double *restrict past,
          double b, double pole, size_t count)
{
    EACH(i, count, y[i] = TINY + b * x[i] + pole * past[i]);
}
#endif

/* y = b[0] x[0] + b[1] x[1] + ... - a[0] past[0] - a[1] past[1] - ..., for `count` channels from
 * channel `at` on. Every filter is this. Its states are plain past inputs and outputs, whatever the
 * coefficients. It has one of each, or else an odd number of inputs and an even one of outputs. */
static inline void run_filter(double *restrict y, size_t at, size_t count, const double *b,
                              const float *const *x, size_t inputs, const double *a,
                              double *const *past, size_t outputs)
{
#ifdef _TMS320C6X
    if (inputs == 1) {
        run_lag(y + at, x[0] + at, past[0] + at, b[0], -a[0], count);
        return;
    }
    sum_three(y + at, x[0] + at, x[1] + at, x[2] + at, b[0], b[1], b[2], count);
    for (size_t k = 3; k < inputs; k += 2)
        add_two_floats(y + at, x[k] + at, x[k + 1] + at, b[k], b[k + 1], count);
    for (size_t k = 0; k < outputs; k += 2)
        add_two_doubles(y + at, past[k] + at, past[k + 1] + at, -a[k], -a[k + 1], count);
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

/* Makes room for a new input, and returns its row. */
static float *advance(delay_line *line, size_t row_length)
{
    line->newest = line->newest + 1 < line->length ? line->newest + 1 : 0;
    line->age += line->age < line->length;
    return line->rows + line->newest * row_length;
}

static const float *input_before(const delay_line *line, size_t row_length, uint32_t steps)
{
    const uint32_t row = line->newest + (line->newest < steps ? line->length : 0) - steps;
    return steps < line->age ? line->rows + row * row_length : line->before;
}

PIPELINED(void, find_differences, float *restrict to, const float *restrict a,
          const float *restrict b, size_t count)
{
    EACH(i, count, to[i] = a[i] - b[i]);
}

/* q's main section with its late taps, into `fresh`. */
static void run_with_late_taps(controller *c, const array *f)
{
    const biquad *q = &f->q;
    const double *late = f->late, a[] = {q->a1, q->a2}, all = late[0] + late[1] + late[2];
    const double b[] = {q->b0, q->b1, q->b2, all, late[0], late[1], late[2]};
    const float *x[4 + FOFB_LATE_TAPS] = {c->drive, c->in1, c->in2, c->drive_offset};
    double *const past[] = {c->out1, c->out2};
    const size_t at = f->first;

    find_differences(advance(&c->drives, c->row_length) + at, c->drive + at, c->drive_offset + at,
                     f->count);
    for (uint32_t k = 0; k < FOFB_LATE_TAPS; k++)
        x[4 + k] = input_before(&c->drives, c->row_length, f->late_delay + k);
    run_filter(c->fresh, at, f->count, b, x, 4 + FOFB_LATE_TAPS, a, past, 2);
}

/* Gives as much of `wanted` as keeps it and the base within the limit, even if it is a NaN.
 * `copy` gets the same. Returns 1 if none is clipped. */
PIPELINED(uint32_t, fit_outputs, double *restrict given, double *restrict copy,
          const double *restrict wanted, const double *restrict base, double limit, size_t count)
{
    size_t all_fit = 1;
    EACH(i, count, {
        const double total = base[i] + wanted[i], size = double_magnitude(total);
        const size_t fits = size < limit;
        copy[i] = given[i] = with_sign(fits ? size : limit, total) - base[i];
        all_fit &= fits;
    });
    return (uint32_t)all_fit;
}

PIPELINED(void, store_section, const double *restrict fresh, double *restrict out1,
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
static void run_sections(const controller *c, size_t a, int coasting)
{
    const array *f = c->arrays + a;
    const size_t at = f->first;

    for (size_t k = 0; k < f->section_count; k++) {
        biquad section = f->sections[k];
        double *out1 = c->sections[a][k], *out2 = out1 + c->row_length;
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

PIPELINED(void, shrink, double *restrict out1, double *restrict out2, const double *restrict share,
          size_t count)
{
    EACH(i, count, {
        out1[i] *= share[i];
        out2[i] *= share[i];
    });
}

/* Writes the main section's output over its oldest. The clipped output feeds the recursion, and
 * later the model: that is the anti-windup. The other sections get the room that is left.
 * Returns 1 if an output is clipped. */
static uint32_t run_q(controller *c, size_t a)
{
    const array *f = c->arrays + a;
    const size_t at = f->first, count = f->count;
    const double limit = f->limit, *base = c->base + at;
    double *main_out = c->out2 + at, *u = c->u + at, *wanted = c->resonant + at;
    double *fresh = c->fresh + at, *next = f->section_count ? wanted : u;

    if (f->late_delay)
        run_with_late_taps(c, f);
    else
        run_biquad(c, f, &f->q, c->out1, c->out2);
    const uint32_t clipped = !fit_outputs(main_out, next, fresh, base, limit, count);
    run_sections(c, a, 0);
    if (!f->section_count || fit_outputs(u, fresh, wanted, base, limit, count))
        return clipped;
    /* Shrinking both of a section's states keeps its phase, and leaves it no more than it gave. */
    find_shares(fresh, main_out, wanted, u, count);
    for (size_t k = 0; k < f->section_count; k++)
        shrink(c->sections[a][k] + at, c->sections[a][k] + c->row_length + at, fresh, count);
    return 1;
}

PIPELINED(void, move_offsets, float *restrict offset, const float *restrict drive,
          const float *restrict in1, size_t count)
{
    EACH(i, count, offset[i] += drive[i] - in1[i]);
}

PIPELINED(void, move_past_inputs, const float *restrict drive, float *restrict in1,
          float *restrict in2, size_t count)
{
    EACH(i, count, {
        in2[i] = drive[i] + (in2[i] - in1[i]);
        in1[i] = drive[i];
    });
}

/* From `drive` to `u`. After new gains, or a start from rest, all of q's past inputs first move by
 * the change in the drive, so that q sees no step. */
static int run_every_q(controller *c)
{
    float *oldest_in = c->in2;
    double *newest_out = c->out2;

    if (c->past_inputs == FROM_OTHER_GAINS || c->past_inputs == FROM_REST) {
        if (c->drives.length)
            move_offsets(c->drive_offset, c->drive, c->in1, c->count);
        move_past_inputs(c->drive, c->in1, c->in2, c->count);
    }
    c->past_inputs = AS_THEY_ARE;
    c->clipped = 0;
    for (size_t a = 0; a < c->array_count; a++)
        c->clipped |= run_q(c, a);
    c->out2 = c->out1;
    c->out1 = newest_out;
    c->in2 = c->in1;
    c->in1 = c->drive;
    c->drive = oldest_in;
    return 0;
}
VECTORISED_FILTER(fofb_run_q, run_every_q)

/* The outputs stay as they are, unless new gains have lowered their limit. */
static int coast(controller *c)
{
    double *wanted = c->u;

    for (size_t a = 0; a < c->array_count; a++) {
        const size_t at = c->arrays[a].first;
        run_sections(c, a, 1);
        fit_outputs(c->fresh + at, c->resonant + at, wanted + at, c->base + at, c->arrays[a].limit,
                    c->arrays[a].count);
    }
    c->u = c->fresh;
    c->fresh = wanted;
    c->clipped = 0;
    return 0;
}
VECTORISED_FILTER(fofb_coast, coast)

/* Writes g's new outputs to the spare row. */
static void run_g(const controller *c, const array *f)
{
    double *const *model = c->model, *spare = model[FOFB_MODEL_ORDER];
    const float *x[FOFB_MODEL_ORDER + 1] = {input_before(&c->applied, c->row_length, f->delay)};

    if (f->first_order) {
        run_filter(spare, f->first, f->count, f->b, x, 1, f->a, model, 1);
        return;
    }
    for (uint32_t k = 1; k <= FOFB_MODEL_ORDER; k++)
        x[k] = input_before(&c->applied, c->row_length, f->delay + k);
    run_filter(spare, f->first, f->count, f->b, x, FOFB_MODEL_ORDER + 1, f->a, model,
               FOFB_MODEL_ORDER);
}

PIPELINED(void, scale, float *restrict applied, int32_t *restrict rounded, const double *restrict u,
          const double *restrict base, double level, size_t count)
{
    EACH(i, count, {
        applied[i] = (float)(level * u[i]);
        rounded[i] = nearest(1e6 * (base[i] + level * u[i]));
    });
}

/* From `u` to `rounded`, at this level of the ramp. The model is told what the magnets get. */
static int apply(controller *c, double level)
{
    double **model = c->model, *newest = model[FOFB_MODEL_ORDER];

    scale(advance(&c->applied, c->row_length), c->rounded, c->u, c->base, level, c->count);
    for (size_t a = 0; a < c->array_count; a++)
        run_g(c, c->arrays + a);
    for (size_t k = FOFB_MODEL_ORDER; k > 0; k--)
        model[k] = model[k - 1];
    model[0] = newest;
    return 0;
}
VECTORISED_WITH(fofb_apply, apply, (controller *c, double level), (c, level))

/* The place in the strip of the output that has the largest share of its array's limit. */
size_t fofb_fullest(const controller *c)
{
    size_t fullest = 0;
    double its_ua = 0.0, its_limit = 1.0;

    for (const array *f = c->arrays; f < c->arrays + c->array_count; f++) {
        size_t largest = 0;
        int32_t most = 0;
        for (size_t i = f->first, end = i + f->count; i < end; i++) {
            const int32_t ua = c->rounded[i] < 0 ? -c->rounded[i] : c->rounded[i];
            if (ua > most)
                most = ua, largest = i;
        }
        if (most * its_limit > its_ua * f->limit)
            fullest = largest, its_ua = most, its_limit = f->limit;
    }
    return fullest;
}
