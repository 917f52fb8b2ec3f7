/* What a lane learns of its strip of the BPMs in every sample, whatever the loop's state. */
#include "fofb_lanes.h"

PIPELINED(void, clear_statistics, int32_t *restrict highest, int32_t *restrict lowest,
          int32_t *restrict reversals, float *restrict largest, float *restrict seen, size_t count)
{
    EACH(i, count, {
        highest[i] = INT32_MIN;
        lowest[i] = INT32_MAX;
        reversals[i] = 0;
        largest[i] = seen[i] = 0.0f;
    });
}

void fofb_clear_statistics(fofb_lane *lane)
{
    const statistics *s = &lane->summary->bpm;

    clear_statistics(s->whole[HIGHEST], s->whole[LOWEST], s->whole[REVERSALS],
                     s->real[LARGEST_MOVE], s->real[SEEN_SUM], whole_vectors(lane->own.bpm_count));
    lane->noted = 0;
}

/* Makes the latest readings the ones that stand for this block. */
void fofb_note_readings(fofb_lane *lane)
{
    if (!lane->noted)
        copy_integers(lane->summary->bpm.whole[LAST_READING], lane->reading, lane->own.bpm_count);
    lane->noted = 1;
}

void fofb_complete_statistics(fofb_lane *lane)
{
    const statistics *s = &lane->summary->bpm;
    const size_t count = lane->own.bpm_count;

    fofb_note_readings(lane);
    copy_floats(s->real[RECENT_NOISE], lane->noise.recent, count);
    copy_floats(s->real[USUAL_NOISE], lane->noise.usual, count);
    copy_floats(s->real[NOISE_PACE], lane->noise.pace, count);
}

PIPELINED(void, take_moves, float *restrict moved, float *restrict largest,
          int32_t *restrict highest, int32_t *restrict lowest, int32_t *restrict reading,
          const int32_t *restrict nm, size_t count)
{
    EACH(i, count, {
        const float move = moved[i] = difference(nm[i], reading[i]);
        largest[i] = magnitude(move) > magnitude(largest[i]) ? move : largest[i];
        highest[i] = nm[i] > highest[i] ? nm[i] : highest[i];
        lowest[i] = nm[i] < lowest[i] ? nm[i] : lowest[i];
        reading[i] = nm[i];
    });
}

/* The first that is marked and has a trip level, or else `count`. */
KERNEL uint32_t first_watched(const int32_t *marks, const float *trip, uint32_t count)
{
    uint32_t first = count;
    for (uint32_t i = count; i-- > 0;)
        first = marks[i] & (as_bits(trip[i]) != as_bits(NEVER)) ? i : first;
    return first;
}

/* A BPM that is masked, or not in use, does not count. */
static void report_stale(fofb_lane *lane)
{
    const uint32_t first = lane->own.first_bpm, count = lane->own.bpm_count;
    const uint32_t i = first_watched(lane->marks, lane->order.trip + first, count);
    const finding stale = {FOFB_TRIP_STALE, lane->sample, first + i, 0};

    if (i == count)
        return;
    keep_first(&lane->summary->stale, &stale);
    if (lane->order.feedback && !lane->halted)
        raise_halt(lane, FOFB_TRIP_STALE, stale.device, 0);
}

/* `nm` is this sample's readings of the strip. */
static int watch_strip(fofb_lane *lane, const int32_t *nm)
{
    const statistics *s = &lane->summary->bpm;
    const order *o = &lane->order;
    const size_t count = lane->own.bpm_count;

    take_moves(lane->moved, s->real[LARGEST_MOVE], s->whole[HIGHEST], s->whole[LOWEST],
               lane->reading, nm, count);
    if (o->listens)
        fofb_hear(&lane->noise, &o->hear, lane->moved, s->whole[REVERSALS], lane->scratch,
                  whole_vectors(count));
    if (o->stale_samples && fofb_mark_stale(lane->marks, &lane->stale, lane->reading, lane->moved,
                                            lane->noise.usual, o->stale_samples))
        report_stale(lane);
    return 0;
}
VECTORISED_WITH(fofb_watch_strip, watch_strip, (fofb_lane *lane, const int32_t *nm), (lane, nm))
