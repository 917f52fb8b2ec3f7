/* Finds a stale buffer: a stretch of readings that is played again and again.
 *
 * Such readings do not repeat from one sample to the next, and they keep their noise. But a noisy
 * BPM never gives the same 64 readings twice. So each BPM has a signature of its latest 64,
 *
 *     s = 2 s + MIXER reading    (modulo 2^64),
 *
 * which is compared with signatures that it had earlier. The BPMs renew those in turn, so some are
 * always young and others old, and a stale buffer on many BPMs shows within a few milliseconds.
 */
#include "fofb_vectors.h"

/* It is odd, and its bits have no pattern: 2^32 over the golden ratio. */
#define MIXER 0x9E3779B9u
/* The second set of earlier signatures is renewed this many times as often as the first. So a short
 * buffer soon shows even on a single BPM. */
#define QUICK_RENEWALS 8u

KERNEL void sign(uint64_t *restrict signature, const int32_t *restrict reading, size_t count)
{
    EACH(i, count, signature[i] = 2 * signature[i] + (uint32_t)(MIXER * (uint32_t)reading[i]));
}

/* Only a reading that has noise, and has just moved, counts. A masked one never moves, and one that
 * is frozen has a guard of its own. Returns whether it has marked any. */
KERNEL int32_t mark_stale(int32_t *restrict marks, const uint64_t *restrict signature,
                          const uint64_t *restrict slow, const uint64_t *restrict quick,
                          const float *restrict moved, const float *restrict noise, size_t count)
{
    int32_t any = 0;
    EACH(i, count, {
        const int32_t seen = (signature[i] == slow[i]) | (signature[i] == quick[i]);
        marks[i] = seen & (moved[i] != 0.0f) & (noise[i] > LEAST_NOISE_NM);
        any |= marks[i];
    });
    return any;
}

/* Renews the next BPM's earlier signature if that is due, so that each lasts for `samples`. */
static void renew(earlier_signatures *earlier, const uint64_t *signature, uint32_t bpms,
                  uint32_t samples)
{
    if ((earlier->credit += bpms) < samples)
        return;
    earlier->credit = earlier->credit < 2 * samples ? earlier->credit - samples : 0;
    earlier->next = earlier->next + 1 < bpms ? earlier->next + 1 : 0;
    earlier->of[earlier->next] = signature[earlier->next];
}

/* Judges this sample's readings, in every state. Returns 1, with the cause latched, to trip. */
static int judge_staleness(fofb *self)
{
    const gains *g = self->running;
    staleness *x = &self->stale;
    const uint32_t longest = (uint32_t)g->guard.stale;

    sign(x->signature, self->bpm.reading, lanes(g));
    const int found = mark_stale(self->bpm.bad, x->signature, x->slow.of, x->quick.of,
                                 self->bpm.moved, self->answer.usual_noise, lanes(g));
    renew(&x->slow, x->signature, g->ny, longest);
    renew(&x->quick, x->signature, g->ny, longest / QUICK_RENEWALS);
    x->recent -= x->recent > 0;
    if (!found)
        return 0;
    x->recent = longest; /* a buffer that is still being played shows again within that time */
    x->bpm = g->bpm[first_marked(self->bpm.bad, g->ny)];
    return has_feedback(self->state) && fofb_latch(self, FOFB_TRIP_STALE, x->bpm, 0.0);
}
VECTORISED(fofb_judge_staleness, judge_staleness)
