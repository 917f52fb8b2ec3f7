/* Sets the controller's states so that a start, or a change of gains, does not move the beam. */
#include "fofb_vectors.h"

/* A section keeps its state under new gains if the square of its frequency moves less than this. */
#define SAME_LINE 0.05

static double model_at_dc(const array *f)
{
    double b = f->b[0], a = 1.0;
    for (size_t k = 0; k < FOFB_MODEL_ORDER; k++) {
        b += f->b[k + 1];
        a += f->a[k];
    }
    return b / a;
}

static void clear_section(const controller *c, const array *f, double *section)
{
    double *out1 = section + f->first, *out2 = out1 + c->row_length;
    for (size_t i = 0, count = f->count; i < count; i++)
        out1[i] = out2[i] = 0.0;
}

KERNEL void find_bases(double *restrict base, const int32_t *restrict ua, double amps_per_ua,
                       size_t count)
{
    EACH(i, count, base[i] = amps_per_ua * ua[i]);
}

/* The outputs at rest, and what the feedback must give for them at this level of the ramp. */
KERNEL void find_rest(float *restrict at_rest, double *restrict u, const int32_t *restrict ua,
                      const double *restrict base, double per_level, size_t count)
{
    const double most = 1e-6 * LARGEST_LIMIT;
    for (size_t i = 0; i < count; i++) {
        const double amps = 1e-6 * ua[i] - base[i];
        at_rest[i] = (float)amps;
        u[i] = clip(amps * per_level, -most - base[i], most - base[i]);
    }
}

KERNEL void rest_q(double *restrict out1, double *restrict out2, float *restrict in1,
                   float *restrict in2, const double *restrict u, size_t count)
{
    EACH(i, count, {
        out1[i] = out2[i] = u[i];
        in1[i] = in2[i] = 0.0f;
    });
}

KERNEL void rest_g(double *restrict model, const float *restrict at_rest, double dc, size_t count)
{
    EACH(i, count, model[i] = dc * at_rest[i]);
}

/* The first `count` of the currents in `rounded` become a base that the feedback works around.
 *
 * The slow array's do so after a change of devices. If the model knew of them, the new gains would
 * drain the part that they cannot see, and the orbit at a BPM that has left would go with it. The
 * fast array hands its currents to the slow one as usual. */
void fofb_take_base(controller *c, size_t count)
{
    find_bases(c->base, c->rounded, 1e-6, count);
    find_bases(c->base + count, c->rounded + count, 0.0, c->count - count);
}

/* The late taps find that the drive has always been what it was last. */
static void rest_late_taps(controller *c)
{
    c->drives.age = 0;
    if (c->drives.length)
        copy_floats(c->drive_offset, c->in1, c->count);
}

/* Puts the filters in the state that the currents in `rounded` would have left, had they always
 * flowed. */
void fofb_rest_filters(controller *c, double level, int from_open)
{
    float *at_rest = c->applied.before;

    find_rest(at_rest, c->u, c->rounded, c->base, level > 0.0 ? 1.0 / level : 1.0, c->count);
    rest_q(c->out1, c->out2, c->in1, c->in2, c->u, c->count);
    rest_late_taps(c);
    for (size_t a = 0; a < c->array_count; a++) {
        const array *f = c->arrays + a;
        const double dc = model_at_dc(f);
        for (size_t k = 0; k < FOFB_MODEL_ORDER; k++)
            rest_g(c->model[k] + f->first, at_rest + f->first, dc, f->count);
        for (size_t k = 0; k < f->section_count; k++)
            clear_section(c, f, c->sections[a][k]);
    }
    c->applied.age = c->clipped = 0;
    c->past_inputs = from_open ? FROM_ZERO : FROM_REST;
}

/* 1 + a1 + a2 is about the square of a resonance's angle in one sample. */
static int same_line(const biquad *old, const biquad *new)
{
    const double before = 1.0 + old->a1 + old->a2, change = 1.0 + new->a1 + new->a2 - before;
    return change < SAME_LINE * before && -change < SAME_LINE * before;
}

/* A section that stays keeps its state, wherever it now comes in the list. One that goes leaves
 * its output with the main section, where it dies away. One that comes starts from nothing. */
static void change_sections(controller *c, size_t a, const array *old)
{
    const array *f = c->arrays + a;
    double *spare[FOFB_MAX_SECTIONS], *kept[FOFB_MAX_SECTIONS] = {NULL};
    size_t spares = 0;

    for (size_t j = 0; j < FOFB_MAX_SECTIONS; j++) {
        double *section = c->sections[a][j];
        size_t k = j < old->section_count ? 0 : f->section_count;
        while (k < f->section_count && (kept[k] || !same_line(old->sections + j, f->sections + k)))
            k++;
        if (k < f->section_count) {
            kept[k] = section;
            continue;
        }
        spare[spares++] = section;
        if (j < old->section_count) {
            double *restrict out1 = c->out1, *restrict out2 = c->out2;
            for (size_t i = f->first, end = i + f->count; i < end; i++) {
                out1[i] += section[i];
                out2[i] += section[i];
            }
        }
    }
    for (size_t k = 0; k < FOFB_MAX_SECTIONS; k++) {
        c->sections[a][k] = kept[k] ? kept[k] : spare[--spares];
        if (!kept[k] && k < f->section_count)
            clear_section(c, f, c->sections[a][k]);
    }
}

/* For a swap that keeps the devices. The next step then sees to q's past inputs. */
void fofb_change_filters(controller *c, const array *previous, int same_gains)
{
    for (size_t a = 0; a < c->array_count; a++) {
        if (c->arrays[a].section_count || previous[a].section_count)
            change_sections(c, a, previous + a);
        if (c->arrays[a].late_delay && !previous[a].late_delay)
            rest_late_taps(c);
    }
    if (!same_gains && c->past_inputs == AS_THEY_ARE)
        c->past_inputs = FROM_OTHER_GAINS;
}
