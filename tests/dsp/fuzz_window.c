/* Runs the runtime against seeded random window contents: fuzz_window ROUNDS EXCITATION BANK...
 * The files are sound, and for 8 BPMs and 12 correctors. Mutations of them often get a good CRC,
 * so that they reach the checks behind the CRC, and the step. It prints how often each state, trip
 * cause, load result and end of an excitation was seen, a line for each. With DECIMATION defined
 * the plane has two rates, and three lanes. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "fofb.h"

enum { BPMS = 8, CORRECTORS = 12, SAMPLES = 40, FILES = 8, KINDS = 16 };

typedef struct {
    uint32_t words[1024], length;
} specimen;

#ifndef DECIMATION
#define DECIMATION 1
#endif

static uint32_t next(void)
{
    static uint64_t state = 2022;
    state = state * 6364136223846793005u + 1442695040888963407u;
    return (uint32_t)(state >> 32);
}

static uint32_t awkward(void)
{
    static const uint32_t edges[] = {0x7FFFFFFF, 0x80000000, 0xFFFFFFFF, 0x7F800000, 0x4E6E6B28,
                                     0x7FF00000, 0x53000000, 0x42600000, 1000000000};
    switch (next() % 3) {
    case 0: return next() % 70;
    case 1: return edges[next() % 9];
    default: return next();
    }
}

static uint32_t crc32(const uint32_t *words, uint32_t count)
{
    uint32_t crc = ~0u;
    for (uint32_t i = 0; i < count; i++) {
        crc ^= words[i];
        for (int bit = 0; bit < 32; bit++)
            crc = (crc >> 1) ^ (crc & 1 ? 0xEDB88320u : 0);
    }
    return ~crc;
}

/* Damages a copy anywhere, or among the 40 words from `dense`. Returns its new CRC. */
static uint32_t mutate(uint32_t *area, const specimen *good, uint32_t dense)
{
    memcpy(area, good->words, 4 * good->length);
    for (uint32_t n = next() % 4; n > 0; n--)
        area[next() % 2 ? next() % good->length : dense + next() % 40] = awkward();
    return area[0] = crc32(area + 1, good->length - 1);
}

/* Wild readings, or a noisy ring that may swing, have a frozen BPM, or have one that jumps. */
static int32_t reading(uint32_t mood, int bpm, int sample)
{
    const int32_t noise = (int32_t)(next() % 400);
    switch (mood) {
    case 0: return (int32_t)awkward();
    case 1: return (int32_t)(next() % 400000) - 200000;
    case 2: return noise + (sample & 2 ? 120000 : -120000);
    case 3: return bpm == 3 ? 500 : noise;
    case 4: return noise + (bpm == 5 && sample > 30 ? 30000 : 0);
    default: return noise;
    }
}

/* Each piece is apart, so that the sanitizer sees its ends. */
static void *zeroed(size_t bytes)
{
    return bytes ? memset(aligned_alloc(64, bytes), 0, bytes) : NULL;
}

int main(int argc, char **argv)
{
    static specimen good[FILES];
    static int seen[4][KINDS];
    const uint32_t files = (uint32_t)argc - 2;
    for (uint32_t f = 0; f < files; f++) {
        FILE *file = fopen(argv[2 + f], "rb");
        good[f].length = (uint32_t)fread(good[f].words, 4, 1024, file);
        fclose(file);
    }

    const fofb_setup setup = {{0, 0, BPMS, CORRECTORS}, 10000, 1, 0, 0};
    const uint32_t words = fofb_window_words(setup.sizes);
    const fofb_plan two_rates = {DECIMATION, 70, 3, CORRECTORS, CORRECTORS};
    const fofb_plan *plan = DECIMATION > 1 ? &two_rates : NULL;
    uint32_t *window = malloc(4 * words), header[FOFB_HEADER_WORDS];
    fofb_memory memory = {zeroed(fofb_control_bytes(&setup, plan)),
                          zeroed(fofb_shared_bytes(&setup, plan)), {NULL}};
    for (int i = 0; i < 3; i++)
        memory.lanes[i] = zeroed(fofb_lane_bytes(&setup, plan));
    for (uint32_t i = 0; i < words; i++)
        window[i] = awkward();
    fofb *runtime = fofb_start_planned(&memory, window, &setup, plan, 1);
    memcpy(header, window, sizeof header);
    const uint32_t *plane = header + FOFB_HEADER_PLANES + FOFB_PLANE_WORDS;
    const uint32_t *areas = header + FOFB_HEADER_AREAS + FOFB_AREA_WORDS;
    uint32_t *command = window + plane[FOFB_PLANE_COMMAND];
    const uint32_t *status = window + plane[FOFB_PLANE_STATUS];

    for (int round = atoi(argv[1]); round > 0; round--) {
        const uint32_t kind = next() % 40, mood = next() % 10;
        memset(window + plane[FOFB_PLANE_SETPOINTS], next() % 20 ? 0 : 0x40, 4 * CORRECTORS);
        if (next() % 2) {
            const specimen *bank = good + 1 + next() % (files - 1);
            const uint32_t which = command[FOFB_COMMAND_LOAD_BANK] = next() % 2;
            const uint32_t extension = bank->length - bank->words[FOFB_BANK_EXTENSION];
            const uint32_t at = plane[FOFB_PLANE_BANKS] + which * plane[FOFB_PLANE_BANK_WORDS];
            command[FOFB_COMMAND_LOAD_CRC] =
                mutate(window + at, bank, next() % 2 ? extension : 40 * (next() % 2));
            command[FOFB_COMMAND_LOAD_TICKET]++;
        }
        if (next() % 3 == 0) {
            command[FOFB_COMMAND_EXCITE_CRC] =
                mutate(window + areas[FOFB_AREA_EXCITATION], good, 0);
            command[FOFB_COMMAND_EXCITE_TICKET]++;
        }
        if (next() % 3 == 0) {
            const uint32_t slot = command[FOFB_COMMAND_REFERENCE_SLOT] = next() % 2;
            uint32_t *at = window + areas[FOFB_AREA_REFERENCES] + slot * (1 + BPMS);
            for (int i = 0; i < BPMS; i++)
                at[FOFB_REFERENCE_ORBIT + i] = mood ? next() % 1000 : awkward();
            command[FOFB_COMMAND_REFERENCE_CRC] = at[0] = crc32(at + 1, BPMS);
            command[FOFB_COMMAND_REFERENCE_TICKET]++;
        }
        command[FOFB_COMMAND_TRIP_BPM] = next() % (BPMS + 1);
        command[FOFB_COMMAND_TRIP_NM] = awkward();
        command[FOFB_COMMAND_LOOP_EVENT] = next() % 2 ? 1 + next() % 2 : next() % 10;
        command[FOFB_COMMAND_LOOP_TICKET]++;
        if (kind == 39)
            command[FOFB_COMMAND_LOAD_WITHDRAWN] = command[FOFB_COMMAND_LOAD_TICKET];

        for (int sample = 0; sample < SAMPLES; sample++) {
            int32_t in[BPMS], out[CORRECTORS];
            for (uint32_t n = kind == 0 ? 500 : kind < 4 ? 10 : 0; n > 0; n--)
                window[next() % 2 ? next() % words : plane[FOFB_PLANE_COMMAND] + next() % 256] =
                    awkward();
            for (int i = 0; i < BPMS; i++)
                in[i] = reading(mood, i, sample);
            fofb_run(runtime, in, out, 1);
            for (int c = 0; c < CORRECTORS; c++)
                if (abs(out[c]) > 1000000001)
                    return 1; /* no bank may allow more */
        }
        if (kind >= 4) {
            seen[0][status[FOFB_STATUS_STATE] % KINDS]++;
            seen[1][status[FOFB_STATUS_TRIP_CAUSE] % KINDS]++;
            seen[2][status[FOFB_STATUS_LOAD_RESULT] % KINDS]++;
            seen[3][status[FOFB_STATUS_EXCITE_STATE] % KINDS]++;
        }
    }
    for (int line = 0; line < 4; line++)
        for (int k = 0; k < KINDS; k++)
            printf(k + 1 < KINDS ? "%d " : "%d\n", seen[line][k]);
    free(window);
    free(memory.control);
    free(memory.shared);
    for (int i = 0; i < 3; i++)
        free(memory.lanes[i]);
    return 0;
}
