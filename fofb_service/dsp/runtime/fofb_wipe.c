/* Mends a window that something has zeroed, as a core that starts late may.
 *
 * The runtime notices when it reads a zero that it cannot trust: a ticket, which a host never makes
 * 0, or a setpoint while the status area's seal is gone. The loop runs on from its private copies.
 * The wipe may still be under way, so for a while the runtime believes nothing in the window. Then
 * it writes its own words again. The banks and the slots are for the host to renew. */
#include "fofb_private.h"

/* It waits for a tenth of a second. A wipe passes a plane's own words in far less. */
#define WAITS_IN_A_SECOND 10u

/* The other plane's chip may have done this already. */
static void restore_header(const fofb *self)
{
    if (!self->window[FOFB_HEADER_MAGIC])
        fofb_write_header(self->window, self->header);
}

static void restore_masks(const fofb *self)
{
    for (size_t b = 0; b < self->bpms && self->status[FOFB_STATUS_MASKED]; b += 4)
        share_masks(self, b);
}

/* This takes the place of fofb_serve. The wait is long enough for every setpoint to be written. */
void fofb_mend_window(fofb *self)
{
    fofb_exchange(self);
    self->wiped_samples += self->block;
    if (self->wiped_samples < self->rate_hz / WAITS_IN_A_SECOND + self->correctors)
        return;
    self->wiped = 0;
    self->wiped_samples = 0;
    self->shared_status[FOFB_STATUS_SEAL] = FOFB_MAGIC;
    restore_masks(self);
    fofb_drop_requests(self);
    self->status[FOFB_STATUS_WIPES]++;
    fofb_publish(self);
    restore_header(self);
}
