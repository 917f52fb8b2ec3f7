/* The control core's account of all the cores' timing, which it gives in the status. */
#include "fofb_lanes.h"

#define LARGEST_LOAD 1e6f /* times a sample; in thousandths it still fits a word */

void fofb_set_clock(fofb *self, fofb_clock *read, uint32_t ticks_per_sample)
{
    give_clock(&self->watch, read, ticks_per_sample);
}

void fofb_set_lane_clock(fofb_lane *lane, fofb_clock *read, uint32_t ticks_per_sample)
{
    give_clock(&lane->watch, read, ticks_per_sample);
}

void fofb_miss_frames(fofb *self, uint32_t frames)
{
    self->watch.overruns += frames;
}

/* The load is given once a second, and the overruns in the tick after they happen. */
void fofb_report_timing(fofb *self)
{
    uint32_t *status = self->status;

    if (self->watch.overruns) {
        status[FOFB_STATUS_OVERRUNS] += self->watch.overruns;
        self->shared_status[FOFB_STATUS_OVERRUNS] = status[FOFB_STATUS_OVERRUNS];
        self->watch.overruns = 0;
    }
    self->timed_samples += self->block;
    if (self->timed_samples < self->rate_hz)
        return;
    const float own = take_load(&self->watch), lanes = self->lane_load;
    const float most = own > lanes ? own : lanes, load = most < LARGEST_LOAD ? most : LARGEST_LOAD;
    const uint32_t thousandths = (uint32_t)(int32_t)(1000.0f * load + 0.5f);
    status[FOFB_STATUS_LOAD] = thousandths ? thousandths : load > 0.0f;
    self->shared_status[FOFB_STATUS_LOAD] = status[FOFB_STATUS_LOAD];
    self->timed_samples = 0;
    self->lane_load = 0.0f;
}
