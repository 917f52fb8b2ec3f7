/* Lays out the shared window and a plane's private memory, and starts the plane. */
#include "fofb_private.h"

static void clear_words(volatile uint32_t *words, size_t count)
{
    for (size_t i = 0; i < count; i++)
        words[i] = 0;
}

/* The header follows from the sizes and the rate alone, so both chips work out the same one.
 * The areas have no padding, so that two planes of 173 BPMs and 172 correctors fit in 1 MiB. */
static void describe(uint32_t *header, const uint32_t sizes[4], uint32_t rate_hz)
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

static int has_header(const volatile uint32_t *window, const uint32_t *header)
{
    for (uint32_t i = 0; i < FOFB_HEADER_WORDS; i++)
        if (window[i] != header[i])
            return 0;
    return 1;
}

static void write_header(volatile uint32_t *window, const uint32_t *header)
{
    window[FOFB_HEADER_MAGIC] = 0;
    FOFB_BARRIER();
    fofb_copy_words(window + 1, header + 1, FOFB_HEADER_WORDS - 1);
    window[FOFB_HEADER_MAGIC] = FOFB_MAGIC;
}

uint32_t fofb_window_words(const uint32_t sizes[4])
{
    uint32_t header[FOFB_HEADER_WORDS];
    describe(header, sizes, 0);
    return header[FOFB_HEADER_TOTAL_WORDS];
}

void fofb_format_window(volatile uint32_t *window, const uint32_t sizes[4], uint32_t rate_hz)
{
    uint32_t header[FOFB_HEADER_WORDS];
    describe(header, sizes, rate_hz);
    if (has_header(window, header))
        return;
    clear_words(window, header[FOFB_HEADER_TOTAL_WORDS]);
    write_header(window, header);
}

/* The most memory that the firmware has asked about, which is all that fofb_start can know of the
 * memory that it is given. 0 if it has never asked. */
static size_t most_bytes_asked;

static size_t whole_lines(size_t bytes)
{
    return (bytes + 63) / 64 * 64;
}

static uint32_t at_most(uint32_t all, uint32_t wanted)
{
    return wanted && wanted < all ? wanted : all;
}

/* Gives each array its aligned piece of the memory after `self`, and returns the bytes used in all.
 * With no `self` it only counts. */
static size_t share_out(fofb *self, const fofb_setup *setup)
{
    const uint32_t bpms = setup->sizes[2 * setup->plane];
    const uint32_t correctors = setup->sizes[2 * setup->plane + 1];
    const uint32_t max_bpms = at_most(bpms, setup->max_bpms);
    const uint32_t max_correctors = at_most(correctors, setup->max_correctors);
    const size_t ny = PADDED(max_bpms), nu = PADDED(max_correctors);
    const size_t channels = PADDED(bpms > correctors ? bpms : correctors);
    size_t used = whole_lines(sizeof *self);
#define TAKE(array, count)                                                                         \
    (self ? self->array = (void *)((char *)self + used) : NULL,                                    \
     used += whole_lines((count) * sizeof *self->array))

    TAKE(bpm.reading, ny), TAKE(bpm.last, ny), TAKE(bpm.before_pause, ny), TAKE(bpm.moved, ny);
    TAKE(bpm.orbit, ny), TAKE(bpm.live, ny), TAKE(bpm.offset, ny), TAKE(bpm.masks, bpms);
    TAKE(bpm.were_frozen, ny), TAKE(bpm.past_limit, ny), TAKE(bpm.side, ny);
    TAKE(bpm.swings, ny), TAKE(bpm.usual_move, ny), TAKE(bpm.bad, ny), TAKE(past.last, bpms);
    TAKE(reference.orbit, bpms), TAKE(reference.previous, ny);
    for (size_t k = 0; k < SNAPSHOTS; k++)
        TAKE(past.snapshots[k], bpms);

    TAKE(answer.silent, ny), TAKE(answer.correction_mm, ny), TAKE(answer.unanswered, ny);
    TAKE(answer.last_move, ny), TAKE(answer.last_change, ny), TAKE(answer.recent_noise, ny);
    TAKE(answer.usual_noise, ny), TAKE(answer.pace, ny);
    TAKE(answer.reversals, ny);
    TAKE(stale.signature, ny), TAKE(stale.slow.of, ny), TAKE(stale.quick.of, ny);
    TAKE(suspect.step, ny), TAKE(suspect.left, ny), TAKE(suspect.before, ny);

    TAKE(control.seen, ny), TAKE(control.error, ny), TAKE(control.model_out, nu);
    TAKE(control.drive, nu), TAKE(control.in1, nu), TAKE(control.in2, nu);
    TAKE(control.out1, nu), TAKE(control.out2, nu), TAKE(control.fresh, nu);
    TAKE(control.resonant, nu), TAKE(control.u, nu), TAKE(control.base, nu);
    TAKE(control.rounded, nu), TAKE(control.at_rest, nu), TAKE(control.history, HISTORY_ROWS * nu);
    for (size_t k = 0; k <= FOFB_MODEL_ORDER; k++)
        TAKE(control.model[k], nu);
    for (size_t k = 0; k < FOFB_MAX_SECTIONS; k++) /* the arrays use different columns */
        TAKE(control.sections[0][k], 0), TAKE(control.sections[1][k], 2 * nu);

    TAKE(current.now, correctors), TAKE(current.setpoints, correctors);
    TAKE(current.fade_from, correctors), TAKE(current.newer, correctors);
    TAKE(current.older, correctors), TAKE(current.sum, correctors), TAKE(current.mean, correctors);
    TAKE(current.overloaded, correctors), TAKE(current.best_target, ny);

    TAKE(excite.watched, bpms), TAKE(excite.origin, bpms), TAKE(excite.limit, correctors);
    TAKE(excite.shift, channels), TAKE(excite.amplitude, channels), TAKE(excite.signal, channels);
    TAKE(excite.scratch, channels), TAKE(excite.table, FOFB_MAX_ENTRIES);

    for (size_t s = 0; s < 2; s++) {
        TAKE(sets[s].reference, bpms), TAKE(sets[s].uses_bpm, bpms);
        TAKE(sets[s].limit, correctors), TAKE(sets[s].uses_corrector, correctors);
        TAKE(sets[s].target, ny), TAKE(sets[s].bpm, ny), TAKE(sets[s].corrector, nu);
        TAKE(sets[s].k, nu * max_bpms), TAKE(sets[s].p, ny * max_correctors);
    }
    return used;
}

size_t fofb_plane_bytes(const fofb_setup *setup)
{
    const size_t bytes = share_out(NULL, setup);
    if (bytes > most_bytes_asked)
        most_bytes_asked = bytes;
    return bytes;
}

size_t fofb_memory_bytes(uint32_t bpms, uint32_t correctors)
{
    const fofb_setup setup = {{bpms, correctors, 0, 0}, 0, 0, 0, 0};
    return fofb_plane_bytes(&setup);
}

/* The offsets come from our own copy of the header, so nothing in the window can move a pointer. */
static void begin(fofb *self, const fofb_setup *setup, const uint32_t *header)
{
    const uint32_t *plane = header + FOFB_HEADER_PLANES + setup->plane * FOFB_PLANE_WORDS;
    const uint32_t *areas = header + FOFB_HEADER_AREAS + setup->plane * FOFB_AREA_WORDS;
    share_out(self, setup);
    self->bpms = plane[FOFB_PLANE_BPMS];
    self->correctors = plane[FOFB_PLANE_CORRECTORS];
    self->max_bpms = at_most(self->bpms, setup->max_bpms);
    self->max_correctors = at_most(self->correctors, setup->max_correctors);
    self->rate_hz = setup->rate_hz;
    self->bank_words = plane[FOFB_PLANE_BANK_WORDS];
    self->command = self->window + plane[FOFB_PLANE_COMMAND];
    self->shared_status = self->window + plane[FOFB_PLANE_STATUS];
    self->setpoints = self->window + plane[FOFB_PLANE_SETPOINTS];
    self->banks = self->window + plane[FOFB_PLANE_BANKS];
    self->masks = self->window + areas[FOFB_AREA_MASKS];
    self->means = self->window + areas[FOFB_AREA_MEANS];
    self->excitation = self->window + areas[FOFB_AREA_EXCITATION];
    self->references = self->window + areas[FOFB_AREA_REFERENCES];
    self->incoming = self->sets;
    /* Memory that has just been powered holds anything. */
    clear_words(self->shared_status + FOFB_STATUS_ALL_WORDS,
                areas[FOFB_AREA_EXCITATION] - plane[FOFB_PLANE_STATUS] - FOFB_STATUS_ALL_WORDS);
    fofb_requests_init(self);
}

fofb *fofb_start_plane(void *memory, volatile uint32_t *window, const fofb_setup *setup,
                       uint32_t boot)
{
    fofb *self = memory;
    uint32_t header[FOFB_HEADER_WORDS];
    self->window = window;
    self->boot = boot;
    describe(header, setup->sizes, setup->rate_hz);
    begin(self, setup, header);
    if (!has_header(window, header))
        write_header(window, header);
    return self;
}

/* Starts a waiting plane if the window now has a whole header, of a ring that the memory can hold.
 * One of a larger ring was left by other firmware. Returns whether it has started. */
int fofb_attach(fofb *self)
{
    const volatile uint32_t *window = self->window;
    fofb_setup setup = {{0, 0, 0, 0}, 0, self->plane, 0, 0};
    uint32_t header[FOFB_HEADER_WORDS];

    if (window[FOFB_HEADER_MAGIC] != FOFB_MAGIC || window[FOFB_HEADER_VERSION] != FOFB_VERSION)
        return 0;
    FOFB_BARRIER();
    for (uint32_t i = 0; i < 4; i++)
        setup.sizes[i] = window[FOFB_HEADER_PLANES + i / 2 * FOFB_PLANE_WORDS + i % 2];
    setup.rate_hz = window[FOFB_HEADER_RATE_HZ];
    describe(header, setup.sizes, setup.rate_hz);
    if (!has_header(window, header))
        return 0;
    if (most_bytes_asked && share_out(NULL, &setup) > most_bytes_asked)
        return 0;
    begin(self, &setup, header);
    return 1;
}

fofb *fofb_start(void *memory, volatile uint32_t *window, uint32_t plane, uint32_t boot)
{
    fofb *self = memory;
    self->window = window;
    self->plane = plane;
    self->boot = boot;
    fofb_attach(self);
    return self;
}
