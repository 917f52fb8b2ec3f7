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

/* At the end of each sample. Readings that are all zero show no beam, and so no orbit. */
static int remember_orbit(fofb *self)
{
    history *h = &self->past;
    const int32_t any = copy_and_or(h->last, self->bpm_nm, self->bpms);

    if (!any) {
        h->count = h->wait = 0;
    } else if (h->wait-- == 0) {
        h->wait = self->rate_hz / SNAPSHOT_HZ;
        h->newest = h->newest < SNAPSHOTS - 1 ? h->newest + 1 : 0;
        h->count += h->count < SNAPSHOTS;
        copy_integers(h->snapshots[h->newest], self->bpm_nm, self->bpms);
    }
    return 0;
}
VECTORISED(fofb_remember_orbit, remember_orbit)

int32_t fofb_steady_nm(const fofb *self, uint32_t bpm)
{
    const history *h = &self->past;
    if (h->count < SNAPSHOTS)
        return self->bpm_nm[bpm];
    const int32_t a = h->snapshots[0][bpm], b = h->snapshots[1][bpm], c = h->snapshots[2][bpm];
    const int32_t low = a < b ? a : b, high = a < b ? b : a;
    return c < low ? low : c > high ? high : c;
}
