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
#include "fofb_lanes.h"

/* It is odd, and its bits have no pattern: 2^32 over the golden ratio. */
#define MIXER 0x9E3779B9u
/* The second set of earlier signatures is renewed this many times as often as the first. So a short
 * buffer soon shows even on a single BPM. */
#define QUICK_RENEWALS 8u

/* Adds each reading to its signature, and marks those that have been seen before. Only a reading
 * that has noise, and has just moved, counts. A masked one never moves, and one that is frozen has
 * a guard of its own. Returns whether it has marked any. */
PIPELINED(int32_t, mark_stale, int32_t *restrict marks, uint64_t *restrict signature,
          const uint64_t *restrict slow, const uint64_t *restrict quick,
          const int32_t *restrict reading, const float *restrict moved, const float *restrict noise,
          size_t count)
{
    int32_t any = 0;
    EACH(i, count, {
        signature[i] = 2 * signature[i] + (uint32_t)(MIXER * (uint32_t)reading[i]);
        const int32_t seen = (signature[i] == slow[i]) | (signature[i] == quick[i]);
        marks[i] = seen & (moved[i] != 0.0f) & (noise[i] > LEAST_NOISE_NM);
        any |= marks[i];
    });
    return any;
}

/* Renews the next BPM's earlier signature if that is due, so that each lasts for `samples`. Every
 * strip counts through all the BPMs, so the turns do not depend on how those are divided. */
static void renew(earlier_signatures *earlier, const signatures *x, uint32_t samples)
{
    if ((earlier->credit += x->all) < samples)
        return;
    earlier->credit = earlier->credit < 2 * samples ? earlier->credit - samples : 0;
    earlier->next = earlier->next + 1 < x->all ? earlier->next + 1 : 0;
    const uint32_t i = earlier->next - x->first;
    if (i < x->count)
        earlier->of[i] = x->latest[i];
}

/* Takes one sample's readings of a strip, and marks those that repeat a stretch of up to `longest`
 * samples ago. Returns whether it has marked any. */
static int follow(int32_t *marks, signatures *x, const int32_t *reading, const float *moved,
                  const float *noise, uint32_t longest)
{
    const int found = mark_stale(marks, x->latest, x->slow.of, x->quick.of, reading, moved, noise,
                                 whole_vectors(x->count));
    renew(&x->slow, x, longest);
    renew(&x->quick, x, longest / QUICK_RENEWALS);
    return found;
}
VECTORISED_WITH(fofb_mark_stale, follow,
                (int32_t *marks, signatures *x, const int32_t *reading, const float *moved,
                 const float *noise, uint32_t longest),
                (marks, x, reading, moved, noise, longest))

/* Whether this tick has shown a stale reading. If so, `bpm` is its BPM. */
static int find_stale(fofb *self, uint32_t *bpm)
{
    const gains *g = self->running;
    const sensors *s = &self->bpm;
    signatures *x = &self->stale.signs;

    if (self->lanes) {
        *bpm = self->lanes->stale.device;
        return self->lanes->stale.cause != 0;
    }
    x->count = x->all = g->ny;
    if (!fofb_mark_stale(s->bad, x, s->reading, s->moved, self->answer.noise.usual,
                         (uint32_t)g->guard.stale))
        return 0;
    *bpm = g->bpm[first_marked(s->bad, g->ny)];
    return 1;
}

/* Judges this tick's readings, in every state. Returns 1, with the cause latched, to trip. */
int fofb_judge_staleness(fofb *self)
{
    staleness *x = &self->stale;
    uint32_t bpm;

    x->recent = after_tick(self, x->recent);
    if (!find_stale(self, &bpm))
        return 0;
    /* A buffer that is still being played shows again within that time. */
    x->recent = self->running->guard.stale;
    x->bpm = bpm;
    return has_feedback(self->state) && fofb_latch(self, FOFB_TRIP_STALE, bpm, 0.0);
}
