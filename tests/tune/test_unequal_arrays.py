"""TUNE for arrays with their own delays, limits and rates."""

from dataclasses import replace

import numpy as np
import pytest
from listening import heard, kicks, played, tuned
from reference_data import reference_config
from rings import designed

from fofb_service.analysis import analyse, failures
from fofb_service.design import design as design_for
from fofb_service.tune import Baseline, propose
from fofb_service.tune.demands import CREST_FACTOR
from fofb_service.tune.prediction import predict
from fofb_service.tune.scalar_loops import ScalarLoops

UNEQUAL = {
    "delay_samples": "{slow=80,fast=5}",
    "slow_decimation": 12,
    "slow_bandwidth_hz": 8,
    "input_compensator": "weighted",
}


def test_the_scalar_loops_and_the_prediction_agree_with_the_emulator(small_config):
    """The scalar loops' currents are rough for any loop, but must be no rougher for this one."""
    errors = []
    for keys in ({"slow_decimation": 1, "delay_samples": 5}, {}):
        config, machine, design = designed(small_config, **UNEQUAL | keys)
        table, gains = config.planes["y"], design.gains
        disturbance = heard(config, machine, design)
        estimate = ScalarLoops(machine, table, design, disturbance).estimate(table)
        predicted = predict(gains, machine, disturbance)
        efforts = estimate.efforts_ma / predicted.efforts_ma
        errors.append([*efforts, *estimate.slews_ma_per_s / predicted.slews_ma_per_s])
    assert errors[1] == pytest.approx(errors[0], rel=0.05)
    assert predicted.ibm_um == pytest.approx(disturbance.recorded_ibm_um, rel=0.02)
    assert estimate.rms_um == pytest.approx(predicted.ibm_um, rel=0.05)
    peak_db = analyse(gains, machine, margins=False).figures.peak_db
    assert 20 * np.log10(estimate.sensitivity.max()) == pytest.approx(peak_db, abs=0.2)

    outputs_ma = played(config, machine, gains, 4).out_ua[2000:, gains.selection.slow] / 1e3
    steps_ma_per_s = np.diff(outputs_ma[::12], axis=0) * 1e4 / 12
    assert predicted.slews_ma_per_s[0] == pytest.approx(np.std(steps_ma_per_s), rel=0.15)


@pytest.mark.long
def test_a_proposal_quietens_the_true_beam(small_config):
    overrides = [kicks((50, 1, 10)), "emulator.gain_error=0.02"]
    config, machine, design = designed(small_config, overrides=overrides, **UNEQUAL)
    gains = tuned(config, machine, design)[1]
    assert gains.decimation == 12 and not failures(analyse(gains, machine).figures, config.limits)
    before, after = (played(config, machine, g, 3) for g in (design.gains, gains))
    assert after.ibm_um < 0.75 * before.ibm_um


@pytest.mark.exhaustive
def test_a_proposal_stays_within_the_fast_arrays_own_limits(small_config):
    """The line is at the bandwidth, so rejecting it takes more of the fast array."""
    keys = UNEQUAL | {"slow_decimation": 1, "delay_samples": 5, "bandwidth_hz": 150}
    config, machine, design = designed(small_config, overrides=[kicks((150, 1, 10))], **keys)
    table, disturbance = config.planes["y"], heard(config, machine, design)

    def proposed(**limits):
        ring = replace(machine, arrays=(machine.arrays[0], replace(machine.arrays[1], **limits)))
        proposal = propose(
            Baseline.of(ring, table, design.gains.selection), config.limits, disturbance
        )
        gains = design_for(ring, table.with_tuning(proposal.tuning)).gains
        return predict(gains, ring, disturbance)

    now, free = predict(design.gains, machine, disturbance), proposed()
    assert free.efforts_ma[1] > 1.08 * now.efforts_ma[1]
    assert free.slews_ma_per_s[1] > 1.08 * now.slews_ma_per_s[1]
    most_ma, most_ma_per_s = 1.02 * now.efforts_ma[1], 1.02 * now.slews_ma_per_s[1]
    assert proposed(output_limit_amps=CREST_FACTOR * most_ma / 1e3).efforts_ma[1] <= most_ma
    slowly = proposed(slew_amps_per_s=CREST_FACTOR * most_ma_per_s / 1e3)
    assert slowly.slews_ma_per_s[1] <= most_ma_per_s


@pytest.mark.exhaustive
@pytest.mark.parametrize(("name", "share"), [("diamond2", 0.9), ("sirius-48khz", 0.95)])
def test_the_rings_that_need_two_rates_are_tuned(name, share):
    path = reference_config(name)
    config, machine, design = designed(path, overrides=["emulator.seed=1"])
    gains = tuned(config, machine, design)[1]
    before, after = (played(config, machine, g, 2) for g in (design.gains, gains))
    assert after.ibm_um < share * before.ibm_um
