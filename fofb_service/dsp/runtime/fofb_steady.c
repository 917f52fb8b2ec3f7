/* The orbit without its transients, for whatever starts the feedback from where the beam is.
 *
 * One sample may fall in an injection or a glitch. The median of three that lie far enough apart
 * has at most the tail of one. */
#include "fofb_vectors.h"

#define SNAPSHOT_HZ 80u /* in 12.5 ms, an injection's ringing has died away */

KERNEL int32_t copy_and_or(int32_t *restrict to, const int32_t *restrict from, size_t count)
{
    int32_t any = 0;
    for (size_t b = 0; b < count; b++)
        any |= to[b] = from[b];
    return any;
}

/* At the end of each tick. Readings that are all zero show no beam, and so no orbit. */
void fofb_remember_orbit(fofb *self)
{
    history *h = &self->past;

    if (self->load.read.area) /* the next tick may bring other BPMs */
        copy_integers(h->last, self->bpm_nm, self->bpms);
    if (h->count && h->wait) {
        h->wait = after_tick(self, h->wait);
        return;
    }
    h->wait = (int32_t)(self->rate_hz / SNAPSHOT_HZ);
    h->newest = h->newest < SNAPSHOTS - 1 ? h->newest + 1 : 0;
    const int32_t any = copy_and_or(h->snapshots[h->newest], self->bpm_nm, self->bpms);
    h->count = any ? h->count + (h->count < SNAPSHOTS) : 0;
}

KERNEL void find_medians(int32_t *restrict median, const int32_t *a, const int32_t *b,
                         const int32_t *c, const uint32_t *bpm, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        const int32_t x = a[bpm[i]], y = b[bpm[i]], z = c[bpm[i]];
        const int32_t low = x < y ? x : y, high = x < y ? y : x, capped = z < high ? z : high;
        median[i] = capped > low ? capped : low;
    }
}

/* What the BPMs in use have lately read, even if that was all zeros. */
void fofb_find_recent_orbit(const fofb *self, int32_t *nm)
{
    const gains *g = self->running;
    int32_t *const *snapshots = self->past.snapshots;
    find_medians(nm, snapshots[0], snapshots[1], snapshots[2], g->bpm, g->ny);
}

/* For the BPMs in use. A beam that has only just appeared is taken as it is. */
void fofb_find_steady_orbit(const fofb *self, int32_t *nm)
{
    if (self->past.count < SNAPSHOTS)
        gather(nm, self->bpm_nm, self->running->bpm, self->running->ny);
    else
        fofb_find_recent_orbit(self, nm);
}
