/* What the runtime's own files share.
 *
 * An array is either "by ring", with an element for every device of the ring, or "in use", with
 * one for each device of the running gains, in their order.
 *
 * The control core works in ticks. With one rate a tick is a sample. With two it is a block of
 * samples, as fofb_lanes.h describes. Times are counted in samples either way.
 */
#ifndef FOFB_PRIVATE_H
#define FOFB_PRIVATE_H

#include "fofb.h"
#include "fofb_arena.h"
#include "fofb_filters.h"
#include "fofb_numbers.h"
#include "fofb_timing.h"

/* A matrix is kept in tiles of this many rows, column by column, so that a product vectorises
 * without reordering any sum. The last tile's spare rows give results that nothing reads. The
 * sums of a tile's rows must fit in the processor's registers. */
#ifdef _TMS320C6X
#define TILE 8u
#else
#define TILE 32u
#endif
#define PADDED(n) (((n) + TILE - 1u) / TILE * TILE)

#define STILL_READING 0xFFFFFFFFu /* a result that is not yet known */
#define LARGEST_LIMIT 1000000000u /* nm or uA; the sum of two still fits an int32 */
/* With less noise than this, a healthy reading may repeat many times by chance. */
#define LEAST_NOISE_NM 4.0f
/* A silent reading steers for this many samples. Healthy noise never repeats for so long. */
#define STEERING_SAMPLES 8

/* The loop's states. */
enum {
    OPEN = FOFB_STATE_OPEN,
    CLOSING = FOFB_STATE_CLOSING,
    CLOSED = FOFB_STATE_CLOSED,
    OPENING = FOFB_STATE_OPENING,
    TRIPPED = FOFB_STATE_TRIPPED,
    HELD = FOFB_STATE_HELD,
    /* The host sees these two as TRIPPED, with HOLDING set. */
    TRIP_HELD,
    TRIP_FADE,
    STATE_COUNT
};

/* The extension's guards, with their times in samples. */
typedef struct {
    uint32_t hold_on_trip, max_masked, capture_nm;
    int32_t frozen, stale, pause, oscillation, saturation;
    float jump_nm, oscillation_nm;
    double slew_nm; /* in a sample */
} guards;

/* A private copy of a bank. Nothing runs from the window, which the host could overwrite. */
typedef struct {
    uint32_t head[FOFB_BANK_HEAD_WORDS];
    uint32_t ny, nu;
    uint32_t own; /* how many of the nu the control core runs. The lanes run the rest. */
    uint32_t lane_rows, decimation;
    float leak_share, leak_smoothing;
    array arrays[2]; /* slow, fast */
    guards guard;
    int32_t *reference, *limit, *uses_bpm, *uses_corrector; /* by ring */
    int32_t *target;                                        /* the reference, in use */
    uint32_t *bpm, *corrector;
    float *k, *p;
    float rounding_nm2; /* the most variance that rounding the outputs can give a reading */
} gains;

/* Progress through a bank or an excitation that is being copied and checked. */
typedef struct {
    const volatile uint32_t *area; /* NULL between requests */
    uint32_t ticket, asked_crc, own_crc;
    uint32_t next, length, crc, result;
} reader;

typedef struct {
    reader read;
    uint32_t bank, lane, row, column, extension[FOFB_EXTENSION_WORDS];
    int same_devices;
    float row_sum; /* of the squares in the row of P that is being read */
} loader;

/* A reference that comes without a bank. */
typedef struct {
    reader read;
    uint32_t slot;
    int32_t *orbit;    /* nm, by ring */
    int32_t *previous; /* the target that it replaces, in use */
} reference_loader;

/* The BPMs. All but `masks` are in use. */
typedef struct {
    int32_t *reading, *last, *before_pause;
    float *moved; /* nm since the last sample */
    float *usual_move; /* the peak of the recent moves, which noise or an excitation makes */
    float *orbit; /* nm from the reference as it stands; 0 if masked */
    float *live;  /* 0 if masked, or else 1 */
    /* The reference as it stands is the target plus `share` of `offset`. */
    float *offset, largest_offset;
    double share, share_step;
    double progress_nm; /* how far it has moved since STALLED was last cleared */
    uint8_t *masks;
    uint32_t *past_limit; /* samples running */
    int32_t *side, *swings;
    int32_t *were_frozen; /* if `had_frozen`, 1 for each BPM that was frozen before this sample */
    int had_frozen;
    int32_t *bad; /* 1 where the guard that ran last found a fault; otherwise scratch */
    int32_t excited_left, pause_left, pause_credit, swing_memory, oscillation, saturation;
    int paused, lagging;
    int guarding; /* the guards' states belong to the present devices, masks and readings */
} sensors;

/* Each reading's noise, which is followed in every sample. The arrays are in nm unless they say. */
typedef struct {
    float *last_move, *last_change, *recent, *usual;
    float *pace, slowest_pace; /* the share by which the usual noise moves in a sample */
} listener;

/* What a listener is to do. */
typedef struct {
    int has_noise;      /* if so it follows the noise, and otherwise it counts reversals */
    int is_excited;     /* then it learns nothing, as an excitation may look like noise */
    float least_nm2;    /* two moves whose product is smaller make no reversal */
} hearing;

/* Whether the readings answer the beam. The arrays are in use, and in nm unless they say. */
typedef struct {
    int32_t *silent, longest; /* samples running without an answer, and the most of them */
    float *correction_mm;     /* the model's output, at the last drive */
    float *unanswered;        /* how far that has moved since the reading last answered */
    float light_nm;           /* the largest reading, when all were last on the reference */
    int dark;
    listener noise;
    int32_t *reversals; /* in the present window */
    uint32_t window_samples, noisy_windows;
} answers;

/* A signature that each BPM had earlier. */
typedef struct {
    uint64_t *of;
    uint32_t next, credit; /* the BPM that was renewed last, and the progress towards the next */
} earlier_signatures;

/* The signatures of a strip of BPMs, which starts at `first` of `all`. */
typedef struct {
    uint64_t *latest;
    earlier_signatures slow, quick;
    uint32_t first, count, all;
} signatures;

/* Whether the readings are a stale buffer. */
typedef struct {
    signatures signs;
    int32_t recent;  /* samples for which the last finding still forbids closing */
    uint32_t bpm;    /* the one that showed it, by ring */
} staleness;

/* The BPMs whose lone steps tripped the loop. The arrays are in use, and in nm. */
typedef struct {
    uint32_t count;
    float *step, *left; /* 0 for any other BPM; and what its own moves have left of that step */
    int32_t *before;    /* every BPM's reading before the trip */
} suspects;

/* Past readings, by ring. */
#define SNAPSHOTS 3
typedef struct {
    int32_t *last; /* the last sample's, during a load */
    int32_t *snapshots[SNAPSHOTS];
    uint32_t count, newest;
    int32_t wait;
} history;

/* The vectors between the matrices, in use. */
typedef struct {
    float *seen, *error; /* mm: the clipped orbit, and that with the model's output added */
    float *model_out;    /* A */
    int continuous;      /* fofb_expect saw the last drive's model, and no pause has come since */
    int rebase;          /* the next start takes the slow array's currents as its base */
} products;

/* The correctors, by ring and in uA. */
typedef struct {
    int32_t *now; /* the loop's outputs, without any excitation */
    int32_t *setpoints, *fade_from;
    int32_t *overloaded; /* 1 where fofb_overloaded last found a magnet at its limit */
    int32_t *newer, *older; /* means of the last two blocks of samples that showed no fault */
    double *sum, *mean, fade_scale;
    uint32_t summed, doubted, cursor;
    uint32_t unshared; /* how many of the firmware's setpoints the window has yet to get */
    int suspect;
    float least_error;           /* nm from the target, at the best recent end of a block */
    int32_t *best_target;        /* the target of that block, in use, if `target_has_moved` */
    int target_has_moved;
    float excused_nm; /* how much more error the target's moves since then account for */
    uint32_t released, release_ua; /* the corrector that a release has got to, and its step */
} currents;

/* An excitation's table, and each channel's values from its body. */
typedef struct {
    int16_t *table;
    float *amplitude;
    uint32_t *shift;
    int32_t *limit, *clip; /* uA, for each corrector's magnet and for its output */
} wave;

/* How far an excitation has got: in samples, in its table, and within that entry. */
typedef struct {
    uint32_t played, entry, held;
} playhead;

typedef struct {
    reader read;
    uint32_t head[FOFB_EXCITE_HEAD_WORDS], channels;
    wave wave;
    int32_t *watched, *origin; /* by ring, as are the next two */
    int32_t *scratch;
    float *signal;
    playhead at;
    uint32_t heartbeat, lease_left; /* samples */
} exciter;

typedef struct lane_control lane_control;

struct fofb {
    volatile uint32_t *window; /* these three are all that a waiting plane has */
    uint32_t plane, boot;

    uint32_t bpms, correctors, max_bpms, max_correctors, rate_hz, bank_words;
    uint32_t words_per_sample, setpoints_per_sample; /* that are read from the window */
    uint32_t block;     /* samples in a tick */
    lane_control *lanes; /* NULL with one rate */
    volatile uint32_t *command, *shared_status, *setpoints, *banks, *masks, *means, *excitation;
    volatile uint32_t *references;
    uint32_t status[FOFB_STATUS_ALL_WORDS];
    uint32_t header[FOFB_HEADER_WORDS];
    int wiped;              /* something has zeroed the window, and it has yet to be mended */
    uint32_t wiped_samples; /* since that was noticed */
    uint32_t ticks;
    int news; /* the status has changed in this tick */
    int busy; /* this sample has done so much else that it has no time for the matrices */
    int steps; /* the controller is to take a step in this tick */

    stopwatch watch;
    float lane_load;        /* the lanes' largest, in the samples that have been timed */
    uint32_t timed_samples; /* since the load was last given */

    const int32_t *bpm_nm; /* this tick's rows */
    int32_t *out_ua;

    gains sets[2], *running, *incoming; /* `running` is NULL until the first load */
    size_t warmed; /* how far fofb_keep_warm has got */
    uint32_t state;
    int started;  /* the controller's states belong to the present currents and devices */
    double level; /* of the ramp, 0 to 1 */

    loader load;
    reference_loader reference;
    sensors bpm;
    answers answer;
    staleness stale;
    suspects suspect;
    history past;
    products product;
    controller control;
    currents current;
    exciter excite;
    uint32_t crc_table[2][256];
};

/* The outputs obey a decision this many samples after the tick that made it began. */
static inline uint32_t pipeline(const fofb *self)
{
    return self->lanes ? self->block : 0;
}

/* What is left of a count of samples, which is not negative, after a tick. */
static inline int32_t after_tick(const fofb *self, int32_t samples)
{
    return samples > (int32_t)self->block ? samples - (int32_t)self->block : 0;
}

/* Which of a plane's two sets of gains this is. */
static inline uint32_t set_index(const fofb *self, const gains *g)
{
    return g != self->sets;
}

static inline uint32_t slot_words(const fofb *self)
{
    return FOFB_REFERENCE_ORBIT + self->bpms;
}

/* The loop may run with this many BPMs masked. */
static inline uint32_t most_masked(const gains *g)
{
    return g->guard.max_masked < g->ny / 2 ? g->guard.max_masked : g->ny / 2;
}

static inline int watches_for_freezes(const gains *g)
{
    return g->guard.frozen && g->head[FOFB_BANK_TRIP_SAMPLES];
}

static inline int has_feedback(uint32_t state)
{
    return state == CLOSING || state == CLOSED;
}

static inline int is_held(uint32_t state)
{
    return state == HELD || state == TRIP_HELD;
}

static inline int is_fading(uint32_t state)
{
    return state == OPENING || state == TRIP_FADE;
}

static inline int is_inhibited(const fofb *self)
{
    return self->status[FOFB_STATUS_INHIBITED] != 0;
}

static inline int is_releasing(const fofb *self)
{
    return self->status[FOFB_STATUS_RELEASING] != 0;
}

static inline int is_exciting(const fofb *self)
{
    return self->status[FOFB_STATUS_EXCITE_STATE] == FOFB_EXCITATION_RUNNING;
}

/* Reads the window once, to learn whether what was read before came from the host or from a wipe. */
static inline int is_wiped(fofb *self)
{
    FOFB_BARRIER();
    self->wiped |= self->shared_status[FOFB_STATUS_SEAL] != FOFB_MAGIC;
    return self->wiped;
}

/* Writes the word of the window that has BPM b's mask, and three others. */
static inline void share_masks(const fofb *self, size_t b)
{
    const uint8_t *four = self->bpm.masks + b / 4 * 4;
    self->masks[b / 4] = (uint32_t)(four[0] | four[1] << 8 | four[2] << 16 | four[3] << 24);
}

/* An excitation takes some of a sample's spare time, so reading then goes at a quarter the pace. */
static inline uint32_t paced(const fofb *self, uint32_t work)
{
    return is_exciting(self) ? (work + 3) / 4 : work;
}

/* Keeps the first fault. A NaN fails every comparison, so it fails here too. */
static inline void require(reader *read, int holds, uint32_t fault)
{
    if (!holds && read->result == FOFB_RESULT_DONE)
        read->result = fault;
}

/* fofb_window.c */
void fofb_clear_words(volatile uint32_t *words, size_t count);
void fofb_describe(uint32_t *header, const uint32_t sizes[4], uint32_t rate_hz);
int fofb_has_header(const volatile uint32_t *window, const uint32_t *header);
void fofb_write_header(volatile uint32_t *window, const uint32_t *header);

/* fofb_memory.c */
int fofb_attach(fofb *self);

/* fofb_arena.c */
void fofb_share_out_filters(controller *c, arena *from, size_t count, uint32_t max_delay,
                            uint32_t max_late_delay);
void fofb_share_out_listener(listener *l, signatures *x, arena *from, size_t count,
                             uint32_t rate_hz);

/* fofb_timing.c */
void fofb_report_timing(fofb *self);

/* fofb_wipe.c */
void fofb_mend_window(fofb *self);

/* fofb_tick.c */
void fofb_begin_tick(fofb *self);
void fofb_end_tick(fofb *self);

/* fofb_requests.c */
typedef void word_store(fofb *self, uint32_t index, uint32_t word);
void fofb_requests_init(fofb *self);
void fofb_serve(fofb *self);
void fofb_read_on(fofb *self);
void fofb_publish(fofb *self);
void fofb_drop_requests(fofb *self);

/* fofb_bank.c, fofb_excite.c, fofb_reference.c: each is given the words after the CRC, and may
 * extend its reader. */
word_store fofb_store_bank, fofb_store_excitation, fofb_store_reference;

/* fofb_loop.c */
uint32_t fofb_command(fofb *self, uint32_t event);
uint32_t fofb_swap(fofb *self);
void fofb_trip(fofb *self);
void fofb_trip_late(fofb *self);
void fofb_obey_inhibit(fofb *self);
void fofb_advance_ramp(fofb *self);

/* fofb_reference.c */
int fofb_within_reach(fofb *self, const gains *g, const int32_t *known);
void fofb_start_reference(fofb *self, int from_open);
void fofb_change_reference(fofb *self, const int32_t *previous);
uint32_t fofb_adopt_reference(fofb *self);
void fofb_advance_reference(fofb *self);
void fofb_drop_reference(fofb *self);

/* fofb_sensors.c */
int fofb_read_bpms(fofb *self);
void fofb_accuse_lone_steps(fofb *self);
int fofb_find_jump_levels(const fofb *self, float *nm);

/* fofb_noise.c */
void fofb_prepare_listener(listener *l, uint32_t rate_hz);
int fofb_hear(listener *l, const hearing *how, const float *moved, int32_t *reversals,
              float *scratch, size_t count);
int fofb_mark_faded(int32_t *marks, float *unanswered, const listener *l, float level,
                    size_t count);

/* fofb_frozen.c */
void fofb_forget_answers(fofb *self);
int fofb_expect(fofb *self, const float *correction_mm, int continuous);
void fofb_allow_dimming(fofb *self, float pending_nm);
hearing fofb_how_to_hear(const fofb *self);
int fofb_listen(fofb *self);
uint32_t fofb_mark_frozen(fofb *self);
void fofb_ignore_silent(const fofb *self, float *nm);

/* fofb_stale.c */
int fofb_mark_stale(int32_t *marks, signatures *x, const int32_t *reading, const float *moved,
                    const float *noise, uint32_t longest);
int fofb_judge_staleness(fofb *self);

/* fofb_masks.c */
void fofb_mask(fofb *self, size_t i, uint32_t cause);
void fofb_unmask(fofb *self, const int32_t *except);
void fofb_accuse(fofb *self);
void fofb_watch_suspects(fofb *self);
void fofb_acquit(fofb *self);

/* fofb_steady.c */
void fofb_remember_orbit(fofb *self);
void fofb_find_recent_orbit(const fofb *self, int32_t *nm);
void fofb_find_steady_orbit(const fofb *self, int32_t *nm);

/* fofb_watchdog.c */
int fofb_judge_orbit(fofb *self);
int fofb_judge_clipping(fofb *self);
int fofb_latch(fofb *self, uint32_t cause, uint32_t device, double value);

/* fofb_matrix.c */
void fofb_keep_warm(fofb *self, const gains *g, uint32_t pairs);

/* fofb_step.c */
void fofb_use_filters(fofb *self);
void fofb_start_controller(fofb *self, int from_open);
void fofb_drive_correctors(fofb *self);
int fofb_step(fofb *self);

/* fofb_currents.c */
void fofb_exchange(fofb *self);
int fofb_overloaded(fofb *self);
int fofb_latch_overload(fofb *self);
void fofb_trim(fofb *self);
void fofb_mark_sound(fofb *self);
int fofb_roll_back(fofb *self);
void fofb_find_fallback(fofb *self, int would_trip, int32_t *ua);
void fofb_forget_error(fofb *self);
void fofb_excuse_move(fofb *self, const int32_t *previous);
void fofb_set_releasing(fofb *self, uint32_t on);
void fofb_release(fofb *self);
void fofb_begin_fade(fofb *self);
void fofb_fade(fofb *self);
void fofb_zero(fofb *self);
int fofb_output(fofb *self);

/* fofb_excite.c */
void fofb_begin_excitation(fofb *self);
void fofb_end_excitation(fofb *self, uint32_t how, uint32_t device);
int fofb_advance_excitation(fofb *self);
void fofb_excite_reference(fofb *self);
void fofb_excite_outputs(fofb *self);

/* fofb_wave.c. Each takes an excitation's head. */
int fofb_find_signal(float *signal, int32_t *scratch, const wave *w, const uint32_t *head,
                     const playhead *at, size_t channels);
int fofb_add_signal(int32_t *out, int32_t *full, const int32_t *now, const float *signal,
                    const int32_t *setpoints, const wave *w, size_t count);
void fofb_play(playhead *at, const uint32_t *head);

static inline uint32_t planned_samples(const uint32_t *head)
{
    return head[FOFB_EXCITE_SAMPLES] + 2 * head[FOFB_EXCITE_FADE];
}

#endif
