"""Runs of the emulator for the tests of lines, TUNE and LOCATE."""

from dataclasses import replace

import numpy as np

from fofb_service.design import design as design_for
from fofb_service.dsp import Protection
from fofb_service.emulator import closed_loop, simulate, true_machine
from fofb_service.tune import LIVE_SEGMENTS, Baseline, Disturbance, Segments, propose


def kicks(*lines, plane="y"):
    """The override for steady lines, each as (Hz, µm, corrector)."""
    tables = (f"{{hz={hz},um={um},corrector={corrector}}}" for hz, um, corrector in lines)
    return f"emulator.{plane}.lines=[{','.join(tables)}]"


def heard(config, machine, design, plane="y", closed=True, disturbance=None):
    """The disturbance as TUNE would estimate it from this ring's stream."""
    gains = design.gains if closed else None
    simulation, _ = closed_loop(config, plane, machine, gains, disturbance)
    segments = Segments(design.gains.selection, config.sample_rate_hz, config.monitor)
    simulation.run(2000)
    for _ in range(segments.frames_for(LIVE_SEGMENTS) // 2500):
        segments.feed(*simulation.run(2500))
    return Disturbance.behind(segments, machine)


def tuned(config, machine, design, plane="y", **options):
    """TUNE's proposal, and the gains that then run."""
    table, selection = config.planes[plane], design.gains.selection
    disturbance = heard(config, machine, design, plane)
    baseline = Baseline.of(machine, table, selection)
    proposal = propose(baseline, config.limits, disturbance, **options)
    return proposal, design_for(machine, table.with_tuning(proposal.tuning or table.tuning)).gains


def played(config, machine, gains, seconds, plane="y"):
    """The true ring under these gains, with every sample. Only the controlled BPMs are kept."""
    protection = Protection.of(config.planes[plane], machine, 0)
    true, options = true_machine(config, plane, machine), {"plane": plane, "model": machine}
    outcome = simulate(gains, true, config.emulator, protection, seconds, record=True, **options)
    assert outcome.trip is None
    bpms = gains.selection.bpms
    return replace(outcome, beam_nm=outcome.beam_nm[:, bpms], bpm_nm=outcome.bpm_nm[:, bpms])


def tone_um(outcome, hz, last=10_000):
    """The RMS over time and BPMs of the true beam at this frequency, at the end of a run."""
    window = np.hanning(last)
    phasor = window * np.exp(2j * np.pi * hz * np.arange(last) / 1e4) / window.sum()
    return np.sqrt(2 * np.mean(np.abs(phasor @ outcome.beam_nm[-last:]) ** 2)) / 1e3
