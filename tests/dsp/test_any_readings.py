"""Two properties of the runtime alone, over drawn rings, keys and histories."""

import os
from contextlib import suppress

import numpy as np
from firmware import excitation
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from plain_ring import SHIPPED, PlainRing
from rings import BPMS

from fofb_service.dsp import LoopState
from fofb_service.errors import FofbError

EXAMPLES = int(os.environ.get("FOFB_EXAMPLES", "40"))
SETTINGS = settings(max_examples=EXAMPLES, suppress_health_check=list(HealthCheck))
FROZEN_S = 0.006
"""The default `frozen_ms`, and the rest of the ring's block."""

CLIPPING = {"output_limit_amps": 0.002, "saturation_ms": 0}
keys = st.builds(
    lambda *parts: {key: value for part in parts for key, value in part.items()},
    st.sampled_from([{}, SHIPPED, {"jump_um": 10}, SHIPPED | {"pause_ms": 200}]),
    st.sampled_from([{}, CLIPPING]),
    st.sampled_from([{}, {"mu": 200}, {"slow": "1-6", "fast": '""'}]),
    st.sampled_from([{}, {"slow_decimation": 3}, {"slow_decimation": 8}]),
)
events = st.lists(
    st.tuples(
        st.sampled_from(
            ["inject", "kick", "drift", "shake", "steer", "excite", "load", "hold", "open", "close"]
        ),
        st.floats(-1, 1),
        st.sampled_from([0, 0.001, 0.004, 0.03, 0.15]),
    ),
    max_size=6,
)
"""What happens, its size, and the seconds until the next."""


def happen(ring, event, size):
    """Together these never take a healthy beam as far as `trip_um`."""
    start_s, orbit = ring.now_s, ring.kick_orbit(size, round(3 + 3 * size))
    if event == "inject":
        ring.inject(30 * size)
    elif event == "kick":
        ring.disturbances.append(lambda times: 12 * orbit)
    elif event == "drift":
        ring.disturbances.append(lambda t: 15 * orbit * np.minimum((t - start_s) / 0.2, 1))
    elif event == "shake":  # for 70 ms, at up to 2 kHz
        turns = 2000 * size**3
        ring.disturbances.append(
            lambda t: 3 * orbit * np.sin(2 * np.pi * turns * np.minimum(t - start_s, 0.07))
        )
    elif event == "steer":
        ring.steer(30 * np.cos(7 * size * np.arange(BPMS)) * (abs(size) > 0.1))
    elif event == "load":
        ring.port.load(ring.bank)
    else:
        with suppress(FofbError):  # the loop's state may not allow it
            if event == "excite":
                target = "reference" if size < 0 else "correctors"
                wave = excitation(ring.machine.shape, target, 500 * size, samples=600)
                ring.port.excite(wave, ring.bank.protection)
            else:
                ring.command(event)


def play(ring, history):
    for event, size, seconds in history:
        happen(ring, event, size)
        yield ring.run(seconds)


@SETTINGS
@given(
    keys=keys,
    noise_nm=st.sampled_from([0, 0.4, 2, 6, 20, 200, 1000]),
    open_s=st.sampled_from([0, 0.2]),
    noise_change=st.sampled_from([1, 0.5, 2]),
    history=events,
)
def test_a_healthy_ring_is_never_stopped(
    small_config, keys, noise_nm, open_s, noise_change, history
):
    ring = PlainRing(small_config, noise_nm=noise_nm, ramp_s=0.02, **keys).run(open_s)
    ring.command("close").noise_nm *= noise_change
    for _ in play(ring, history):
        pass
    status = ring.run(0.03).command("close").run(0.1).status
    assert (status.state, status.masked) == (LoopState.CLOSED, {})


def is_blind(ring, stuck):
    status = ring.status
    return status.state.feedback and not set(stuck) <= set(status.masked)


@SETTINGS
@given(
    keys=keys,
    noise_nm=st.sampled_from([20, 200, 1000]),
    before=events,
    stuck=st.lists(st.integers(0, BPMS - 1), min_size=1, unique=True) | st.just(range(BPMS)),
    value=st.sampled_from(["last", "reference", 0, 1, -100_000, 2**31 - 1]),
    after=events,
)
def test_in_a_noisy_ring_stuck_readings_stop_the_loop_within_frozen_ms(
    small_config, keys, noise_nm, before, stuck, value, after
):
    ring = (
        PlainRing(small_config, noise_nm=noise_nm, ramp_s=0.02, **keys).run(0.07).command("close")
    )
    for _ in play(ring, before):
        pass
    values = {"last": ring.readings_nm, "reference": ring.bank.reference_nm}
    stuck_s = ring.stick(list(stuck), values.get(value, value)).now_s
    retries = [(command, 0, 0.001) for command in ("unmask", "reset", "close")]
    for _ in play(ring, [*after, ("close", 0, FROZEN_S)]):
        assert ring.now_s < stuck_s + FROZEN_S or not is_blind(ring, stuck)
    for _ in play(ring, retries):
        pass
    assert not is_blind(ring.run(FROZEN_S), stuck)


@SETTINGS
@given(
    keys=keys,
    noise_nm=st.sampled_from([0, 0.4, 2]),
    before=events,
    error_um=st.floats(0.3, 100) | st.floats(-100, -0.3),
    injections=st.integers(0, 3),
)
def test_in_any_ring_stuck_readings_stop_the_loop_before_they_move_the_beam_far(
    small_config, keys, noise_nm, before, error_um, injections
):
    """With an error of 0.3 µm or more, that takes under half a second."""
    ring = PlainRing(small_config, noise_nm=noise_nm, ramp_s=0.02, **keys).command("close")
    for _ in play(ring, before):
        pass
    ring.run(0.03).command("close").run(0.25)
    for _ in range(injections):
        ring.inject(30).run(0.001)
    stuck_nm = ring.bank.reference_nm + ring.kick_orbit(error_um)
    start_um = ring.take()[0][-1]
    stopped = not is_blind(ring.stick(at_nm=np.rint(stuck_nm)).run(0.5), range(BPMS))
    beam_um, outputs_ua = ring.take()
    assert stopped or np.abs(outputs_ua[-1]).max() == 2000  # the clip holds them
    assert np.abs(beam_um - start_um).max() < 300
