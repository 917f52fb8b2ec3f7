"""The runtime against a plain NumPy loop, with arrays that differ in delay, clip and rate."""

from dataclasses import replace

import numpy as np
import pytest
from firmware import released_library
from numpy_loop import NumpyLoop
from rings import BPMS, CORRECTORS, bank_for, designed
from scipy.signal import lfilter

from fofb_service.dsp import Bank, Guards, LocalDsp, Room, UnsupportedError
from fofb_service.errors import FofbError

SHAPE = BPMS, CORRECTORS
SLOW, FAST = slice(0, 8), slice(8, 12)
UNEQUAL = {
    "delay_samples": "{ slow = 150, fast = 3 }",
    "output_limit_amps": "{ slow = 0.5, fast = 0.05 }",
    "slow_corrector_hz": 40,
    "slow_bandwidth_hz": 4,
}


def unguarded(path, **keys):
    config, machine, design = designed(path, **keys)
    bank = bank_for(config, machine, design)
    return machine, replace(
        bank, protection=replace(bank.protection, trip_samples=0, guards=Guards())
    )


def closed(machine, bank, **room):
    """A runtime whose next sample is the one in which the feedback starts."""
    dsp = LocalDsp({"y": SHAPE}, 1e4, rooms={"y": replace(Room.of(machine), **room)})
    port, size = dsp.port("y"), bank.gains.decimation
    port.load(bank)
    dsp.run("y", np.zeros((-port.status().sample % size, BPMS), np.int32))
    port.post("close")
    dsp.run("y", np.zeros((size if size > 1 else 0, BPMS), np.int32))
    return dsp


def disturbance_mm(machine, samples, static_amps, line_amps):
    """Noise, kicks at the slow correctors that last for half the time, and so does a line."""
    rng, n = np.random.default_rng(0), np.arange(samples)[:, None]
    kicks = np.zeros((samples, CORRECTORS))
    kicks[:, SLOW] = static_amps * rng.uniform(-1, 1, 8) * np.minimum(n / 500, 1)
    kicks[:, FAST] = line_amps * np.sin(2 * np.pi * 30 * n / 1e4 + np.arange(4))
    return (n < samples // 2) * kicks @ machine.response.T + rng.normal(0, 1e-4, (samples, BPMS))


def run_on_ring(machine, step, disturbance):
    """The orbit in mm and the outputs in A, on a ring whose magnets are 3 % out."""
    response = machine.response * np.random.default_rng(1).normal(1, 0.03, CORRECTORS)
    plants = [machine.dynamics.plants[index] for index in machine.array_of]
    states = [np.zeros(max(len(g.b), len(g.a)) - 1) for g in plants]
    orbits, outputs = [], []
    for row in disturbance:
        orbits.append(np.rint(1e6 * (row - response @ [state[0] for state in states])) / 1e6)
        outputs.append(step(orbits[-1]))
        for c, g in enumerate(plants):
            states[c] = lfilter(g.b, g.a, outputs[-1][c : c + 1], zi=states[c])[1]
    return np.array(orbits), np.array(outputs)


def both_loops(path, samples, static_amps=0.002, line_amps=0.002, **keys):
    """The runtime's orbit and outputs in a closed loop, and two results of NumPy's.

    Those are its outputs for that same orbit, and a function that runs it in a loop of its own.
    """
    machine, bank = unguarded(path, **keys)
    dsp, limits = closed(machine, bank), np.array(bank.protection.output_limit_ua) / 1e6
    follower, rival = (NumpyLoop(bank.gains, limits, 0.1) for _ in range(2))

    def step(orbit_mm):
        return dsp.run("y", np.rint(1e6 * orbit_mm[None]).astype(np.int32))[0] / 1e6

    disturbance = disturbance_mm(machine, samples, static_amps, line_amps)
    orbit, outputs = run_on_ring(machine, step, disturbance)
    expected = np.array([follower.step(row) for row in orbit])
    return orbit, outputs, expected, lambda: run_on_ring(machine, rival.step, disturbance)[1]


@pytest.mark.parametrize("decimation", [1, 2, 7])
@pytest.mark.parametrize("delays", ["9", "{ slow = 150, fast = 3 }", "{ slow = 10.4, fast = 9 }"])
def test_it_gives_the_outputs_of_the_equations(small_config, decimation, delays):
    keys = UNEQUAL | {"delay_samples": delays, "slow_decimation": decimation}
    _, outputs, expected, _ = both_loops(small_config, 900, **keys)
    assert np.abs(outputs[:, SLOW]).max() > 3e-4 and np.abs(outputs[:, FAST]).max() > 1e-3
    assert np.abs(outputs - expected).max() < 1e-6
    changes = np.flatnonzero(np.diff(outputs[:, SLOW], axis=0).any(axis=1)) + 1
    assert not (changes % decimation).any() and len(changes) > 300 / decimation


@pytest.mark.parametrize("decimation", [1, 6])
@pytest.mark.parametrize("clipped", ["slow", "fast"])
def test_either_array_clips_at_its_own_limit_and_the_loop_recovers(
    small_config, decimation, clipped
):
    limits, amps = {
        "slow": ("{ slow = 0.002, fast = 0.05 }", (0.004, 0.001)),
        "fast": ("{ slow = 0.5, fast = 0.002 }", (0.004, 0.003)),
    }[clipped]
    keys = UNEQUAL | {"output_limit_amps": limits, "slow_decimation": decimation}
    keys |= {"delay_samples": "{ slow = 70, fast = 3 }", "slow_bandwidth_hz": 12}
    orbit, outputs, expected, own_loop = both_loops(small_config, 4000, *amps, **keys)
    own, other = (SLOW, FAST) if clipped == "slow" else (FAST, SLOW)
    assert np.abs(outputs[:, own]).max() == 0.002 < np.abs(outputs[:, other]).max()
    at_clip = np.flatnonzero((np.abs(outputs[:, own]) == 0.002).any(axis=1))
    assert len(at_clip) > 300 and np.abs(outputs - expected)[: at_clip[200]].max() < 1e-6
    # A clipped recursion amplifies rounding, so in the end only a loop of its own can be compared.
    error = np.abs(outputs - own_loop())
    assert error.max() < 1e-4 and error[-500:].max() < 1.5e-6
    assert orbit[-200:].std() < 0.1 * orbit[1000:2000].std()


@pytest.mark.parametrize("decimation", [1, 4])
def test_a_single_array_with_a_leak_and_a_long_delay(small_config, decimation):
    keys = {"fast": "[]", "matrix_error": 0.05, "delay_samples": 100, "bandwidth_hz": 15}
    keys |= {"slow_bandwidth_hz": 5, "slow_decimation": decimation}
    _, outputs, expected, _ = both_loops(small_config, 900, **keys)
    assert np.abs(outputs - expected).max() < 1e-6 and np.abs(outputs).max() > 5e-4
    assert np.diff(outputs[200:], axis=0).any(axis=1).mean() > 0.8  # it runs in every sample


@pytest.mark.parametrize("decimation", [1, 8])
def test_a_bank_gives_back_its_gains_and_limits(small_config, decimation):
    _, bank = unguarded(small_config, **UNEQUAL, slow_decimation=decimation, lines=[50])
    back = Bank.decode(bank.encode(), *SHAPE)
    assert (back.gains.id, back.gains.decimation) == (bank.gains.id, decimation)
    assert back.protection.output_limit_ua == (500_000, 50_000)


NEEDS = {
    "two rates": {"slow_decimation": 4},
    "delay_samples differ": {"delay_samples": "{ slow = 20, fast = 9 }"},
    "delay of 64": {"delay_samples": 100, "bandwidth_hz": 20},
    "output_limit_amps differ": {"output_limit_amps": "{ slow = 4, fast = 1 }"},
}


@pytest.mark.parametrize("release", [1, 2, 3])
@pytest.mark.parametrize("words", NEEDS)
def test_a_released_runtime_is_never_given_what_it_cannot_run(small_config, release, words):
    port = LocalDsp({"y": SHAPE}, 1e4, library=released_library(release)).port("y")
    port.load(usual := unguarded(small_config)[1])
    with pytest.raises(UnsupportedError, match=f"cannot run .*{words}.* this release's runtime"):
        port.load(unguarded(small_config, **NEEDS[words])[1])
    assert port.status().gains_id == usual.gains.id


@pytest.mark.parametrize(
    ("room", "needs", "words", "verdict"),
    [
        (None, "two rates", "slow_decimation of 4, but the DSP runs with 1", "sizes"),
        (Room(decimation=8), "two rates", "of 4, but the DSP runs with 8", "another slow_dec"),
        (Room(decimation=4, max_fast=3), "two rates", "room for 12 and 3", "sizes"),
        (Room(decimation=4, max_slow=7), "two rates", "room for 7 and 12", "sizes"),
        (None, "delay_samples differ", "acts 11 samples after the fast one", "sizes"),
        (Room(), "delay of 64", "delay of 100 samples, but .* room for 63", "sizes"),
    ],
)
def test_gains_that_the_firmware_has_no_room_for_are_refused(
    small_config, room, needs, words, verdict
):
    port = LocalDsp({"y": SHAPE}, 1e4, rooms={"y": room}).port("y")
    bank = unguarded(small_config, **NEEDS[needs])[1]
    with pytest.raises(FofbError, match=words):
        port.load(bank)
    with pytest.raises(FofbError, match=verdict):  # the DSP does not rely on the host's check
        port.load_words(bank.encode())
    assert port.status().gains_id is None
