/* Lays out the window that the host and the DSP share. */
#include "fofb_private.h"

void fofb_clear_words(volatile uint32_t *words, size_t count)
{
    for (size_t i = 0; i < count; i++)
        words[i] = 0;
}

/* The header follows from the sizes and the rate alone, so both chips work out the same one.
 * The areas have no padding, so that two planes of 173 BPMs and 172 correctors fit in 1 MiB. */
void fofb_describe(uint32_t *header, const uint32_t sizes[4], uint32_t rate_hz)
{
    uint32_t end = FOFB_HEADER_WORDS;
    for (uint32_t i = 0; i < FOFB_HEADER_WORDS; i++)
        header[i] = 0;
    for (uint32_t p = 0; p < 2; p++) {
        const uint32_t bpms = sizes[2 * p], correctors = sizes[2 * p + 1];
        const uint32_t channels = bpms > correctors ? bpms : correctors;
        const uint32_t bank = FOFB_BANK_HEAD_WORDS + 2 * (bpms + correctors + bpms * correctors) +
                              FOFB_EXTENSION_WORDS + FOFB_EXTENSION_HOST_WORDS;
        const uint32_t excitation =
            FOFB_EXCITE_HEAD_WORDS + bpms + correctors + 2 * channels + FOFB_MAX_ENTRIES / 2;
        const uint32_t slot = FOFB_REFERENCE_ORBIT + bpms;
        uint32_t *plane = header + FOFB_HEADER_PLANES + p * FOFB_PLANE_WORDS;
        uint32_t *areas = header + FOFB_HEADER_AREAS + p * FOFB_AREA_WORDS;
        plane[FOFB_PLANE_BPMS] = bpms;
        plane[FOFB_PLANE_CORRECTORS] = correctors;
        plane[FOFB_PLANE_COMMAND] = end;
        plane[FOFB_PLANE_STATUS] = end += FOFB_COMMAND_WORDS;
        plane[FOFB_PLANE_SETPOINTS] = end += FOFB_STATUS_ROOM;
        areas[FOFB_AREA_MASKS] = end += correctors;
        areas[FOFB_AREA_MEANS] = end += (bpms + 3) / 4;
        areas[FOFB_AREA_EXCITATION] = end += correctors;
        areas[FOFB_AREA_EXCITATION_WORDS] = excitation;
        areas[FOFB_AREA_REFERENCES] = end += excitation;
        areas[FOFB_AREA_REFERENCE_WORDS] = slot;
        plane[FOFB_PLANE_BANKS] = end += 2 * slot;
        plane[FOFB_PLANE_BANK_WORDS] = bank;
        end += 2 * bank;
    }
    header[FOFB_HEADER_MAGIC] = FOFB_MAGIC;
    header[FOFB_HEADER_VERSION] = FOFB_VERSION;
    header[FOFB_HEADER_TOTAL_WORDS] = end;
    header[FOFB_HEADER_RATE_HZ] = rate_hz;
}

int fofb_has_header(const volatile uint32_t *window, const uint32_t *header)
{
    for (uint32_t i = 0; i < FOFB_HEADER_WORDS; i++)
        if (window[i] != header[i])
            return 0;
    return 1;
}

void fofb_write_header(volatile uint32_t *window, const uint32_t *header)
{
    window[FOFB_HEADER_MAGIC] = 0;
    FOFB_BARRIER();
    fofb_copy_words(window + 1, header + 1, FOFB_HEADER_WORDS - 1);
    window[FOFB_HEADER_MAGIC] = FOFB_MAGIC;
}

uint32_t fofb_window_words(const uint32_t sizes[4])
{
    uint32_t header[FOFB_HEADER_WORDS];
    fofb_describe(header, sizes, 0);
    return header[FOFB_HEADER_TOTAL_WORDS];
}

void fofb_format_window(volatile uint32_t *window, const uint32_t sizes[4], uint32_t rate_hz)
{
    uint32_t header[FOFB_HEADER_WORDS];
    fofb_describe(header, sizes, rate_hz);
    if (fofb_has_header(window, header))
        return;
    fofb_clear_words(window, header[FOFB_HEADER_TOTAL_WORDS]);
    fofb_write_header(window, header);
}
