/* What a lane learns of its strip of the BPMs in every sample, whatever the loop's state. */
#include "fofb_lanes.h"

void fofb_clear_statistics(fofb_lane *lane)
{
    const statistics *s = &lane->summary->bpm;
    const size_t count = whole_vectors(lane->own.bpm_count);

    fill_integers(s->whole[HIGHEST], INT32_MIN, count);
    fill_integers(s->whole[LOWEST], INT32_MAX, count);
    fill_integers(s->whole[REVERSALS], 0, count);
    fill_floats(s->real[LARGEST_MOVE], 0.0f, count);
    fill_floats(s->real[SEEN_SUM], 0.0f, count);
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

KERNEL void take_moves(float *restrict moved, float *restrict largest, int32_t *restrict reading,
                       const int32_t *restrict nm, size_t count)
{
    EACH(i, count, {
        const float move = moved[i] = difference(nm[i], reading[i]);
        largest[i] = magnitude(move) > magnitude(largest[i]) ? move : largest[i];
        reading[i] = nm[i];
    });
}

KERNEL void widen(int32_t *restrict highest, int32_t *restrict lowest, const int32_t *restrict nm,
                  size_t count)
{
    for (size_t i = 0; i < count; i++) {
        highest[i] = nm[i] > highest[i] ? nm[i] : highest[i];
        lowest[i] = nm[i] < lowest[i] ? nm[i] : lowest[i];
    }
}

/* A BPM that is masked, or not in use, does not count. */
static void report_stale(fofb_lane *lane)
{
    for (uint32_t i = 0, b = lane->own.first_bpm; i < lane->own.bpm_count; i++, b++) {
        if (!lane->marks[i] || lane->order.trip[b] == NEVER)
            continue;
        const finding stale = {FOFB_TRIP_STALE, lane->sample, b, 0};
        keep_first(&lane->summary->stale, &stale);
        if (lane->order.feedback && !lane->halted)
            raise_halt(lane, FOFB_TRIP_STALE, b, 0);
        return;
    }
}

/* `nm` is this sample's readings of the strip. */
static int watch_strip(fofb_lane *lane, const int32_t *nm)
{
    const statistics *s = &lane->summary->bpm;
    const order *o = &lane->order;
    const size_t count = lane->own.bpm_count;

    take_moves(lane->moved, s->real[LARGEST_MOVE], lane->reading, nm, count);
    widen(s->whole[HIGHEST], s->whole[LOWEST], nm, count);
    if (o->listens)
        fofb_hear(&lane->noise, &o->hear, lane->moved, s->whole[REVERSALS], lane->scratch,
                  whole_vectors(count));
    if (o->stale_samples && fofb_mark_stale(lane->marks, &lane->stale, lane->reading, lane->moved,
                                            lane->noise.usual, o->stale_samples))
        report_stale(lane);
    return 0;
}
VECTORISED_WITH(fofb_watch_strip, watch_strip, (fofb_lane *lane, const int32_t *nm), (lane, nm))
