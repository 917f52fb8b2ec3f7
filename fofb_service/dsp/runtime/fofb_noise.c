/* Follows each reading's noise, so that fofb_frozen.c can tell when a reading has lost it. With two
 * rates, each lane does this for its own strip of the BPMs. */
#include "fofb_vectors.h"

/* The recent noise is a mean over this many samples, each of which counts for at most NOISE_CAP
 * times the usual noise. For white noise it is 1.6 times the usual noise, so a reading has faded
 * when a quarter of its noise is left. */
#define RECENT_SAMPLES 32.0f
#define NOISE_CAP 4.0f
#define FADED 0.4f
/* The usual noise is a median. It moves by a share in each sample, which starts at FIRST_PACE and
 * slows until a fall by a factor of e takes NOISE_MEMORY_S. It counts as known below KNOWN_PACE,
 * which takes 830 samples. */
#define FIRST_PACE (1.0f / 8)
#define SLOWING 0.995f
#define KNOWN_PACE (1.0f / 512)
#define NOISE_MEMORY_S 10.0f

void fofb_prepare_listener(listener *l, uint32_t rate_hz)
{
    l->slowest_pace = 1.0f / (NOISE_MEMORY_S * (float)rate_hz + 1.0f);
}

/* Two moves make a reversal if their product is below `level`. */
PIPELINED(void, count_reversals, int32_t *restrict reversals, const float *restrict moved,
          float *restrict last_move, float level, size_t count)
{
    EACH(i, count, {
        reversals[i] += moved[i] * last_move[i] < level;
        last_move[i] = moved[i];
    });
}

/* Noise is measured by the change in a reading's move, which smooth motion leaves small. `size`
 * gets that change if it has turned since the last sample, as noise's mostly does, or else 0. */
PIPELINED(void, follow_recent_noise, float *restrict recent, float *restrict size,
          float *restrict last_change, float *restrict last_move, const float *restrict usual,
          const float *restrict moved, size_t count)
{
    EACH(i, count, {
        const float change = moved[i] - last_move[i], most = NOISE_CAP * usual[i];
        const float nm = magnitude(change), capped = nm < most ? nm : most;
        recent[i] += (capped + 1e-9f - recent[i]) * (1.0f / RECENT_SAMPLES);
        size[i] = nm * (float)(change * last_change[i] < 0.0f);
        last_change[i] = change;
        last_move[i] = moved[i];
    });
}

/* A median that has sunk to its floor knows nothing, and so learns quickly again. */
PIPELINED(void, follow_usual_noise, float *restrict usual, float *restrict pace,
          const float *restrict size, float slowest, size_t count)
{
    EACH(i, count, {
        const float next = usual[i] + usual[i] * float_with_sign(pace[i], size[i] - usual[i]);
        const float slower = slowest + SLOWING * (pace[i] - slowest);
        usual[i] = next > LEAST_NOISE_NM ? next : LEAST_NOISE_NM;
        pace[i] = next > LEAST_NOISE_NM ? slower : FIRST_PACE;
    });
}

/* Takes one sample's moves. Until the ring is known to have noise, it adds to `reversals`. */
static int hear(listener *l, const hearing *how, const float *moved, int32_t *reversals,
                float *scratch, size_t count)
{
    if (how->has_noise) {
        follow_recent_noise(l->recent, scratch, l->last_change, l->last_move, l->usual, moved,
                            count);
        if (!how->is_excited)
            follow_usual_noise(l->usual, l->pace, scratch, l->slowest_pace, count);
    } else if (!how->is_excited) {
        count_reversals(reversals, moved, l->last_move, -how->least_nm2, count);
    } else {
        copy_floats(l->last_move, moved, count);
    }
    return 0;
}
VECTORISED_WITH(fofb_hear, hear,
                (listener *l, const hearing *how, const float *moved, int32_t *reversals,
                 float *scratch, size_t count),
                (l, how, moved, reversals, scratch, count))

/* A reading answers for as long as it has its noise. Until its usual noise is known, the least that
 * counts as noise stands in for that, as the reading may have faded before it was first heard. */
KERNEL void mark_faded(int32_t *restrict marks, float *restrict unanswered,
                       const float *restrict recent, const float *restrict usual,
                       const float *restrict pace, float level, size_t count)
{
    EACH(i, count, {
        const float own = pace[i] < KNOWN_PACE ? usual[i] : LEAST_NOISE_NM;
        unanswered[i] *= (float)(recent[i] < own);
        marks[i] = (recent[i] < FADED * own) & (magnitude(unanswered[i]) > level);
    });
}

static int mark(int32_t *marks, float *unanswered, const listener *l, float level, size_t count)
{
    mark_faded(marks, unanswered, l->recent, l->usual, l->pace, level, count);
    return 0;
}
VECTORISED_WITH(fofb_mark_faded, mark,
                (int32_t *marks, float *unanswered, const listener *l, float level, size_t count),
                (marks, unanswered, l, level, count))
