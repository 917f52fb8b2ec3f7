/* Starts one plane on its cores, and takes each frame from the firmware to them.
 *
 * Memory that two cores use is not cleared by any start-up, so it may hold what an earlier run
 * left. No core trusts it before a roll call: the caller posts a number that no answer has, and
 * waits until every lane has answered with it. There are two roll calls.
 *
 *  1. The control core's. A lane answers once it has cleared its memory, which the control core
 *     then sets up.
 *  2. That of the core that gives the frames. A lane answers once it has been set up, so all the
 *     lanes begin with the same frame. The frames are numbered on from this call.
 */
#include "fofb_glue.h"

#include "fofb_lanes.h"
#include "fofb_port.h"

/* The runtime takes the last cores, as an RTOS and its network usually have the first. */
#define CONTROL_CORE 7
#define FIRST_LANE_CORE (CONTROL_CORE - GLUE_LANES)

#if GLUE_CORES == 1
#define LOCAL_BYTES (GLUE_CONTROL_BYTES + GLUE_LANE_BYTES)
#else
#define LOCAL_BYTES (GLUE_CONTROL_BYTES > GLUE_LANE_BYTES ? GLUE_CONTROL_BYTES : GLUE_LANE_BYTES)
#endif

typedef struct {
    posting call, answers[GLUE_LANES];
} roll;

/* A frame with no readings is the roll call. */
typedef struct {
    const int32_t *bpm_nm;
    int32_t *out_ua;
    int inhibited;
} frame;

#ifdef __TI_COMPILER_VERSION__
#define IN_SECTION(name)
#pragma DATA_SECTION(window, "fofb_window")
#pragma DATA_SECTION(shared, "fofb_shared")
#pragma DATA_SECTION(local, "fofb_local")
#pragma DATA_SECTION(own, "fofb_private")
#pragma DATA_ALIGN(shared, 64)
#pragma DATA_ALIGN(local, 64)
#else
#define IN_SECTION(name) __attribute__((section(name), aligned(CACHE_LINE)))
#endif
static volatile uint32_t window[GLUE_WINDOW_WORDS] IN_SECTION("fofb_window");
static struct {
    roll starts, frames;
    union {
        volatile frame frame;
        char line[CACHE_LINE];
    } newest;
    char memory[GLUE_SHARED_BYTES + CACHE_LINE]; /* which is never empty */
} shared IN_SECTION("fofb_shared");
static char local[LOCAL_BYTES] IN_SECTION("fofb_local");
static struct {
    enum { UNCALLED, CALLED, RUNNING } lanes; /* as the core that gives the frames knows them */
    uint32_t number;                          /* of its last frame */
    fofb_ipbus *responder;
    uint64_t responder_memory[GLUE_RESPONDER_BYTES / 8 + 1];
} own IN_SECTION("fofb_private");

static uint32_t count_answers(const roll *r, uint32_t number)
{
    uint32_t count = 0;

    FOFB_INVALIDATE(r->answers, sizeof r->answers);
    for (uint32_t i = 0; i < GLUE_LANES; i++)
        count += FOFB_LOAD(&r->answers[i].value) == number;
    return count;
}

static uint32_t call_roll(roll *r)
{
    uint32_t number = peek(&r->call) + 1;

    while (count_answers(r, number))
        number++;
    post(&r->call, number);
    return number;
}

static void write_frame(const int32_t *bpm_nm, int32_t *out_ua, int inhibited)
{
    FOFB_STORE(&shared.newest.frame.bpm_nm, bpm_nm);
    FOFB_STORE(&shared.newest.frame.out_ua, out_ua);
    FOFB_STORE(&shared.newest.frame.inhibited, inhibited);
    FOFB_WRITE_BACK(&shared.newest, sizeof shared.newest);
}

static frame read_frame(void)
{
    frame f;

    FOFB_INVALIDATE(&shared.newest, sizeof shared.newest);
    f.bpm_nm = FOFB_LOAD(&shared.newest.frame.bpm_nm);
    f.out_ua = FOFB_LOAD(&shared.newest.frame.out_ua);
    f.inhibited = FOFB_LOAD(&shared.newest.frame.inhibited);
    return f;
}

void fofb_glue_give_frame(const int32_t *bpm_nm, int32_t *out_ua, int inhibited)
{
    if (own.lanes == UNCALLED) {
        write_frame(NULL, NULL, inhibited);
        own.number = call_roll(&shared.frames);
        own.lanes = CALLED;
    } else if (own.lanes == RUNNING || count_answers(&shared.frames, own.number) == GLUE_LANES) {
        write_frame(bpm_nm, out_ua, inhibited);
        post(&shared.frames.call, ++own.number);
        own.lanes = RUNNING;
    }
}

int fofb_glue_frame_is_done(void)
{
    return own.lanes == RUNNING && count_answers(&shared.frames, own.number) == GLUE_LANES;
}

/* Returns the number of the roll call that comes before the first frame. */
static uint32_t await_roll_call(void)
{
    for (;;) {
        const uint32_t number = peek(&shared.frames.call);
        if (!read_frame().bpm_nm)
            return number;
    }
}

/* Answers for `*number`, and waits for the next frame. Returns how many went by in between. */
static uint32_t await_frame(uint32_t lane, uint32_t *number, frame *f)
{
    uint32_t last;

    do {
        post(shared.frames.answers + lane, last = *number);
        while ((*number = peek(&shared.frames.call)) == last) {
        }
        *f = read_frame();
    } while (!f->bpm_nm);
    FOFB_INVALIDATE(f->bpm_nm, GLUE_BPMS * sizeof *f->bpm_nm);
    return *number - last - 1;
}

static void clear(void *memory, size_t bytes)
{
    fofb_clear_words(memory, bytes / sizeof(uint32_t));
    FOFB_WRITE_BACK(memory, bytes);
}

/* The lanes' memory has been cleared. The count of cycles makes the boot number differ even after
 * the power has been off. */
static fofb *start_plane(fofb_memory *memory, uint32_t starts)
{
    static const fofb_setup setup = GLUE_SETUP;
    const uint32_t boot = starts + fofb_port_clock();

    memory->shared = shared.memory;
    clear(memory->shared, GLUE_SHARED_BYTES);
    clear(memory->control, GLUE_CONTROL_BYTES);
#ifdef GLUE_PLAN
    static const fofb_plan plan = GLUE_PLAN;
    fofb *plane = fofb_start_planned(memory, window, &setup, &plan, boot);
#else
    fofb *plane = fofb_start_plane(memory->control, window, &setup, boot);
#endif
    fofb_set_clock(plane, fofb_port_clock, GLUE_CYCLES_PER_SAMPLE);
    return plane;
}

#if GLUE_CORES == 1
/* The one core answers for the frames as a lane does. Its roll call only counts the starts. */
static void run_alone(void)
{
    fofb_memory memory = {local, NULL, {local + GLUE_CONTROL_BYTES}};
    frame f;

    clear(memory.lanes[0], GLUE_LANE_BYTES);
    fofb *plane = start_plane(&memory, call_roll(&shared.starts));
    for (uint32_t number = await_roll_call();;) {
        fofb_miss_frames(plane, await_frame(0, &number, &f));
        fofb_inhibit(plane, f.inhibited);
        fofb_run(plane, f.bpm_nm, f.out_ua, 1);
    }
}

void fofb_glue_main(uint32_t core)
{
    fofb_port_start_clock();
    if (core == CONTROL_CORE)
        run_alone();
}
#else
static void run_control(void)
{
    fofb_memory memory = {fofb_port_reach(CONTROL_CORE, local), NULL, {NULL}};
    const uint32_t starts = call_roll(&shared.starts);

    while (count_answers(&shared.starts, starts) < GLUE_LANES) {
    }
    for (uint32_t i = 0; i < GLUE_LANES; i++) {
        memory.lanes[i] = fofb_port_reach(FIRST_LANE_CORE + i, local);
        FOFB_INVALIDATE(memory.lanes[i], GLUE_LANE_BYTES);
    }
    for (fofb *plane = start_plane(&memory, starts);;) {
        fofb_inhibit(plane, read_frame().inhibited);
        fofb_run_control(plane);
    }
}

static void run_lane(uint32_t index)
{
    void *memory = fofb_port_reach(FIRST_LANE_CORE + index, local);
    fofb_lane *lane;
    frame f;

    clear(memory, GLUE_LANE_BYTES);
    while (!(lane = fofb_join(memory)))
        post(shared.starts.answers + index, peek(&shared.starts.call));
    fofb_set_lane_clock(lane, fofb_port_clock, GLUE_CYCLES_PER_SAMPLE);
    for (uint32_t number = await_roll_call();;) {
        fofb_miss_lane_frames(lane, await_frame(index, &number, &f));
        fofb_run_lane(lane, f.bpm_nm, f.out_ua, f.inhibited);
    }
}

void fofb_glue_main(uint32_t core)
{
    fofb_port_start_clock();
    if (core == CONTROL_CORE)
        run_control();
    else if (core - FIRST_LANE_CORE < GLUE_LANES)
        run_lane(core - FIRST_LANE_CORE);
}
#endif

size_t fofb_glue_answer(const uint8_t *request, size_t bytes, const uint8_t **reply)
{
    if (!own.responder)
        own.responder = fofb_ipbus_start(own.responder_memory, window, GLUE_WINDOW_WORDS, 0);
    return fofb_ipbus_answer(own.responder, request, bytes, reply);
}
