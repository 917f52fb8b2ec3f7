/* The correctors' currents: their limits, their means, and what is left when the feedback stops. */
#include "fofb_private.h"

#define EXCHANGED 4u  /* setpoints read, and means written, in a sample */
#define BLOCK_HZ 40u  /* a block of samples lasts a fortieth of a second */
#define MEAN_HZ 4.0   /* the means have a time constant of a quarter of a second */

static int32_t nearest(double ua)
{
    return (int32_t)(ua + (ua < 0.0 ? -0.5 : 0.5));
}

static void copy(int32_t *restrict to, const int32_t *restrict from, size_t count)
{
    for (size_t c = 0; c < count; c++)
        to[c] = from[c];
}

/* A plane that is still waiting for its window has no correctors. */
void fofb_set_setpoints(fofb *self, const int32_t *ua)
{
    if (!self->command)
        return;
    copy(self->current.setpoints, ua, self->correctors);
    self->news |= !self->status[FOFB_STATUS_OWN_SETPOINTS];
    self->status[FOFB_STATUS_OWN_SETPOINTS] = 1;
}

static void share_setpoint(fofb *self, uint32_t c)
{
    if (self->status[FOFB_STATUS_OWN_SETPOINTS])
        self->setpoints[c] = (uint32_t)self->current.setpoints[c];
    else
        self->current.setpoints[c] = (int32_t)self->setpoints[c];
}

/* The window is slow to read, so the correctors take turns. */
void fofb_exchange(fofb *self)
{
    currents *i = &self->current;
    for (uint32_t n = 0; n < EXCHANGED && n < self->correctors; n++) {
        const uint32_t c = i->cursor;
        share_setpoint(self, c);
        self->means[c] = (uint32_t)nearest(i->mean[c]);
        i->cursor = c + 1 < self->correctors ? c + 1 : 0;
    }
}

/* The magnet carries the setpoint less the output. */
static double magnet_ua(const currents *i, size_t c)
{
    return (double)i->setpoints[c] - (double)i->now[c];
}

static int32_t is_overloaded(const gains *g, const currents *i, size_t c)
{
    const double ua = magnet_ua(i, c);
    return g->uses_corrector[c] & ((ua > -ua ? ua : -ua) >= g->limit[c]);
}

static int overloaded(fofb *self)
{
    int32_t any = 0;
    for (size_t c = 0, count = self->correctors; c < count; c++)
        any |= is_overloaded(self->running, &self->current, c);
    return any && self->running->head[FOFB_BANK_TRIP_SAMPLES];
}
VECTORISED(fofb_overloaded, overloaded)

/* The host may just have lowered the setpoint, so it is read afresh. Returns 1 to trip. */
int fofb_latch_overload(fofb *self)
{
    uint32_t c = 0;
    while (!is_overloaded(self->running, &self->current, c))
        c++;
    share_setpoint(self, c);
    return is_overloaded(self->running, &self->current, c) &&
           fofb_latch(self, FOFB_TRIP_CORRECTOR, c, magnet_ua(&self->current, c));
}

/* Takes off as much of a held current as keeps its magnet within the limit, and never adds any. */
void fofb_trim(fofb *self)
{
    currents *i = &self->current;
    for (size_t c = 0; c < self->correctors; c++) {
        if (!is_overloaded(self->running, i, c) || magnet_ua(i, c) * i->now[c] >= 0.0)
            continue;
        const double sign = i->now[c] > 0 ? 1.0 : -1.0;
        const double room = self->running->limit[c] - 1.0 + sign * i->setpoints[c];
        i->now[c] = room > 0.0 ? (int32_t)(sign * room) : 0;
    }
}

/* Makes the present currents the ones to fall back on. */
void fofb_mark_sound(fofb *self)
{
    currents *i = &self->current;
    copy(i->newer, i->now, self->correctors);
    copy(i->older, i->now, self->correctors);
    i->suspect = 1; /* the block under way began before this */
    i->doubted = 0;
}

/* Goes back to the currents from before a fault. The fault may have begun unseen in the newer
 * block, so the older one serves. Returns whether there are any. */
int fofb_roll_back(fofb *self)
{
    currents *i = &self->current;
    int32_t any = 0;
    copy(i->now, i->older, self->correctors);
    for (size_t c = 0, count = self->correctors; c < count; c++)
        any |= i->now[c];
    return any != 0;
}

void fofb_begin_fade(fofb *self)
{
    copy(self->current.fade_from, self->current.now, self->correctors);
    self->current.fade_scale = self->level > 0.0 ? 1.0 / self->level : 0.0;
}

/* While the loop opens there is no feedback: the last outputs follow the ramp down. */
void fofb_fade(fofb *self)
{
    currents *i = &self->current;
    const double share = self->level * i->fade_scale;
    for (size_t c = 0, count = self->correctors; c < count; c++)
        i->now[c] = nearest(share * i->fade_from[c]);
}

void fofb_zero(fofb *self)
{
    currents *i = &self->current;
    for (size_t c = 0, count = self->correctors; c < count; c++) {
        i->now[c] = 0;
        i->sum[c] = i->mean[c] = 0.0;
    }
}

/* A block that showed a fault is not one to fall back on. But doubt that outlasts every guard's
 * patience is no fault, and currents from long ago would move the beam. */
static int is_sound(fofb *self)
{
    currents *i = &self->current;
    const guards *guard = &self->running->guard;
    const uint32_t patience = 2u * (uint32_t)(guard->saturation + guard->oscillation);

    i->doubted = i->suspect ? i->doubted + i->summed : 0;
    if (i->doubted > patience && i->doubted - patience > self->rate_hz)
        i->doubted = 0;
    i->suspect = 0;
    return i->doubted == 0;
}

static void end_block(fofb *self)
{
    currents *i = &self->current;
    const size_t count = self->correctors;
    const double each = 1.0 / i->summed, weight = i->summed / (i->summed + self->rate_hz / MEAN_HZ);
    double *restrict sum = i->sum, *restrict mean = i->mean;

    if (self->running && is_sound(self)) {
        int32_t *restrict newest = i->older;
        i->older = i->newer;
        i->newer = newest;
        for (size_t c = 0; c < count; c++)
            newest[c] = nearest(each * sum[c]);
    }
    for (size_t c = 0; c < count; c++) {
        mean[c] += weight * (each * sum[c] + 1e-9 - mean[c]); /* never subnormal */
        sum[c] = 0.0;
    }
    i->summed = 0;
}

static int output(fofb *self)
{
    currents *i = &self->current;
    const int32_t *restrict now = i->now;
    int32_t *restrict out = self->out_ua;
    double *restrict sum = i->sum;
    /* A block must outlast the time that a frozen BPM takes to show. */
    const uint32_t least = self->running ? (uint32_t)self->running->guard.frozen : 0;

    for (size_t c = 0, count = self->correctors; c < count; c++) {
        out[c] = now[c];
        sum[c] += now[c];
    }
    if (++i->summed >= self->rate_hz / BLOCK_HZ && i->summed > least)
        end_block(self);
    return 0;
}
VECTORISED(fofb_output, output)
