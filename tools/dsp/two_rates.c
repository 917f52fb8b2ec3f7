/* The events of a plane with two rates. A lane's longest samples are a block's first and last, and
 * the control core's longest block has all of its products, as well as a request and a trip. */
#include "stage.h"

static uint32_t failing_phase;

/* Every lane's last BPM is stale and has been too far off for too long, every output clips, and
 * the last magnet is overloaded, also by any excitation. The ring's first BPM is silent.
 * Each lane then searches its whole strip for each of those. */
static void fail_lanes(uint32_t phase, int32_t *bpm_nm)
{
    for (uint32_t i = 0; phase == failing_phase && i < plane->lanes->shared.lanes; i++) {
        fofb_lane *lane = plane->lanes->lanes[i];
        const order *o = lane->shared.orders[lane->blocks & 1u];
        lane_gains *g = lane->own.sets[o->set];
        uint32_t last = lane->own.bpm_count;

        while (last && o->trip[lane->own.first_bpm + last - 1] == NEVER)
            last--;
        if (last--) {
            bpm_nm[lane->own.first_bpm + last] = 0;
            lane->stale.latest[last] = lane->stale.slow.of[last] = 0;
            lane->noise.usual[last] = 1000.0f;
            lane->past_limit[last] = o->trip_samples;
            o->trip[lane->own.first_bpm + last] = 0.0f;
        }
        lane->repeats[0] = STEERING_SAMPLES;
        lane->last[0] = bpm_nm[0];
        if (g->filters.count) {
            g->filters.limit = 1e-6;
            g->limit[g->filters.count - 1] = 0;
            lane->shared.dealt_excitation.limit[g->first_output + g->outputs - 1] = 0;
        }
    }
}

/* The lanes fail in this sample of the next block. A load mends what that does to their gains. */
static int fail_in_sample(uint32_t phase)
{
    const fofb_lane *lane = plane->lanes->lanes[0];

    failing_phase = phase;
    meddle = fail_lanes;
    run(1);
    meddle = NULL;
    const summary *s = lane->summary;
    const int all = s->stale.cause && s->clip.cause && s->halt.cause == FOFB_TRIP_BPM;
    run(2);
    plane->stale.recent = 0;
    return all && STATUS(STATE) == FOFB_STATE_TRIPPED;
}

/* Stops after the block in which the control core takes the bank. The lanes take it in the next. */
static int swap(const uint32_t *bank)
{
    begin_load(bank);
    load_until(0);
    return STATUS(CRC) == bank[FOFB_BANK_CRC];
}

/* A lane's copy of the gains is made at each swap. This makes it afresh, without a load. */
static int mend(void)
{
    fofb_deal_gains(plane, plane->running);
    run(1);
    return recover();
}

/* The control core masks a BPM, runs the slow array into its clip, and trips, in one block. */
static int fail_as_reference_comes(const uint32_t *slot)
{
    stuck = (int)plane->running->bpm[0];
    run(1);
    begin_reference(slot);
    freeze(0);
    overload(1);
    run(1);
    overload(0);
    stuck = -1;
    return plane->state == TRIP_HELD && STATUS(MASKED) == 1 && has_reference(slot);
}

static void play_loads(void)
{
    const reader *read = &plane->load.read;

    phase("new guards", load(watchful) && plane->state == CLOSED);
    phase("every fault as new gains end an excitation",
          excite(on_reference) && swap(retuned) && fail_in_sample(0));
    phase("every fault in a block's last sample", mend() && fail_in_sample(plane->block - 1));

    int as_meant = mend();
    begin_load(moved);
    load_until(8);
    as_meant &= fail_as_reference_comes(golden) && read->area;
    phase("a mask, clips and a trip as a reference comes, in a load", as_meant);
    as_meant = recover();
    load_until(0);
    run(2);
    phase("a new reference with the same gains", as_meant && STATUS(CRC) == moved[FOFB_BANK_CRC]);
}

static void play_jumps(void)
{
    spike(plane->running->ny);
    run(1);
    const int paused = STATUS(PAUSES) == 1;
    while (plane->bpm.paused)
        run(1);
    phase("a pause", paused && plane->state == CLOSED);

    run(1);
    spike(plane->running->ny / 4 - 1);
    run(2);
    phase("many BPMs jump, and return", STATUS(TRIP_CAUSE) == FOFB_TRIP_TOO_MANY && recover());
}

static void play_excitations(void)
{
    phase("every fault as the lanes take a bank, exciting the reference",
          excite(on_reference) && swap(retuned) && is_exciting(plane) && fail_in_sample(0));
    phase("every fault as an excitation of the outputs begins",
          mend() && begin_excitation(on_outputs) && fail_in_sample(0));
    phase("every fault in a block's last sample, exciting the outputs",
          mend() && excite(on_outputs) && fail_in_sample(plane->block - 1));
    phase("every fault as the lanes take a bank, exciting the outputs",
          mend() && excite(on_outputs) && swap(moved) && is_exciting(plane) && fail_in_sample(0));

    const int excited = mend() && excite(on_outputs);
    phase("a mask, clips and a trip as a reference comes, exciting",
          excited && fail_as_reference_comes(nudged));
}

void play_two_rates(void)
{
    play_loads();
    play_jumps();
    play_excitations();
    const int closed = recover();
    inhibited = 1;
    run(2);
    inhibited = 0;
    run(2);
    phase("the inhibit", closed && STATUS(TRIP_CAUSE) == FOFB_TRIP_INHIBIT);
}
