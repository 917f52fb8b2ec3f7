/* An eventful run of one plane, which is the same on the PC and in the simulator.
 *
 * It reaches into the runtime to make rare things coincide: after the ordinary samples, every
 * sample ends a block of the means, and the last phases pile several faults on one sample. */
#include "scene.h"

#include "fofb_private.h"

enum { BPMS = 173, CORRECTORS = 172, JUMP_NM = 40000, STANDING_NM = 10000 };
/* The words at each end of a bank that hold more than the matrices. */
enum { BANK_EDGE_WORDS = 700 };

/* inputs.py makes these, and says what they are. */
extern const uint32_t usual[], watchful[], moved[], retuned[], fewer[];
extern const uint32_t on_outputs[], on_reference[], golden[], nudged[];

static uint32_t window[1 << 18], seed = 1, hash = 1;
static uint64_t memory[1 << 16] __attribute__((aligned(64)));
static int32_t noise[BPMS], offset[BPMS], in[BPMS], out[CORRECTORS], setpoints[CORRECTORS];
static int inhibited, ends_blocks, stuck = -1;
static fofb *plane;

#define STATUS(name) (plane->status[FOFB_STATUS_##name])
#define COMMAND(name) (plane->command[FOFB_COMMAND_##name])

/* With no ring to answer, only noise that sums to nothing keeps the outputs from drifting. */
static void run(int samples)
{
    while (samples--) {
        for (int b = 0; b < BPMS; b++) {
            seed = seed * 1664525u + 1013904223u;
            noise[b] = STATUS(SAMPLE) & 1 ? -noise[b] : (int32_t)(seed >> 20) - 2048;
            in[b] = b == stuck ? in[b] : noise[b] + offset[b];
        }
        if (ends_blocks)
            plane->current.summed = plane->rate_hz;
        sample_begins();
        fofb_inhibit(plane, inhibited);
        fofb_set_setpoints(plane, setpoints);
        fofb_run(plane, in, out, 1);
        sample_ends();
        for (int c = 0; c < CORRECTORS; c++)
            hash = hash * 16777619u ^ (uint32_t)out[c];
    }
}

static void phase(const char *name, int as_meant)
{
    phase_ends(name, as_meant ? hash | 1 : 0);
}

static void command(uint32_t event, int samples)
{
    COMMAND(LOOP_EVENT) = event;
    COMMAND(LOOP_TICKET)++;
    run(samples);
}

/* The samples in the long middle of a load are all alike, so most are passed over. */
static void load_until(uint32_t words_left)
{
    const reader *read = &plane->load.read;
    while (read->area && read->next + words_left <= read->length) {
        if (read->next > BANK_EDGE_WORDS && read->next + BANK_EDGE_WORDS < read->length)
            fofb_serve(plane);
        else
            run(1);
    }
}

static void begin_load(const uint32_t *bank)
{
    const uint32_t idle = STATUS(BANK) == 0;
    fofb_copy_words(plane->banks + idle * plane->bank_words, bank, bank[FOFB_BANK_LENGTH]);
    COMMAND(LOAD_BANK) = idle;
    COMMAND(LOAD_CRC) = bank[FOFB_BANK_CRC];
    COMMAND(LOAD_TICKET)++;
    while (!plane->load.read.area)
        run(1);
}

static int load(const uint32_t *bank)
{
    begin_load(bank);
    load_until(0);
    run(3);
    return STATUS(CRC) == bank[FOFB_BANK_CRC];
}

/* Stops one sample short of the one in which the reference takes effect. */
static void begin_reference(const uint32_t *slot)
{
    const reader *read = &plane->reference.read;
    const uint32_t idle = STATUS(REFERENCE_SLOT) == 0;

    fofb_copy_words(plane->references + idle * slot_words(plane), slot, slot_words(plane));
    COMMAND(REFERENCE_SLOT) = idle;
    COMMAND(REFERENCE_CRC) = slot[FOFB_REFERENCE_CRC];
    COMMAND(REFERENCE_TICKET)++;
    while (!read->area || read->next < read->length)
        run(1);
    plane->bpm.lagging = 1; /* so that it must ask whether the target gives up the lag */
}

static int has_reference(const uint32_t *slot)
{
    return STATUS(REFERENCE_CRC) == slot[FOFB_REFERENCE_CRC];
}

static int excite(const uint32_t *wave)
{
    fofb_copy_words(plane->excitation, wave, wave[FOFB_EXCITE_LENGTH]);
    COMMAND(EXCITE_CRC) = wave[FOFB_EXCITE_CRC];
    COMMAND(EXCITE_TICKET)++;
    while (STATUS(EXCITE_TICKET) != COMMAND(EXCITE_TICKET))
        run(1);
    run(3);
    return is_exciting(plane);
}

/* For one sample, the last BPMs in use read far off. A search for them takes longest. */
static void spike(uint32_t count)
{
    const gains *g = plane->running;
    for (uint32_t i = g->ny - count; i < g->ny; i++)
        offset[g->bpm[i]] += JUMP_NM;
    run(1);
    for (uint32_t i = g->ny - count; i < g->ny; i++)
        offset[g->bpm[i]] -= JUMP_NM;
}

/* In the next sample, this BPM of those in use repeats its reading once too often. */
static void freeze(uint32_t i)
{
    plane->answer.silent[i] = plane->running->guard.frozen;
    stuck = (int)plane->running->bpm[i];
}

/* In one sample as many BPMs freeze or jump as may be masked, every output clips, and every
 * corrector is overloaded. The trip then goes back to earlier currents, and must trim those. */
static int fail_at_once(void)
{
    gains *g = plane->running;
    const uint32_t limit = g->head[FOFB_BANK_OUTPUT_LIMIT_UA];

    freeze(0);
    g->head[FOFB_BANK_OUTPUT_LIMIT_UA] = 1;
    for (int c = 0; c < CORRECTORS; c++) {
        setpoints[c] = (int32_t)LARGEST_LIMIT;
        plane->current.older[c] = -1000;
    }
    spike(g->guard.max_masked - 1);
    stuck = -1;
    g->head[FOFB_BANK_OUTPUT_LIMIT_UA] = limit;
    for (int c = 0; c < CORRECTORS; c++)
        setpoints[c] = 0;
    return plane->state == TRIP_HELD && STATUS(MASKED) == g->guard.max_masked;
}

static int recover(void)
{
    command(FOFB_EVENT_RESET, 1);
    command(FOFB_EVENT_UNMASK, 1);
    command(FOFB_EVENT_CLOSE, 12);
    return plane->state == CLOSED;
}

static void play_commands(void)
{
    phase("new gains", load(watchful));
    phase("new devices", load(fewer) && load(retuned));
    command(FOFB_EVENT_HOLD, 2);
    phase("holding and resuming", plane->state == HELD && recover());
    phase("exciting the reference", excite(on_reference));
    command(FOFB_EVENT_STOP_EXCITATION, 2);
    phase("exciting the outputs", excite(on_outputs));
    phase("a new reference while exciting", load(moved) && is_exciting(plane));
    phase("new gains while exciting", load(watchful) && !is_exciting(plane));
}

static void play_faults(void)
{
    const reader *read = &plane->load.read;

    begin_load(moved);
    spike(1);
    run(1);
    command(FOFB_EVENT_UNMASK, 3);
    phase("masking and unmasking in a load", read->area && !STATUS(MASKED));
    load_until(BANK_EDGE_WORDS);
    spike(plane->running->ny);
    run(1);
    while (plane->bpm.pause_left > 1)
        run(1);
    phase("a pause in a load", STATUS(PAUSES) == 1 && plane->bpm.paused);
    phase("masks, clips and a trip as a pause ends, in a load", fail_at_once() && read->area);
    load_until(0);
    phase("a reset", recover());

    int excited = excite(on_outputs);
    begin_load(watchful);
    load_until(BANK_EDGE_WORDS);
    excited &= is_exciting(plane);
    phase("masks, clips and a trip while exciting, in a load", excited && fail_at_once());
    load_until(0);

    excited = recover() && excite(on_outputs);
    begin_reference(golden);
    phase("masks, clips and a trip while exciting, as a reference comes",
          excited && fail_at_once() && has_reference(golden));

    excited = recover() && excite(on_outputs);
    command(FOFB_EVENT_HOST_TRIP, 2);
    phase("the host's trip while exciting", excited && STATUS(TRIP_CAUSE) == FOFB_TRIP_CORRECTION);

    excited = recover() && excite(on_outputs);
    begin_reference(nudged);
    spike(plane->running->ny / 4 - 1);
    excited &= STATUS(TRIP_CAUSE) == FOFB_TRIP_TOO_MANY && has_reference(nudged);
    run(2);
    command(FOFB_EVENT_RESET, 1);
    phase("many BPMs jump as a reference comes, and return", excited && !STATUS(MASKED));

    excited = recover() && excite(on_outputs);
    inhibited = 1;
    run(2);
    inhibited = 0;
    phase("the inhibit while exciting", excited && STATUS(TRIP_CAUSE) == FOFB_TRIP_INHIBIT);
}

void scene(void)
{
    static const fofb_setup setup = {{BPMS, CORRECTORS, BPMS, CORRECTORS}, 10000, 1, 96, 160};

    plane = fofb_start_plane(memory, window, &setup, 1);
    phase("the first load", load(usual));
    offset[plane->running->bpm[1]] = STANDING_NM;
    run(1);
    command(FOFB_EVENT_CLOSE, 12);
    phase("closing, and looking for noise", plane->state == CLOSED);
    plane->answer.noisy_windows = UINT32_MAX;
    run(8);
    phase("ordinary", plane->state == CLOSED);
    ends_blocks = 1;
    play_commands();
    play_faults();
    const int closed = recover();
    command(FOFB_EVENT_OPEN, 12);
    phase("opening", closed && plane->state == OPEN);
}
