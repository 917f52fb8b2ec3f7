/* Seeded nonsense for the responder: FILE WORDS COUNT. The file has a window, and then for each of
 * its words whether a host may write it. Prints how many datagrams met silence, how many got an
 * error, and how many words changed. */
#include <assert.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "fofb_ipbus.h"

#define BASE 0xFFFF0000u /* near the top, where sums wrap */

static uint32_t any(void)
{
    static uint64_t state = 1;
    state = state * 6364136223846793005u + 1442695040888963407u;
    return (uint32_t)(state >> 32);
}

static int rarely(void)
{
    return any() % 16 == 0;
}

/* Mostly well formed, so that it gets past the first checks. Returns its length in words. */
static size_t draft(uint32_t *packet, uint32_t words, uint32_t id)
{
    size_t n = 0;
    packet[n++] = 0x200000F0u | (any() % 2 ? id - any() % 3 : 0) % 0x10000 << 8 |
                  (rarely() ? any() % 4 : 0);
    for (uint32_t left = any() % 6; left > 0; left--) {
        const uint32_t count = any() % (any() % 2 ? 4 : 256), kind = any() % (rarely() ? 16 : 2);
        packet[n++] = 0x2000000Fu | any() % 4096 << 16 | count << 8 | kind << 4;
        packet[n++] = rarely() ? any() : BASE - 8 + any() % (any() % 2 ? 400 : words + 16);
        for (uint32_t i = 0; kind == 1 && i < count; i++)
            packet[n++] = any();
    }
    return n;
}

int main(int argc, char **argv)
{
    assert(argc == 4);
    const uint32_t words = (uint32_t)atol(argv[2]);
    uint32_t *window = malloc(4 * words), *first = malloc(8 * words), packet[1400], id = 1;
    FILE *file = fopen(argv[1], "rb");
    assert(fread(first, 8, words, file) == words);
    memcpy(window, first, 4 * words);
    fofb_ipbus *responder = fofb_ipbus_start(malloc(fofb_ipbus_bytes()), window, words, BASE);
    long silent = 0, errors = 0, written = 0;

    for (long left = atol(argv[3]); left > 0; left--) {
        const size_t length = draft(packet, words, id);
        const int swapped = any() % 2;
        for (size_t i = 0; swapped && i < length; i++)
            packet[i] = __builtin_bswap32(packet[i]);
        const size_t bytes = rarely() ? any() % (4 * length + 1) : 4 * length;
        uint8_t *request = memcpy(malloc(bytes + !bytes), packet, bytes);
        if (bytes && rarely())
            request[any() % bytes] ^= (uint8_t)(1 << any() % 8);

        const uint8_t *reply = NULL;
        const size_t answered = fofb_ipbus_answer(responder, request, bytes, &reply);
        assert(answered <= FOFB_IPBUS_BYTES && answered % 4 == 0);
        silent += !answered;
        if (answered) {
            id += (uint32_t)(swapped ? reply[1] << 8 | reply[2] : reply[2] << 8 | reply[1]) == id;
            errors += answered == 8 && reply[swapped ? 7 : 4] % 16;
        }
        free(request);
    }
    for (uint32_t i = 0; i < words; i++) {
        assert(window[i] == first[i] || first[words + i]);
        written += window[i] != first[i];
    }
    printf("%ld %ld %ld\n", silent, errors, written);
    fclose(file);
    free(responder), free(window), free(first);
    return 0;
}
