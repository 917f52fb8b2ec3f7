/* An excitation's signal in one sample. With two rates, each lane works out its own channels. */
#include "fofb_vectors.h"

KERNEL void find_places(int32_t *restrict place, const uint32_t *restrict shift, uint32_t entry,
                        uint32_t entries, size_t count)
{
    EACH(i, count, {
        const uint32_t on = entry + (shift[i] & ~FOFB_FAST_CHANNEL);
        place[i] = (int32_t)(on - (entries & -(uint32_t)(on >= entries)));
    });
}

/* Four at a time. Spare channels do no harm. */
KERNEL void look_up(int32_t *restrict picked, const int16_t *restrict table, size_t count)
{
    for (size_t i = 0; i < count; i += 4) {
        picked[i] = table[picked[i]];
        picked[i + 1] = table[picked[i + 1]];
        picked[i + 2] = table[picked[i + 2]];
        picked[i + 3] = table[picked[i + 3]];
    }
}

KERNEL void amplify(float *restrict signal, const int32_t *restrict picked,
                    const float *restrict amplitude, float envelope, size_t count)
{
    EACH(i, count, signal[i] = envelope * amplitude[i] * (float)picked[i]);
}

/* In three passes, of which the first and the last vectorise. */
static int find_signal(float *signal, int32_t *scratch, const wave *w, const uint32_t *head,
                       const playhead *at, size_t channels)
{
    const uint32_t left = planned_samples(head) - at->played, fade = head[FOFB_EXCITE_FADE];
    const uint32_t from_edge = at->played < left ? at->played + 1 : left;
    const float envelope = from_edge > fade ? 1.0f : (float)from_edge / (float)(fade + 1);
    const size_t count = whole_vectors(channels);

    find_places(scratch, w->shift, at->entry, head[FOFB_EXCITE_ENTRIES], count);
    look_up(scratch, w->table, channels);
    amplify(signal, scratch, w->amplitude, envelope, count);
    return 0;
}
VECTORISED_WITH(fofb_find_signal, find_signal,
                (float *signal, int32_t *scratch, const wave *w, const uint32_t *head,
                 const playhead *at, size_t channels),
                (signal, scratch, w, head, at, channels))

KERNEL void add_signal(int32_t *restrict out, const float *restrict signal, size_t count)
{
    EACH(c, count, out[c] += (int32_t)(signal[c] + float_with_sign(0.5f, signal[c])));
}

/* Only a corrector that is excited can fail here. The others are the watchdog's.
 * Returns whether it has marked any. */
KERNEL int32_t mark_full(int32_t *restrict marks, const int32_t *restrict out,
                         const int32_t *restrict setpoints, const int32_t *restrict limit,
                         const float *restrict amplitude, const uint32_t *restrict shift,
                         int32_t slow_clip, int32_t fast_clip, size_t count)
{
    int32_t any = 0;
    EACH(c, count, {
        const int32_t is_fast = -(int32_t)(shift[c] / FOFB_FAST_CHANNEL);
        const int32_t most = slow_clip + ((fast_clip - slow_clip) & is_fast);
        const int32_t clips = (out[c] > most) | (out[c] < -most);
        const int32_t full = clips + overloads(setpoints[c], out[c], limit[c]);
        marks[c] = full & -(amplitude[c] != 0.0f);
        any |= marks[c];
    });
    return any;
}

/* Adds the signal to the outputs, and marks as `full` those that it takes past a limit. Returns
 * whether there are any. */
static int add_within_limits(int32_t *out, int32_t *full, const float *signal,
                             const int32_t *setpoints, const wave *w, const uint32_t *head,
                             size_t count)
{
    add_signal(out, signal, count);
    return mark_full(full, out, setpoints, w->limit, w->amplitude, w->shift,
                     (int32_t)head[FOFB_EXCITE_OUTPUT_LIMIT_UA],
                     (int32_t)head[FOFB_EXCITE_FAST_LIMIT_UA], count);
}
VECTORISED_WITH(fofb_add_signal, add_within_limits,
                (int32_t *out, int32_t *full, const float *signal, const int32_t *setpoints,
                 const wave *w, const uint32_t *head, size_t count),
                (out, full, signal, setpoints, w, head, count))

/* Goes on to the next sample. It stops at the end, where the signal is 0. */
void fofb_play(playhead *at, const uint32_t *head)
{
    at->played += at->played < planned_samples(head);
    if (++at->held == head[FOFB_EXCITE_HOLD]) {
        at->held = 0;
        at->entry = at->entry + 1 < head[FOFB_EXCITE_ENTRIES] ? at->entry + 1 : 0;
    }
}
