/* Finds the BPMs whose readings have stopped answering the beam.
 *
 * A reading is silent in a sample if any of these holds, whatever the loop's state, and whatever
 * the other guards are doing:
 *
 *   - It repeats, and the ring has been seen to have noise of its own.
 *   - It repeats, though the loop has corrected the beam there since it last changed. This serves a
 *     ring without noise, whose healthy readings repeat when the outputs are at rest.
 *   - It has lost most of its noise, and the loop has since corrected the beam there a long way.
 *   - The ring is dark: its readings were on a reference that is not zero, and all have fallen
 *     towards zero.
 *
 * A silent reading soon stops steering, and after the bank's time its BPM is frozen.
 *
 * The correction is the model's output, P g u. That is what the currents do to the beam in the
 * strong modes, and more than they do in the modes that mu slows.
 */
#include "fofb_lanes.h"

/* White noise reverses a reading's direction in two samples of three, and smooth motion below a
 * quarter of the sample rate in less than half. The ring has noise once more than an eighth of its
 * BPMs have done so in more than half of each of some windows running. Together those last longer
 * than an injection rings. */
#define WINDOW_HZ 80u
#define LEAST_WINDOW_SAMPLES 100u
#define NOISY_WINDOWS 5u
#define NOISY_SHARE_DIVISOR 8u

/* The corrections that a reading must answer, as shares of the trip level. */
#define UNANSWERED_REPEAT (1.0f / 32)
#define UNANSWERED_FADE (1.0f / 4)
/* The first must also be this many times what rounding does, so that the outputs really change. */
#define LEAST_ROUNDINGS 32.0f

/* The ring is lit while its largest reading is over LIT_RATIO times its largest error, and over
 * LEAST_LIGHT of the trip level. It is dark once that reading has fallen by DARK_RATIO. */
#define LIT_RATIO 4.0f
#define LEAST_LIGHT (1.0f / 16)
#define DARK_RATIO 3.0f
/* A move of the reference may lower the largest reading by up to this many times its size. */
#define DIMMING 2.0f

/* For a load with other devices. A usual noise of 0 is learnt afresh from the next sample. */
void fofb_forget_answers(fofb *self)
{
    answers *a = &self->answer;
    const size_t count = whole_vectors(self->max_bpms);

    fill_floats(a->noise.usual, 0.0f, count);
    fill_floats(a->unanswered, 0.0f, count);
    fill_integers(a->silent, 0, count);
    a->longest = a->dark = 0;
    a->light_nm = 0.0f;
}

KERNEL void add_changes(float *restrict sum, float *restrict before_mm,
                        const float *restrict now_mm, const float *restrict live, float nm_per_mm,
                        size_t count)
{
    EACH(i, count, {
        sum[i] = live[i] * (sum[i] + nm_per_mm * (now_mm[i] - before_mm[i]));
        before_mm[i] = now_mm[i];
    });
}

/* The step gives the correction at each BPM. `continuous` says whether the last call's is
 * comparable, which it is not after a start, a pause or new gains. */
static int expect(fofb *self, const float *correction_mm, int continuous)
{
    answers *a = &self->answer;
    add_changes(a->unanswered, a->correction_mm, correction_mm, self->bpm.live,
                continuous ? 1e6f : 0.0f, self->running->ny);
    return 0;
}
VECTORISED_WITH(fofb_expect, expect, (fofb *self, const float *correction_mm, int continuous),
                (self, correction_mm, continuous))

/* The share of a step in an output that can reach the beam in one sample, by the model. */
static float quickest_response(const gains *g)
{
    double most = 0.0;
    for (const array *f = g->arrays; f < g->arrays + 2 && f->count; f++) {
        double sum = 0.0;
        for (size_t k = 0; k <= FOFB_MODEL_ORDER; k++)
            sum += double_magnitude(f->b[k]);
        most = sum > most ? sum : most;
    }
    return most < 1.0 ? (float)most : 1.0f;
}

/* The rounding of outputs that move may look like noise, so reversals must be larger than that. */
hearing fofb_how_to_hear(const fofb *self)
{
    const gains *g = self->running;
    hearing how = {self->answer.noisy_windows >= NOISY_WINDOWS, is_exciting(self), 0.0f};

    if (!how.has_noise) {
        const int at_rest = !has_feedback(self->state) && !is_fading(self->state);
        const float response = at_rest ? 0.0f : quickest_response(g);
        how.least_nm2 = LEAST_NOISE_NM * LEAST_NOISE_NM + response * response * g->rounding_nm2;
    }
    return how;
}

static void look_for_noise(fofb *self)
{
    const gains *g = self->running;
    answers *a = &self->answer;
    const size_t count = padded_bpms(g);

    a->window_samples += self->block;
    if (a->window_samples < LEAST_WINDOW_SAMPLES || a->window_samples < self->rate_hz / WINDOW_HZ)
        return;
    const uint32_t noisy =
        mark_above(self->bpm.bad, a->reversals, (int32_t)a->window_samples / 2, count);
    a->noisy_windows = noisy > g->ny / NOISY_SHARE_DIVISOR ? a->noisy_windows + 1 : 0;
    a->window_samples = 0;
    fill_integers(a->reversals, 0, count);
}

KERNEL void add_reversals(int32_t *restrict sum, const int32_t *restrict by_ring,
                          const uint32_t *restrict bpm, const float *restrict live, size_t count)
{
    EACH(i, count, sum[i] += by_ring[bpm[i]] & -(live[i] > 0.0f));
}

/* Takes over what the lanes have heard in a block. */
static void gather_noise(fofb *self, int has_noise)
{
    const gains *g = self->running;
    const statistics *block = &self->lanes->bpm;
    answers *a = &self->answer;

    if (!has_noise) {
        add_reversals(a->reversals, block->whole[REVERSALS], g->bpm, self->bpm.live, g->ny);
        return;
    }
    gather_floats(a->noise.recent, block->real[RECENT_NOISE], g->bpm, g->ny);
    gather_floats(a->noise.usual, block->real[USUAL_NOISE], g->bpm, g->ny);
    gather_floats(a->noise.pace, block->real[NOISE_PACE], g->bpm, g->ny);
}

KERNEL void mark_repeats(int32_t *restrict marks, const float *restrict moved, size_t count)
{
    EACH(i, count, marks[i] |= moved[i] == 0.0f);
}

static void mark_silent_in_noise(fofb *self, int32_t *marks)
{
    answers *a = &self->answer;
    const float trip_nm = (float)self->running->head[FOFB_BANK_TRIP_NM];
    const size_t count = padded_bpms(self->running);

    fofb_mark_faded(marks, a->unanswered, &a->noise, UNANSWERED_FADE * trip_nm, count);
    mark_repeats(marks, self->bpm.moved, count);
}

/* A reading answers by changing. Until it does, a correction that was once beyond the level counts,
 * even if it has since come back. */
KERNEL void mark_unanswered(int32_t *restrict marks, float *restrict unanswered,
                            const float *restrict moved, float level_nm2, size_t count)
{
    EACH(i, count, {
        const float nm = unanswered[i] * (float)(moved[i] == 0.0f);
        marks[i] = nm * nm > level_nm2;
        unanswered[i] = marks[i] ? (float)LARGEST_LIMIT : nm;
    });
}

/* Without feedback nothing can show that such a reading has recovered, so it starts afresh. */
static void mark_silent_without_noise(fofb *self, int32_t *marks)
{
    const gains *g = self->running;
    answers *a = &self->answer;
    const float level = UNANSWERED_REPEAT * (float)g->head[FOFB_BANK_TRIP_NM];
    const float level_nm2 = level * level + LEAST_ROUNDINGS * LEAST_ROUNDINGS * g->rounding_nm2;

    if (!has_feedback(self->state))
        fill_floats(a->unanswered, 0.0f, padded_bpms(g));
    mark_unanswered(marks, a->unanswered, self->bpm.moved, level_nm2, padded_bpms(g));
}

/* Of the BPMs that are not masked. The bits of floats that are not negative rise with them. */
KERNEL float largest_reading(const int32_t *reading, const float *live, size_t count)
{
    int32_t most = 0;
    EACH(i, count, {
        const int32_t bits = as_bits(live[i] * magnitude((float)reading[i]));
        most = bits > most ? bits : most;
    });
    return as_float((uint32_t)most);
}

/* The target has moved, and the reference has `pending_nm` to go. */
void fofb_allow_dimming(fofb *self, float pending_nm)
{
    self->answer.light_nm -= DIMMING * pending_nm;
}

/* Held currents keep the orbit, so a ring that has gone dark stays so until its readings return. */
static int is_dark(fofb *self)
{
    const gains *g = self->running;
    const sensors *s = &self->bpm;
    answers *a = &self->answer;
    const float largest = largest_reading(s->reading, s->live, padded_bpms(g));
    const float least = LEAST_LIGHT * (float)g->head[FOFB_BANK_TRIP_NM];

    if (!has_feedback(self->state) && !(a->dark && is_held(self->state)))
        a->light_nm = 0.0f;
    else if (largest > least && !count_beyond(s->orbit, padded_bpms(g), largest / LIT_RATIO))
        a->light_nm = largest - DIMMING * (float)s->share * s->largest_offset;
    return a->light_nm > least && DARK_RATIO * largest < a->light_nm;
}

/* Returns the longest count. None grows past `most`. */
KERNEL int32_t count_silence(int32_t *restrict silent, const int32_t *restrict marks,
                             const float *restrict live, int32_t all, int32_t samples, int32_t most,
                             size_t count)
{
    int32_t longest = 0;
    EACH(i, count, {
        const int32_t more = silent[i] + samples < most ? silent[i] + samples : most;
        silent[i] = more & -((marks[i] | all) & (live[i] > 0.0f));
        longest = silent[i] > longest ? silent[i] : longest;
    });
    return longest;
}

/* Judges this tick's readings, after their moves and the orbit have been found. */
static int listen(fofb *self)
{
    const gains *g = self->running;
    sensors *s = &self->bpm;
    answers *a = &self->answer;
    const hearing how = fofb_how_to_hear(self);

    if (self->lanes)
        gather_noise(self, how.has_noise);
    else /* the error is free until the step works it out afresh */
        fofb_hear(&a->noise, &how, s->moved, a->reversals, self->product.error, padded_bpms(g));
    if (!how.has_noise) {
        look_for_noise(self);
        mark_silent_without_noise(self, s->bad);
    } else {
        mark_silent_in_noise(self, s->bad);
    }
    a->dark = is_dark(self);
    a->longest = count_silence(a->silent, s->bad, s->live, a->dark, (int32_t)self->block,
                               g->guard.frozen + 1, padded_bpms(g));
    self->current.suspect |= a->longest >= STEERING_SAMPLES;
    return 0;
}
VECTORISED(fofb_listen, listen)

/* Marks the BPMs that are frozen as bad, and returns how many there are. */
uint32_t fofb_mark_frozen(fofb *self)
{
    const gains *g = self->running;
    if (!watches_for_freezes(g) || self->answer.longest <= g->guard.frozen)
        return 0;
    return mark_above(self->bpm.bad, self->answer.silent, g->guard.frozen, padded_bpms(g));
}

KERNEL void clear_silent(float *restrict orbit, const int32_t *restrict silent, size_t count)
{
    EACH(i, count, orbit[i] *= (float)(silent[i] < STEERING_SAMPLES));
}

/* A silent BPM must not steer. This sets its element of `nm`, which is in use, to zero. */
void fofb_ignore_silent(const fofb *self, float *nm)
{
    if (watches_for_freezes(self->running) && self->answer.longest >= STEERING_SAMPLES)
        clear_silent(nm, self->answer.silent, padded_bpms(self->running));
}
