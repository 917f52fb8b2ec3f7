from dataclasses import replace

import numpy as np
import pytest

from fofb_service.config import load_config
from fofb_service.machine import load_machines
from fofb_service.machine.compare import Miswiring, describe_miswiring, find_miswiring


@pytest.fixture(params="xy")
def machine(model_configs, request):
    return load_machines(load_config(model_configs / "single-array.toml"))[request.param]


def remeasured(machine, rng):
    """With 1 % errors in the elements, and 1 % in each device's gain."""
    R = machine.response
    noise = rng.standard_normal(R.shape) * 0.01 * np.sqrt((R**2).mean())
    return (R + noise) * rng.normal(1, 0.01, (173, 1)) * rng.normal(1, 0.01, 172)


def faults(machine, response):
    return find_miswiring(machine, replace(machine, response=response), machine.select()[0])


def test_a_new_measurement_has_no_faults(machine):
    assert faults(machine, machine.response) == []
    for seed in range(20):
        assert faults(machine, remeasured(machine, np.random.default_rng(seed))) == []


def test_each_pair_of_neighbours_is_found_when_swapped(machine):
    for i in range(171):
        response = machine.response.copy()
        response[:, [i, i + 1]] = response[:, [i + 1, i]]
        assert faults(machine, response) == [Miswiring(False, (i, i + 1))]


def test_several_faults_are_all_named(machine):
    response = remeasured(machine, np.random.default_rng(0))
    response[:, [11, 40]] *= -1
    response[6] *= -1
    response[[20, 22]] = response[[22, 20]]
    names = machine.corrector_names
    assert describe_miswiring(faults(machine, response), machine) == [
        f"correctors 12 [{names[11]}], 41 [{names[40]}] reversed",
        f"BPM 7 [{machine.bpm_names[6]}] reversed",
        f"BPMs 21 [{machine.bpm_names[20]}], 23 [{machine.bpm_names[22]}] swapped",
    ]
