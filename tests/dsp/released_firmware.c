/* Firmware as the first release's manual had it, with a host in the same program that knows only
 * that release's words: released_firmware BANK. It prints 40 samples of the closed loop. */
#include <stdio.h>
#include <stdlib.h>

#include "fofb.h"

enum { BPMS = 8, CORRECTORS = 12 };

int main(int argc, char **argv)
{
    static char memory[1 << 18] __attribute__((aligned(64)));
    const uint32_t sizes[4] = {BPMS, CORRECTORS, BPMS, CORRECTORS};
    uint32_t *window = malloc(4 * fofb_window_words(sizes));
    FILE *file = argc == 2 ? fopen(argv[1], "rb") : NULL;
    int32_t in[BPMS] = {0}, out[CORRECTORS];

    if (!file || fofb_memory_bytes(BPMS, CORRECTORS) > sizeof memory)
        return 2;
    fofb_format_window(window, sizes, 10000);
    fofb *plane = fofb_start(memory, window, 1, 7);

    const uint32_t *at = window + FOFB_HEADER_PLANES + FOFB_PLANE_WORDS;
    uint32_t *command = window + at[FOFB_PLANE_COMMAND], *bank = window + at[FOFB_PLANE_BANKS];
    const uint32_t *status = window + at[FOFB_PLANE_STATUS];
    if (window[FOFB_HEADER_VERSION] != FOFB_VERSION ||
        !fread(bank, 4, at[FOFB_PLANE_BANK_WORDS], file))
        return 3;
    command[FOFB_COMMAND_LOAD_BANK] = 0;
    command[FOFB_COMMAND_LOAD_CRC] = bank[FOFB_BANK_CRC];
    command[FOFB_COMMAND_LOAD_TICKET] = 1;
    while (status[FOFB_STATUS_LOAD_TICKET] != 1)
        fofb_run(plane, in, out, 1);
    command[FOFB_COMMAND_LOOP_EVENT] = FOFB_EVENT_CLOSE;
    command[FOFB_COMMAND_LOOP_TICKET] = 1;
    fofb_run(plane, in, out, 1);

    for (int sample = 0; sample < 40; sample++) {
        in[sample % BPMS] += 1000;
        fofb_run(plane, in, out, 1);
        for (int c = 0; c < CORRECTORS; c++)
            printf("%d ", out[c]);
    }
    return status[FOFB_STATUS_STATE] != FOFB_STATE_CLOSED;
}
