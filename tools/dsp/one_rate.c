/* The events of a plane with one rate. The last phases pile several faults on one sample. */
#include "stage.h"

enum { TICKS_LEFT = 60 }; /* of a load, which outlast a pause and end within P */

/* In one sample as many BPMs freeze or jump as may be masked, every output clips, and every
 * corrector is overloaded. */
static int fail_at_once(void)
{
    const uint32_t most = plane->running->guard.max_masked;

    freeze(0);
    overload(1);
    spike(most - 1);
    overload(0);
    stuck = -1;
    return plane->state == TRIP_HELD && STATUS(MASKED) == most;
}

static void play_commands(void)
{
    phase("new gains", load(watchful));
    phase("other lines", load(retuned));
    command(FOFB_EVENT_HOLD, 2);
    phase("holding and resuming", plane->state == HELD && recover());
    phase("exciting the reference", excite(on_reference));
    command(FOFB_EVENT_STOP_EXCITATION, 2);
    phase("exciting the outputs", excite(on_outputs));
    phase("a new reference while exciting", load(moved) && is_exciting(plane));
    phase("new gains while exciting", load(watchful) && !is_exciting(plane));
}

static void play_faults(void)
{
    const reader *read = &plane->load.read;

    begin_load(moved);
    spike(1);
    run(1);
    command(FOFB_EVENT_UNMASK, 3);
    phase("masking and unmasking in a load", read->area && !STATUS(MASKED));
    load_until(TICKS_LEFT);
    spike(plane->running->ny);
    run(1);
    while (plane->bpm.pause_left > 1)
        run(1);
    phase("a pause in a load", STATUS(PAUSES) == 1 && plane->bpm.paused);
    phase("masks, clips and a trip as a pause ends, in a load", fail_at_once() && read->area);
    load_until(0);
    phase("a reset", recover());

    int excited = excite(on_outputs);
    begin_load(watchful);
    load_until(TICKS_LEFT);
    excited &= is_exciting(plane);
    phase("masks, clips and a trip while exciting, in a load", excited && fail_at_once());
    load_until(0);

    const int closed = recover();
    begin_reference(nudged);
    phase("masks, clips and a trip as a reference comes",
          closed && fail_at_once() && has_reference(nudged));

    excited = recover() && excite(on_outputs);
    begin_reference(golden);
    phase("masks, clips and a trip while exciting, as a reference comes",
          excited && fail_at_once() && has_reference(golden));

    excited = recover() && excite(on_outputs);
    command(FOFB_EVENT_HOST_TRIP, 2);
    phase("the host's trip while exciting", excited && STATUS(TRIP_CAUSE) == FOFB_TRIP_CORRECTION);

    excited = recover() && excite(on_outputs);
    begin_reference(nudged);
    spike(plane->running->ny / 4 - 1);
    excited &= STATUS(TRIP_CAUSE) == FOFB_TRIP_TOO_MANY && has_reference(nudged);
    run(2);
    command(FOFB_EVENT_RESET, 1);
    phase("many BPMs jump as a reference comes, and return", excited && !STATUS(MASKED));

    excited = recover() && excite(on_outputs);
    inhibited = 1;
    run(2);
    inhibited = 0;
    phase("the inhibit while exciting", excited && STATUS(TRIP_CAUSE) == FOFB_TRIP_INHIBIT);
}

void play_one_rate(void)
{
    play_commands();
    play_faults();
}
