/* Runs the runtime against seeded random window contents: fuzz_window BANK ROUNDS.
 * BANK is a good bank for 8 BPMs and 12 correctors. Mutations of it often get a good CRC, so
 * that they reach the checks behind the CRC, and the step. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "fofb.h"

enum { BPMS = 8, CORRECTORS = 12, SAMPLES = 12 };

static uint32_t next(void)
{
    static uint64_t state = 2022;
    state = state * 6364136223846793005u + 1442695040888963407u;
    return (uint32_t)(state >> 32);
}

static uint32_t awkward(void)
{
    static const uint32_t edges[] = {0x7FFFFFFF, 0x80000000, 0xFFFFFFFF, 0x7F800000,
                                     0x7FF00000, 0x53000000, 0x42600000, 1000000000};
    switch (next() % 3) {
    case 0: return next() % 70;
    case 1: return edges[next() % 8];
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

int main(int argc, char **argv)
{
    static uint32_t good[4096];
    FILE *file = argc == 3 ? fopen(argv[1], "rb") : NULL;
    if (!file)
        return 2;
    const uint32_t length = (uint32_t)fread(good, 4, 4096, file);
    fclose(file);

    const uint32_t sizes[4] = {0, 0, BPMS, CORRECTORS}, words = fofb_window_words(sizes);
    const size_t bytes = fofb_memory_bytes(BPMS, CORRECTORS);
    uint32_t *window = malloc(4 * words), plane[FOFB_PLANE_WORDS];
    void *memory = memset(aligned_alloc(64, bytes), 0, bytes);
    fofb_format_window(window, sizes, 10000);
    memcpy(plane, window + FOFB_HEADER_PLANES + FOFB_PLANE_WORDS, sizeof plane);
    uint32_t *command = window + plane[FOFB_PLANE_COMMAND];
    const uint32_t *status = window + plane[FOFB_PLANE_STATUS];
    fofb *runtime = fofb_start(memory, window, 1, 1);

    int loaded = 0, refused = 0, driven = 0, tripped = 0;
    for (int round = atoi(argv[2]); round > 0; round--) {
        const uint32_t which = next() % 2, kind = next() % 20;
        uint32_t *bank = window + plane[FOFB_PLANE_BANKS] + which * plane[FOFB_PLANE_BANK_WORDS];
        memset(window + plane[FOFB_PLANE_SETPOINTS], 0, 4 * CORRECTORS);
        memcpy(bank, good, 4 * length);
        for (uint32_t n = next() % 4; n > 0; n--)
            bank[next() % (next() % 2 ? length : FOFB_BANK_HEAD_WORDS + 40)] = awkward();
        command[FOFB_COMMAND_LOAD_CRC] = bank[FOFB_BANK_CRC] = crc32(bank + 1, length - 1);
        command[FOFB_COMMAND_LOAD_BANK] = which;
        command[FOFB_COMMAND_LOAD_TICKET]++;
        command[FOFB_COMMAND_LOOP_EVENT] = next() % 2 ? FOFB_EVENT_CLOSE : next() % 6;
        command[FOFB_COMMAND_LOOP_TICKET]++;

        for (int sample = 0; sample < SAMPLES; sample++) {
            int32_t in[BPMS], out[CORRECTORS];
            for (uint32_t n = kind == 0 ? words : kind < 4 ? 10 : 0; n > 0; n--)
                window[next() % words] = awkward();
            for (int i = 0; i < BPMS; i++)
                in[i] = kind % 3 ? (int32_t)(next() % 200000) - 100000 : (int32_t)awkward();
            fofb_run(runtime, in, out, 1);
            driven += sample == 0 && out[0] != 0;
        }
        loaded += status[FOFB_STATUS_LOAD_RESULT] == FOFB_RESULT_DONE;
        refused += status[FOFB_STATUS_LOAD_RESULT] != FOFB_RESULT_DONE;
        tripped += status[FOFB_STATUS_STATE] == FOFB_STATE_TRIPPED;
    }
    printf("%d %d %d %d\n", loaded, refused, driven, tripped);
    free(window);
    free(memory);
    return 0;
}
