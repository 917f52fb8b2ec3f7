/* The orbit feedback runtime: freestanding C99, one instance for each plane.
 *
 * Firmware starts its plane with fofb_start_plane, and then calls fofb_run for each sample. A plane
 * with two rates, or whose arrays have long or unequal delays, starts with fofb_start_planned.
 */
#ifndef FOFB_H
#define FOFB_H

#include <stddef.h>
#include <stdint.h>

#include "fofb_layout.h"

typedef struct fofb fofb;

typedef struct {
    uint32_t sizes[4]; /* the ring's BPM and corrector counts in x, then in y */
    uint32_t rate_hz;  /* this and `sizes` must be the same for both planes */
    uint32_t plane;    /* 0 for x, 1 for y */
    /* The most BPMs, and slow and fast correctors together, that gains may use; 0 for all. */
    uint32_t max_bpms, max_correctors;
} fofb_setup;

/* The window's length. `sizes` is as in fofb_setup. */
uint32_t fofb_window_words(const uint32_t sizes[4]);

/* The private memory that fofb_start_plane needs, in bytes. */
size_t fofb_plane_bytes(const fofb_setup *setup);

/* Start a plane with the loop open and no gains. It writes the window's header if need be, and
 * never the other plane's areas, so the planes may start and restart in any order. `memory` is
 * zeroed and aligned to 64 bytes. `boot` should differ from the last start's, so that the host
 * sees the restart. */
fofb *fofb_start_plane(void *memory, volatile uint32_t *window, const fofb_setup *setup,
                       uint32_t boot);

/* Run `samples` samples. Each takes a row of every BPM's position (nm) and gives a row of every
 * corrector's output (uA). The magnets must receive the outputs negated. */
void fofb_run(fofb *self, const int32_t *bpm_nm, int32_t *out_ua, uint32_t samples);

/* Say whether the magnets are cut off from the outputs, as while an enable line is low. Call it
 * before fofb_run, on the same core, in every sample or at each change. A loop that has currents
 * trips, and never holds them. Closing and excitations are refused for as long as it lasts. */
void fofb_inhibit(fofb *self, int on);

/* Give the slow feedback's current in every corrector (uA), which the trip on currents allows for.
 * They stand until the next call, or the host's next write. Call it between samples, on that core. */
void fofb_set_setpoints(fofb *self, const int32_t *ua);

/* What a plane needs beyond fofb_setup to have two rates, or long or unequal delays. */
typedef struct {
    /* The samples in a block, up to FOFB_MAX_DECIMATION. Gains must be designed for this number.
     * With 1 there are no lanes, and all the work is done in every sample. */
    uint32_t slow_decimation;
    uint32_t max_delay; /* the longest delay of either array's model, in samples */
    uint32_t lanes;     /* 1 to FOFB_MAX_LANES, among which the work of every sample is divided */
    /* The most correctors that gains may drive once a block, and in every sample. A single array is
     * driven in every sample. */
    uint32_t max_slow, max_fast;
} fofb_plan;

/* Each piece is zeroed and aligned to 64 bytes. Without lanes, only `control` is used. */
typedef struct {
    void *control;               /* for the control core alone */
    void *shared;                /* for all the cores */
    void *lanes[FOFB_MAX_LANES]; /* each for one lane's core and the control core */
} fofb_memory;

size_t fofb_control_bytes(const fofb_setup *setup, const fofb_plan *plan);
size_t fofb_shared_bytes(const fofb_setup *setup, const fofb_plan *plan);
size_t fofb_lane_bytes(const fofb_setup *setup, const fofb_plan *plan);

/* As fofb_start_plane. On one core, fofb_run then gives the lanes and the control core's work their
 * turns in each sample. */
fofb *fofb_start_planned(const fofb_memory *memory, volatile uint32_t *window,
                         const fofb_setup *setup, const fofb_plan *plan, uint32_t boot);

/* On several cores, these take the place of fofb_run. The control core starts the plane, and then
 * calls fofb_run_control over and over. It returns whether there was a block's work to do. That
 * core also calls fofb_inhibit, so that the host hears of an inhibit and closing is refused.
 *
 * Each lane's core calls fofb_join with its own memory until that gives the lane. The memory must
 * have been zeroed before the first call, as what an earlier start left looks like a lane. It then
 * calls fofb_run_lane for every sample, with the same rows as all the others. The lanes begin with
 * the same sample, and each finishes a sample before any begins the next. Each writes its own words
 * of `out_ua`, which therefore must not be cached. */
typedef struct fofb_lane fofb_lane;
int fofb_run_control(fofb *self);
fofb_lane *fofb_join(void *lane_memory);
void fofb_run_lane(fofb_lane *lane, const int32_t *bpm_nm, int32_t *out_ua, int inhibited);

/* Timing is optional. With a clock, the runtime times its own work in each call that runs it, and
 * the host gets the load and counts a sample whose work took longer than `ticks_per_sample`.
 * The clock counts up and wraps at 2^32, as TSCL does. The cores' clocks need not agree.
 *
 * The core that calls fofb_run or fofb_run_control gives its clock with fofb_set_clock. Each core
 * that calls fofb_run_lane gives its own with fofb_set_lane_clock. */
typedef uint32_t fofb_clock(void);
void fofb_set_clock(fofb *self, fofb_clock *read, uint32_t ticks_per_sample);
void fofb_set_lane_clock(fofb_lane *lane, fofb_clock *read, uint32_t ticks_per_sample);

/* Say that so many frames have gone by without a call of fofb_run. They count as overruns. */
void fofb_miss_frames(fofb *self, uint32_t frames);

/* Say the same of fofb_run_lane, on that lane's core and before its next sample. This is what keeps
 * the lanes in step, so it is not optional if one lane can miss a frame that another runs. Missing
 * a block's worth of frames at once trips the loop. */
void fofb_miss_lane_frames(fofb_lane *lane, uint32_t frames);

/* Another way to start: one chip formats the window, and each plane takes its sizes from there,
 * with fofb_memory_bytes of memory, which is room for every device of the ring. Formatting leaves
 * a window alone if its header is already right. A plane that starts before then waits, and
 * meanwhile fofb_run writes nothing, not even to `out_ua`.
 *
 * A plane also waits while the header is of a ring that needs more memory than this program has
 * asked fofb_memory_bytes about. So ask before fofb_start, or format first: a plane that has done
 * neither trusts whatever header earlier firmware left. fofb_start_plane has no such risk. */
void fofb_format_window(volatile uint32_t *window, const uint32_t sizes[4], uint32_t rate_hz);
size_t fofb_memory_bytes(uint32_t bpms, uint32_t correctors);
fofb *fofb_start(void *memory, volatile uint32_t *window, uint32_t plane, uint32_t boot);

/* Copy in whole aligned words, as memcpy need not. The host's driver uses this too. */
void fofb_copy_words(volatile uint32_t *to, const volatile uint32_t *from, size_t count);

#endif
