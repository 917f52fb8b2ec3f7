/* Runs the runtime under the published firmware's main loop, in place of its GSVD controller.
 *
 * In each sample that loop calls GSVD_BPM_to_float and GSVD_ctr, and then GSVD_CM_to_int unless
 * the enable line is low. The runtime takes and gives whole frames of integers, so nothing passes
 * through the arrays of floats that those functions hand each other. */
#include "fofb_glue.h"

#include <string.h>
#ifdef SOC_C6678
#include <c6x.h>
#endif

#include "fofb.h"
#include "fofb_config.h"
#define GLUE_PLANE (!XDIR)
#include "fofb_glue_sizes.h"
#include "gsvd/GSVD_transfer.h"
#include "utils/watchdog.h"

#if GSVD_CONTROL != 1 || IMC_CONTROL != 0 || MPC_CONTROL != 0
#error "set GSVD_CONTROL to 1, and IMC_CONTROL and MPC_CONTROL to 0, in fofb_config.h"
#endif
#if TOT_NUM_BPM != GLUE_BPMS || TOT_NUM_CM != GLUE_CORRECTORS
#error "TOT_NUM_BPM and TOT_NUM_CM in fofb_config.h are not those of fofb_glue_sizes.h"
#endif

#define ALIGNMENT 64    /* of the runtime's memory */
#define LARGEST_UA 1e9f /* beyond any limit, and within an int32 */

extern volatile float sofb_setpoints_mA[]; /* main.c reads them while the enable line is low */

/* fofb_glue.cmd places the first two sections, which no start-up clears. The firmware's own linker
 * file puts the third in each core's L2. */
#ifdef SOC_C6678
#pragma DATA_SECTION(window, "fofb_window")
#pragma DATA_SECTION(responder_memory, "fofb_window")
#pragma DATA_SECTION(shared, "fofb_shared")
#pragma DATA_SECTION(local, ".gsvd_local")
#pragma DATA_SECTION(glue, ".gsvd_local")
#endif
static volatile uint32_t window[GLUE_WINDOW_WORDS];
static uint64_t responder_memory[GLUE_RESPONDER_BYTES / 8 + 1];
static char shared[GLUE_SHARED_BYTES + ALIGNMENT];
static char local[GLUE_CONTROL_BYTES + GLUE_LANE_BYTES + ALIGNMENT];
static struct {
    fofb *plane;
    fofb_ipbus *responder;
    const int32_t *bpm_nm;
    int32_t out_ua[GLUE_CORRECTORS], setpoints_ua[GLUE_CORRECTORS];
    int outputs_refused; /* the firmware's watchdog zeroed the last sample's */
} glue;

/* A setpoint that is no number counts as too large. */
static void pass_setpoints(void)
{
    for (size_t c = 0; c < GLUE_CORRECTORS; c++) {
        const float ua = 1e3f * sofb_setpoints_mA[c], capped = ua < LARGEST_UA ? ua : LARGEST_UA;
        const float kept = capped > -LARGEST_UA ? capped : -LARGEST_UA;
        glue.setpoints_ua[c] = (int32_t)(kept + (kept < 0.0f ? -0.5f : 0.5f));
    }
    fofb_set_setpoints(glue.plane, glue.setpoints_ua);
}

static char *cleared_and_aligned(char *memory, size_t bytes)
{
    memset(memory, 0, bytes);
    return memory + -(uintptr_t)memory % ALIGNMENT;
}

static uint32_t count_cycles(void)
{
    return TSCL;
}

/* The chip has a window of its own, with one plane in it. The count of cycles at the first frame
 * is the boot number, as nothing on the card outlasts a loss of power. */
static void start(void)
{
    static const fofb_setup setup = GLUE_SETUP;
    char *control = cleared_and_aligned(local, sizeof local);
    const fofb_memory memory = {
        control, cleared_and_aligned(shared, sizeof shared), {control + GLUE_CONTROL_BYTES}};

#ifdef GLUE_PLAN
    static const fofb_plan plan = GLUE_PLAN;
    glue.plane = fofb_start_planned(&memory, window, &setup, &plan, count_cycles());
#else
    glue.plane = fofb_start_plane(memory.control, window, &setup, count_cycles());
#endif
    fofb_set_clock(glue.plane, count_cycles, GLUE_CYCLES_PER_SAMPLE);
    pass_setpoints();
}

gsvd_float *GSVD_get_input(void)
{
    return NULL;
}

int GSVD_BPM_to_float(const LIBQDMA_ARR_TYPE *frame, gsvd_float *unused)
{
    (void)unused;
    glue.bpm_nm = (const int32_t *)frame;
    return 0;
}

/* By now the firmware's watchdog has judged this sample's orbit, and will zero its outputs. */
gsvd_float *GSVD_ctr(int disabled)
{
    if (!glue.plane)
        start();
    else if (disabled)
        pass_setpoints();
    fofb_inhibit(glue.plane, disabled || glue.outputs_refused || check_watchdog());
    glue.outputs_refused = 0;
    fofb_run(glue.plane, glue.bpm_nm, glue.out_ua, 1);
    return NULL;
}

/* The firmware's watchdog judges the outputs after this, and forgets its verdict before the next
 * sample. So it is asked here as well, about the same words. */
int GSVD_CM_to_int(const gsvd_float *unused, LIBQDMA_ARR_TYPE *frame)
{
    (void)unused;
    memcpy(frame, glue.out_ua, sizeof glue.out_ua);
    watch_setpoints(frame - READ_WRITE_OFFSET);
    glue.outputs_refused = check_watchdog();
    return 0;
}

#ifdef SOC_C6678
/* The runtime needs one core. */
void GSVD_ctr_worker(Uint32 core)
{
    for (volatile Uint32 idle = core;; idle++) {
    }
}
#endif

size_t fofb_glue_answer(const uint8_t *request, size_t bytes, const uint8_t **reply)
{
    if (!glue.responder)
        glue.responder = fofb_ipbus_start(responder_memory, window, GLUE_WINDOW_WORDS, 0);
    return fofb_ipbus_answer(glue.responder, request, bytes, reply);
}
