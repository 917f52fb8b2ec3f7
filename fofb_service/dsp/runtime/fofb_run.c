/* Runs a plane on one core, with one rate or two. */
#include "fofb_lanes.h"

static void run_at_one_rate(fofb *self, const int32_t *bpm_nm, int32_t *out_ua)
{
    self->bpm_nm = bpm_nm;
    self->out_ua = out_ua;
    fofb_begin_tick(self);
    if (self->steps)
        fofb_step(self);
    fofb_end_tick(self);
}

void fofb_run(fofb *self, const int32_t *bpm_nm, int32_t *out_ua, uint32_t samples)
{
    if (!self->command && !fofb_attach(self))
        return;
    for (size_t n = 0; n < samples; n++) {
        const uint32_t start = start_timing(&self->watch);
        if (self->lanes)
            fofb_take_turns(self, bpm_nm + n * self->bpms, out_ua + n * self->correctors);
        else
            run_at_one_rate(self, bpm_nm + n * self->bpms, out_ua + n * self->correctors);
        self->watch.overruns += stop_timing(&self->watch, start, 1);
    }
}

void fofb_inhibit(fofb *self, int on)
{
    self->news |= is_inhibited(self) != (on != 0);
    self->status[FOFB_STATUS_INHIBITED] = on != 0;
}
