/* Firmware as the manual of release RELEASE had it, with a host in the same program that knows only
 * the first release's words: released_firmware BANK. It prints 40 samples of the closed loop. */
#include <stdio.h>
#include <stdlib.h>

#include "fofb.h"
#if RELEASE == 3
#include "fofb_ipbus.h"
#endif

enum { BPMS = 8, CORRECTORS = 12 };

int main(int argc, char **argv)
{
    static char memory[1 << 18] __attribute__((aligned(64)));
    const uint32_t sizes[4] = {BPMS, CORRECTORS, BPMS, CORRECTORS};
    uint32_t *window = calloc(4, fofb_window_words(sizes));
    FILE *file = argc == 2 ? fopen(argv[1], "rb") : NULL;
    int32_t in[BPMS] = {0}, out[CORRECTORS];

    if (!file || fofb_memory_bytes(BPMS, CORRECTORS) > sizeof memory)
        return 2;
#if RELEASE == 1
    fofb_format_window(window, sizes, 10000);
    fofb *plane = fofb_start(memory, window, 1, 7);
#else
    const fofb_setup setup = {{BPMS, CORRECTORS, BPMS, CORRECTORS}, 10000, 1, BPMS, CORRECTORS};
    if (fofb_plane_bytes(&setup) > sizeof memory)
        return 2;
    fofb *plane = fofb_start_plane(memory, window, &setup, 7);
#endif
#if RELEASE == 3
    const int32_t setpoints[CORRECTORS] = {1000};
    fofb_set_setpoints(plane, setpoints);
#endif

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
    if (status[FOFB_STATUS_STATE] != FOFB_STATE_CLOSED)
        return 4;
#if RELEASE == 3
    static uint64_t responder[1 << 13];
    const uint8_t status_request[64] = {0x20, 0, 0, 0xF1}, *reply;
    if (fofb_ipbus_bytes() > sizeof responder)
        return 2;
    fofb_ipbus *target = fofb_ipbus_start(responder, window, fofb_window_words(sizes), 0);
    if (fofb_ipbus_answer(target, status_request, sizeof status_request, &reply) != 64)
        return 5;
    fofb_inhibit(plane, 1);
    fofb_run(plane, in, out, 1);
    if (status[FOFB_STATUS_STATE] != FOFB_STATE_TRIPPED || window[at[FOFB_PLANE_SETPOINTS]] != 1000)
        return 6;
#endif
    return 0;
}
