"""MEASURE, ADOPT, TUNE and LOAD on the emulator's realistic ring, judged on that ring."""

import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from measuring import EmulatedRing
from rings import bank_for, designed

from fofb_service.analysis import analyse, failures, is_stable
from fofb_service.config.values import parse_numbers
from fofb_service.design import design
from fofb_service.dsp import LoopState, Protection
from fofb_service.emulator import simulate, true_machine
from fofb_service.measure import adopted, write_measurement
from fofb_service.tune import LIVE_SEGMENTS, Baseline, Disturbance, Segments, propose


def realistic(seed):
    """Overrides for either of Diamond's matrices, which come without a dispersion."""
    keys = ["emulator.realism=true", f"emulator.seed={seed}"]
    return [*keys, "planes.x.dispersion=model:diamond", "planes.x.synchrotron_hz=2200"]


def true_peak_db(gains, true):
    return analyse(gains, true, margins=False).figures.peak_or_inf_db


def true_ibm_um(config, plane, machine, gains, seconds):
    true, limits = true_machine(config, plane, machine), config.planes[plane]
    protection = Protection.of(limits, machine, 0)
    outcome = simulate(
        gains, true, config.emulator, protection, seconds, plane=plane, model=machine
    )
    return np.inf if outcome.trip else outcome.ibm_um


def named_slow(suspects):
    """The correctors, zero-based, if `suspects` names slow ones and no other fault."""
    phrases = [phrase.split(" [")[0].split() for phrase in filter(None, suspects.split("; "))]
    if all(words[0].startswith("corrector") and words[2:] == ["slow"] for words in phrases):
        return sorted(n - 1 for words in phrases for n in parse_numbers(words[1]))
    return None


@dataclass(frozen=True)
class Measured:
    added_um: float
    names_just_the_thick: bool
    peak_db: float
    true_peak_db: float
    stated_error: float
    error: float
    old_error: float


@dataclass(frozen=True)
class Tuned:
    stays_closed: bool
    gate_db: float
    true_peak_db: float
    motion: float
    """The true beam's IBM, over that with the configured tuning."""


def measured(ring, seconds=20):
    """The result, and how true it is."""
    result = ring.measure(um=3, seconds=seconds)
    thick = np.flatnonzero(ring.true.devices.thick & result.excited).tolist()
    return result, Measured(
        result.added_um,
        named_slow(result.suspects) == thick,
        result.peak_db,
        true_peak_db(ring.gains, ring.true),
        result.uncertainty,
        ring.error_of(result.machine.response, result.excited),
        ring.error_of(ring.model.response, result.excited),
    )


def tuned(ring, result, seconds=10):
    """The new gains are swapped into the loop that runs, and compared from a fresh start too."""
    config, plane, selection = ring.config, ring.plane, ring.gains.selection
    with tempfile.TemporaryDirectory() as folder:
        write_measurement(path := Path(folder) / "response.npz", plane, result)
        machine, table = adopted(ring.model, plane, path), config.planes[plane]
    segments = Segments(selection, config.sample_rate_hz, config.monitor)
    segments.feed(*ring.simulation.run(segments.frames_for(LIVE_SEGMENTS)))
    baseline = Baseline.of(machine, table, selection)
    proposal = propose(baseline, config.limits, Disturbance.behind(segments, machine))
    assert proposal.tuning, proposal.summary
    selection = selection.without(proposal.left_out)
    new = design(machine, table.with_tuning(proposal.tuning), selection)
    assert not failures(proposal.figures, config.limits, machine.matrix_error)

    ring.port.load(bank_for(config, machine, new, plane))
    ring.listen(round(2 * config.sample_rate_hz))
    status = ring.port.status()
    before, after = (
        true_ibm_um(config, plane, ring.model, gains, seconds) for gains in (ring.gains, new.gains)
    )
    return Tuned(
        (status.state, status.gains_id) == (LoopState.CLOSED, new.gains.id),
        proposal.figures.peak_db,
        true_peak_db(new.gains, ring.true),
        after / before,
    )


def planted_faults_are_named(path, plane, seed, folder, seconds=10):
    """With the loop open, as it would not hold such a ring, and so without the gap's move."""
    _, model, result = designed(path, plane)
    rng, R, devices = np.random.default_rng(seed), model.response.copy(), result.gains.selection
    a, b, c, d, e = rng.choice(devices.correctors, 5, replace=False)
    i, j, k, m = rng.choice(devices.bpms, 4, replace=False)
    (d, e), (k, m) = sorted((d, e)), sorted((k, m))
    R[:, [a, b, c]] *= [-1, 0, 0.4]
    R[[i, j]] *= [[-1], [0]]
    R[:, [d, e]] = R[:, [e, d]]
    R[[k, m]] = R[[m, k]]
    np.save(folder / "true.npy", R)
    keys = f"emulator.{plane}.response={folder / 'true.npy'}", "emulator.gap_move_um=0"
    ring = EmulatedRing(path, *realistic(seed), *keys, plane=plane, closed=False)
    suspects = ring.measure(seconds=seconds).suspects
    expected = [
        *(f"corrector {n + 1} {how}" for n, how in [(a, "reversed"), (b, "dead"), (c, "weak")]),
        f"correctors {d + 1} and {e + 1} swapped",
        *(f"BPM {i + 1} reversed", f"BPM {j + 1} dead", f"BPMs {k + 1} and {m + 1} swapped"),
    ]
    return [each.split(" [")[0] for each in suspects.split("; ") if " slow" not in each] == expected


def off_the_energy_oscillation(path, seed, frequencies_hz, seconds=3):
    """At how many of these the loop is unstable without `synchrotron_hz` and with it, and the
    motion with it over that without, on a ring that has no such oscillation to drive.

    The key is a tenth out, to either side in turn, and the oscillation decays in 5 ms.
    """
    keys = [*realistic(seed), "emulator.synchrotron_decay_s=5e-3"]
    config, machine, careful = designed(path, "x", overrides=keys)
    table, lost = config.planes["x"], np.zeros(2, int)
    plain = design(replace(machine, synchrotron_hz=0.0), table).gains

    def at(hz):
        settings = config.emulator.model_copy(update={"synchrotron_hz": float(hz)})
        return config.model_copy(update={"emulator": settings})

    for n, hz in enumerate(frequencies_hz):
        told = design(replace(machine, synchrotron_hz=hz * (0.9, 1.1)[n % 2]), table).gains
        true = true_machine(at(hz), "x", machine)
        lost += [not is_stable(gains, true) for gains in (plain, told)]
    before = true_ibm_um(at(0), "x", machine, plain, seconds)
    return *lost.tolist(), true_ibm_um(at(hz), "x", machine, careful.gains, seconds) / before
