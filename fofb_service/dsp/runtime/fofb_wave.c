/* An excitation's signal in one sample. With two rates, each lane works out its own channels. */
#include "fofb_vectors.h"

static inline uint32_t place_in_table(uint32_t shift, uint32_t entry, uint32_t entries)
{
    const uint32_t on = entry + (shift & ~FOFB_FAST_CHANNEL);
    return on - (entries & -(uint32_t)(on >= entries));
}

#ifdef _TMS320C6X
PIPELINED(void, play_channels, float *restrict signal, const int16_t *restrict table,
          const uint32_t *restrict shift, const float *restrict amplitude, uint32_t entry,
          uint32_t entries, float envelope, size_t count)
{
    EACH(i, count, {
        const float picked = table[place_in_table(shift[i], entry, entries)];
        signal[i] = envelope * amplitude[i] * picked;
    });
}
#else /* a PC takes three passes, of which the first and the last vectorise */
KERNEL void find_places(int32_t *restrict place, const uint32_t *restrict shift, uint32_t entry,
                        uint32_t entries, size_t count)
{
    EACH(i, count, place[i] = (int32_t)place_in_table(shift[i], entry, entries));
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
#endif

static int find_signal(float *signal, int32_t *scratch, const wave *w, const uint32_t *head,
                       const playhead *at, size_t channels)
{
    const uint32_t left = planned_samples(head) - at->played, fade = head[FOFB_EXCITE_FADE];
    const uint32_t from_edge = at->played < left ? at->played + 1 : left;
    const float envelope = from_edge > fade ? 1.0f : (float)from_edge / (float)(fade + 1);
    const size_t count = whole_vectors(channels);

#ifdef _TMS320C6X
    (void)scratch;
    play_channels(signal, w->table, w->shift, w->amplitude, at->entry, head[FOFB_EXCITE_ENTRIES],
                  envelope, count);
#else
    find_places(scratch, w->shift, at->entry, head[FOFB_EXCITE_ENTRIES], count);
    look_up(scratch, w->table, channels);
    amplify(signal, scratch, w->amplitude, envelope, count);
#endif
    return 0;
}
VECTORISED_WITH(fofb_find_signal, find_signal,
                (float *signal, int32_t *scratch, const wave *w, const uint32_t *head,
                 const playhead *at, size_t channels),
                (signal, scratch, w, head, at, channels))

/* Only a corrector that is excited can fail here. The others are the watchdog's.
 * Returns whether it has marked any. */
PIPELINED(int32_t, add_and_mark_full, int32_t *restrict out, int32_t *restrict marks,
          const int32_t *restrict now, const float *restrict signal,
          const int32_t *restrict setpoints, const int32_t *restrict limit,
          const int32_t *restrict most, const float *restrict amplitude, size_t count)
{
    int32_t any = 0;
    EACH(c, count, {
        const int32_t ua = now[c] + (int32_t)(signal[c] + float_with_sign(0.5f, signal[c]));
        const int32_t clips = (ua > most[c]) | (ua < -most[c]);
        marks[c] = (clips | overloads(setpoints[c], ua, limit[c])) & (amplitude[c] != 0.0f);
        out[c] = marks[c] ? now[c] : ua;
        any |= marks[c];
    });
    return any;
}

/* Gives the outputs with the signal added to `now`. Those that it would take past a limit go
 * without it, and are marked as `full`. Returns whether there are any. */
static int add_within_limits(int32_t *out, int32_t *full, const int32_t *now, const float *signal,
                             const int32_t *setpoints, const wave *w, size_t count)
{
    return add_and_mark_full(out, full, now, signal, setpoints, w->limit, w->clip, w->amplitude,
                             count);
}
VECTORISED_WITH(fofb_add_signal, add_within_limits,
                (int32_t *out, int32_t *full, const int32_t *now, const float *signal,
                 const int32_t *setpoints, const wave *w, size_t count),
                (out, full, now, signal, setpoints, w, count))

/* Goes on to the next sample. It stops at the end, where the signal is 0. */
void fofb_play(playhead *at, const uint32_t *head)
{
    at->played += at->played < planned_samples(head);
    if (++at->held == head[FOFB_EXCITE_HOLD]) {
        at->held = 0;
        at->entry = at->entry + 1 < head[FOFB_EXCITE_ENTRIES] ? at->entry + 1 : 0;
    }
}
