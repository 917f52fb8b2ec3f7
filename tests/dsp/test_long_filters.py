"""Resonant sections beside q, and models of a higher order."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.signal
from beam import QUIET, Beam
from firmware import resonance, with_lines
from rings import BPMS, CORRECTORS, bank_for, designed, with_arrays

from fofb_service.dsp import Bank, LoopState, replay
from fofb_service.errors import FofbError
from fofb_service.machine import Filter


@pytest.fixture
def long_bank(small_config):
    config, machine, design = designed(small_config)
    gains = with_lines(design.gains, machine, 50, 100, 150, 200, 250, 300)
    highpass = np.convolve([0.5, -0.5], [0.3, 0.2, -0.1, 0.05])
    slow = {
        "sections": (resonance(20, machine.dynamics.plants[0], lambda z: 0.5),),
        "g": Filter(np.append(np.zeros(7), [0.02, 0.03]), np.poly([0.9, 0.5])),
    }
    gf = Filter(np.append(np.zeros(63), highpass), np.poly([0.998, 0.6, 0.3 + 0.4j, 0.3 - 0.4j]))
    gains = with_arrays(gains, slow, {"g": gf})
    return replace(bank_for(config, machine, design), gains=gains)


def test_the_step_against_scipy(long_bank):
    gains = long_bank.gains
    frames = np.random.default_rng(0).integers(-20_000, 20_000, (400, BPMS), np.int32)
    states = {}

    def advance(f, x):
        rest = np.zeros((max(len(f.b), len(f.a)) - 1, len(x)))
        y, states[f] = scipy.signal.lfilter(f.b, f.a, [x], axis=0, zi=states.get(f, rest))
        return y[0]

    m, expected = 0, []
    for y in frames * 1e-6:
        us = sum(advance(f, gains.slow.K @ (y + m)) for f in (gains.slow.q, *gains.slow.sections))
        uf = sum(advance(f, gains.fast.K @ (y + m)) for f in (gains.fast.q, *gains.fast.sections))
        m = gains.slow.P @ advance(gains.slow.g, us) + gains.fast.P @ advance(gains.fast.g, uf)
        expected.append(1e6 * np.append(us, uf))
    assert 1000 < np.abs(expected).max() < 4e6
    assert np.abs(replay(long_bank)(frames) - expected).max() < 0.6


def test_they_read_back_whole(long_bank):
    def sides(gains):
        filters = [f for array in gains.arrays for f in (array.q, array.g, *array.sections)]
        return [side.tolist() for f in filters for side in (f.b, f.a)]

    back = Bank.decode(long_bank.encode(), BPMS, CORRECTORS)
    assert sides(back.gains) == sides(long_bank.gains) and back.gains.id == long_bank.gains.id
    assert back.protection.guards == long_bank.protection.guards


def test_filters_beyond_the_runtime_are_refused(long_bank):
    gains, growing = long_bank.gains, Filter(np.array([1.0, -1]), np.array([1, -1.9, 1.01]))
    for fields, reason in [
        ({"fast": {"sections": tuple(gains.sections)}}, "at most 6 sections"),
        (
            {"slow": {"g": Filter(gains.slow.g.b, np.poly([0.5] * 5))}},
            "model of order 4 at most, not 5",
        ),
        ({"slow": {"q": gains.fast.g}}, "q of order 2 at most"),
        ({"slow": {"sections": (growing,)}}, "unstable"),
        ({"slow": {"g": growing}}, "unstable"),
    ]:
        with pytest.raises(FofbError, match=reason):
            replay(replace(long_bank, gains=with_arrays(gains, **fields)))


class Mains:
    """Lines at 50 and 100 Hz that enter at fast correctors, on a static distortion."""

    def __init__(self, machine, nm):
        self.kicks = machine.response[:, [8, 10, 1]] / np.abs(machine.response[:, [8, 10, 1]]).max(
            0
        )
        self.nm, self.now = np.array(nm, float), 0

    def __call__(self, samples):
        t = (self.now + np.arange(samples))[:, None] / 1e4
        self.now += samples
        return (self.nm * np.cos(2 * np.pi * t * [50, 100, 0])) @ self.kicks.T


def humming(path, lines_hz, nm, **keys):
    beam = Beam(path, QUIET, mu=0, **keys)
    plain, mains = beam.bank, Mains(beam.machine, nm)

    def bank(*hz):
        return replace(plain, gains=with_lines(plain.gains, beam.machine, *hz))

    beam.bank = bank(*lines_hz)
    return beam.restart(beam.config.emulator, mains), mains, bank


def test_sections_come_and_go_without_a_bump(small_config):
    beam, _, bank = humming(small_config, [50], [10_000, 0, 50_000])
    beam.closed(1.5)
    assert np.abs(beam.take()[0][-500:]).max() < 0.1
    # The section that stays keeps its state, though another now comes before it.
    for lines in [(100, 50), (50,)]:
        beam.port.load(bank(*lines))
        beam.run(0.2)
        assert np.abs(beam.take()[0]).max() < 0.3
    beam.port.load(bank())
    beam.run(0.5)
    orbit, out = beam.take()
    steps, settled = np.abs(np.diff(out, axis=0)), np.abs(orbit[-1000:]).max()
    assert settled > 3 and np.abs(orbit).max() < 10 and steps.max() < 1.5 * steps[-1000:].max()
    beam.port.load(bank(50))
    beam.run(1)
    orbit = np.abs(beam.take()[0])
    assert orbit.max() < 1.1 * settled and orbit[-500:].max() < 0.1


def test_saturation_does_not_wind_the_sections_up(small_config):
    keys = {"output_limit_amps": 0.0005, "saturation_ms": 0, "oscillation_ms": 0}
    beam, mains, _ = humming(small_config, [50, 100], [60_000, 20_000, 0], **keys)
    out = beam.closed(2).take()[1]
    assert np.abs(out).max() == 500 and (np.abs(out[:, 8]) == 500).mean() > 0.3
    mains.nm[:] = 0
    out = np.abs(beam.run(1).out_ua)
    # Left to grow, the sections would hold the outputs at the clip for a third of a second.
    assert out[700:].max() < 500 and out[-1000:].max() < 10
    assert beam.status.state is LoopState.CLOSED
