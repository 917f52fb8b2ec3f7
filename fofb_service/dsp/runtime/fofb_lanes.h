/* What the control core and the lanes hand to each other when a plane has two rates.
 *
 * Time is cut into blocks of samples. In every sample, each lane drives its strip of the fastest
 * array, and gathers statistics of its strip of the BPMs. Once a block, the control core reads
 * those summaries, runs the guards and the slow array, and writes one order for all the lanes:
 *
 *     block            k              k + 1                  k + 2
 *     lanes            summary k                             obey order k + 2
 *     control core                    summary k -> order
 *
 * Orders, summaries and gains each have two buffers, which take turns. Every buffer has one writer,
 * who writes it back and then posts its number. A reader looks at the number and then invalidates
 * the buffer. So it all holds between cores whose caches are not coherent.
 *
 * What cannot wait for two blocks, a lane does by itself. It stops steering when a reading jumps,
 * and it halts all the lanes when the loop must trip. Either lasts until an order comes from a
 * control core that has heard of it.
 *
 * An array that is "as dealt" has an element for every corrector of the ring: first those that lane
 * 0 writes, in its order, then those of lane 1, and so on.
 */
#ifndef FOFB_LANES_H
#define FOFB_LANES_H

#include "fofb_vectors.h"

#define NEVER 1e30f /* a level that no reading reaches */

/* A block in which the lanes wait for a jump, outside a pause, costs this much credit, and any
 * other earns 1. One jump takes two such blocks, so the credit covers four in quick succession. */
#define WAIT_COST 4
#define MOST_WAIT_CREDIT 32

/* A word with a cache line to itself. */
typedef struct {
    volatile uint32_t value;
    uint32_t spare[CACHE_LINE / sizeof(uint32_t) - 1];
} posting;

/* The writer must already have written back whatever the word announces. */
static inline void post(posting *word, uint32_t value)
{
    FOFB_BARRIER();
    FOFB_STORE(&word->value, value);
    FOFB_WRITE_BACK(word, sizeof *word);
}

static inline uint32_t peek(const posting *word)
{
    FOFB_INVALIDATE(word, sizeof *word);
    return FOFB_LOAD(&word->value);
}

/* Whether counter a is past counter b, though both wrap. */
static inline int is_after(uint32_t a, uint32_t b)
{
    return a - b - 1u < 0x7FFFFFFFu;
}

/* Every lane reads these for every BPM in every sample. The DSP loads such a pair at once. */
typedef struct {
    int32_t reference; /* nm */
    float jump;        /* the nm that a reading may not move in a sample, or NEVER */
} bpm_target;

typedef struct {
    float read_limit; /* nm; 0 for a reading that must not steer */
    float model;      /* mm: the part of the model's output that the control core works out */
} bpm_input;

/* What the lanes are to do in one block. Each count tells a lane, by changing, of an event. */
typedef struct {
    uint32_t number; /* of that block */
    uint32_t heard;  /* the control core has read the summaries of all samples before this one */
    uint32_t loads, set; /* how many banks have taken effect, and which set of gains runs */
    uint32_t retunings;  /* how many of those had other gains than the bank before */
    uint32_t starts;     /* how often the feedback has started from the currents as they stood */
    int from_open, rebase; /* how it last did so */
    int feedback, paused;
    double level; /* of the ramp */
    uint32_t trip_samples, stale_samples;
    int listens; /* for the readings' noise */
    hearing hear;
    int drops_repeats; /* a reading that has repeated for STEERING_SAMPLES must not steer */
    uint32_t excitations; /* how many have begun */
    int exciting;
    uint32_t excitation_head[FOFB_EXCITE_HEAD_WORDS];

    /* By ring, for the BPMs. */
    bpm_target *targets;
    bpm_input *inputs;
    float *trip; /* the nm from the reference, or NEVER */
    /* As dealt, for the correctors, in uA. With feedback, the lanes work out their own outputs.
     * `fallback` is for lanes that halt while they have feedback. */
    int32_t *outputs, *fallback, *setpoints;
    float *bias; /* A, to take off the drive of each corrector that the lanes run, in their order */
} order;

/* Something that a lane has found. */
typedef struct {
    uint32_t cause; /* a FOFB_TRIP_ number, or 0 if there is nothing */
    uint32_t sample, device;
    int32_t value;
} finding;

/* The statistics of a block's readings, in nm. */
enum { LAST_READING, HIGHEST, LOWEST, REVERSALS, WHOLE_STATISTICS };
enum { LARGEST_MOVE, SEEN_SUM /* mm */, RECENT_NOISE, USUAL_NOISE, NOISE_PACE, REAL_STATISTICS };
typedef struct {
    int32_t *whole[WHOLE_STATISTICS];
    float *real[REAL_STATISTICS];
} statistics;

/* What one lane saw and did in one block. */
typedef struct {
    uint32_t starts, retunings; /* as in its order */
    int feedback;               /* it had feedback throughout */
    int steered;                /* and its outputs never waited */
    int waited;                 /* they did so for a jump */
    int inhibited;              /* in any sample */
    uint32_t overruns;          /* samples that were late, missed or without an order */
    float load;                 /* the largest share of a sample that its work took */
    finding halt;               /* the first reason that it had to halt the lanes */
    finding stale;              /* the first stale reading */
    finding clip;               /* the last output at its clip */
    finding full;               /* the first sample in which an excitation would pass a limit */
    int32_t *is_full;           /* then 1 for each such output, as the lane has no time to search */
    uint32_t first_output, output_count; /* those that it wrote, as dealt */
    statistics bpm;             /* for its strip of the ring's BPMs */
    float *model_sum;           /* A, for its strip of correctors */
    int32_t *outputs;           /* uA, in the last sample and without any excitation */
} summary;

/* One lane's part of a bank. */
typedef struct {
    array filters;
    uint32_t first_row;  /* its strip's place among the correctors that the lanes run */
    int is_slow;         /* those are a single array */
    uint32_t outputs;    /* how many correctors it writes: its strip, and a share of the others */
    uint32_t first_output; /* where those begin, as dealt */
    uint32_t *corrector; /* each one's place in the ring */
    int32_t *limit;      /* uA, for the magnets of its strip */
    float *k;            /* its strip of K in tiles, with a column for every BPM of the ring */
} lane_gains;

/* Where the buffers are that all the cores share, and how long. It is fixed at the start. */
typedef struct {
    uint32_t lanes;
    posting *issued; /* the number of the newest whole order */
    /* One for each lane. It posts twice the number of the sample in which all the lanes must halt.
     * The lowest bit alternates, so that each alarm differs from the one before. */
    posting *alarms;
    posting *finished; /* one for each lane: how many blocks it has summarised */
    order *orders[2];
    wave excitation, dealt_excitation; /* for the reference, by ring; and for the correctors */
    size_t order_bytes, excitation_bytes;
} exchange;

/* The buffers that one lane shares with the control core, in the lane's own memory. */
typedef struct {
    uint32_t first_bpm, bpm_count; /* its strip of the ring */
    summary *summaries[2];
    lane_gains *sets[2];
    size_t summary_bytes, gains_bytes;
} lane_buffers;

/* A lane's excitation. */
typedef struct {
    playhead at;
    wave own; /* its part of the dealt excitation: the correctors that it writes */
    float *signal, *held;
    int32_t *sent;
} lane_exciter;

struct fofb_lane {
    posting ready; /* FOFB_MAGIC once the control core has set the lane up */
    size_t bytes;
    uint32_t index, bpms, block;
    exchange shared;
    lane_buffers own;

    uint32_t sample, phase, blocks; /* since the start; within the block; and finished */
    order order;                    /* a copy of the head of the last one that came */
    summary *summary;
    int noted; /* the summary has its readings */
    int halted, waiting;
    int fallen;                        /* the halt has put the outputs on their fallback */
    int cut_off;                       /* the halt is for an inhibit */
    uint32_t halted_at, waiting_since; /* samples that the control core must hear of first */
    int starting, rebase;
    uint32_t alarms_obeyed[FOFB_MAX_LANES];
    stopwatch watch;

    /* Its strip of the BPMs. */
    int32_t *reading;
    float *moved, *scratch;
    int32_t *marks; /* also scratch for its correctors and its channels */
    uint32_t *past_limit;
    listener noise;
    signatures stale;

    /* The feedback. The first four are by ring. */
    int32_t *last;
    uint32_t *repeats; /* samples running, by ring */
    float *error;
    float *signal; /* the nm that are added to the reference: its excitation's, or `silence` */
    float *silence;
    const lane_gains *gains;
    controller control;

    /* The correctors that it writes, in uA. */
    uint32_t outputs, first_output, *corrector;
    int32_t *now, *fallback;
    const int32_t *setpoints; /* in the order */
    lane_exciter excite;
};

/* The control core's side of all this. */
struct lane_control {
    exchange shared;
    lane_buffers lane[FOFB_MAX_LANES];
    fofb_lane *lanes[FOFB_MAX_LANES]; /* for taking turns on one core */
    uint32_t max_slow, max_fast;      /* correctors that the control core runs, and the lanes */

    uint32_t number; /* of the block in which it is working */
    uint32_t turn, done; /* the sample within that block, and the pieces of work that are done */
    uint32_t loads, retunings, starts, excitations; /* as in an order */
    int from_open, rebase;
    uint32_t finished[FOFB_MAX_LANES]; /* as each lane had posted when the work of a block began */
    uint32_t had_feedback;             /* a bit for each order, with the newest lowest */

    /* The last block's summaries, joined. */
    statistics bpm; /* by ring */
    finding stale, clip;
    int waited;
    int steered; /* the slow array may take a step on it */
    uint32_t steered_retunings; /* as they were when that was judged */
    int32_t wait_credit;

    float *highest, *lowest; /* the orbit in that block, in use */
    float *held;             /* A, in use: the outputs of g that an order's `model` comes from */
    float *scratch;          /* for the BPMs in use */
    uint32_t *dealt;         /* each corrector's place in the ring, as dealt */
    int32_t *currents;       /* uA, by ring, on their way into an order */
};

static inline order *next_order(const lane_control *b)
{
    return b->shared.orders[(b->number + 1) & 1u];
}

/* Whether a halt that is still to be answered can have taken the outputs from where the loop had
 * them. A lane that misses an order halts by the one before, so that goes three orders back. */
static inline int was_steering(const fofb *self)
{
    const int still_on = self->state == HELD || self->state == OPENING;
    return has_feedback(self->state) || (still_on && self->lanes->had_feedback & 7u);
}

/* Whether the lanes are playing the excitation's table in this block, though it may have ended. */
static inline int lanes_are_exciting(const fofb *self)
{
    return self->lanes && self->lanes->shared.orders[self->lanes->number & 1u]->exciting;
}

/* fofb_lane_memory.c */
void fofb_share_out_exchange(fofb *self, arena *own, arena *shared, const capacity *r,
                             size_t excitation_bytes);
size_t fofb_set_up_lane(fofb *self, void *memory, uint32_t index, const capacity *r);

/* fofb_lane_watch.c, fofb_lane_step.c, fofb_lane_excite.c */
void fofb_clear_statistics(fofb_lane *lane);
int fofb_watch_strip(fofb_lane *lane, const int32_t *nm);
void fofb_complete_statistics(fofb_lane *lane);
void fofb_note_readings(fofb_lane *lane);
int fofb_steer(fofb_lane *lane, const int32_t *bpm_nm);
void fofb_begin_lane_excitation(fofb_lane *lane);
float *fofb_find_reference_signal(fofb_lane *lane);
const int32_t *fofb_excite_lane_outputs(fofb_lane *lane);

/* fofb_summaries.c */
int fofb_collect(fofb *self, int late);
void fofb_answer_lateness(fofb *self);

/* fofb_orders.c */
void fofb_deal_gains(fofb *self, const gains *g);
int fofb_issue_order(fofb *self);

/* fofb_block.c */
int fofb_find_slow_errors(fofb *self);
void fofb_take_turns(fofb *self, const int32_t *bpm_nm, int32_t *out_ua);

/* Keeps the earlier of two findings. Within one sample it goes by the cause and then the device, so
 * that what is kept does not depend on how the work is divided among the lanes. */
static inline void keep_first(finding *kept, const finding *other)
{
    const int comes_first = other->sample != kept->sample ? is_after(kept->sample, other->sample)
                            : other->cause != kept->cause ? other->cause < kept->cause
                                                          : other->device < kept->device;
    if (other->cause && (!kept->cause || comes_first))
        *kept = *other;
}

/* Halts all the lanes in the next sample. An alarm for this sample or the next is left as it is, as
 * another lane may not yet have seen it. */
static inline void raise_halt(fofb_lane *lane, uint32_t cause, uint32_t device, int32_t value)
{
    const finding reason = {cause, lane->sample, device, value};
    posting *own = lane->shared.alarms + lane->index;
    const uint32_t last = FOFB_LOAD(&own->value);
    const int is_posted = last != lane->alarms_obeyed[lane->index];

    if (!is_posted && !(lane->halted && last >> 1 == (lane->sample << 1) >> 1))
        post(own, 2 * (lane->sample + 1) + (~last & 1u));
    keep_first(&lane->summary->halt, &reason);
}

/* The part of `all` that lane `index` gets if each before it gets `each`. */
static inline uint32_t strip_length(uint32_t all, uint32_t each, uint32_t index)
{
    const uint32_t left = all > index * each ? all - index * each : 0;
    return left < each ? left : each;
}

#endif
