import numpy as np
import pytest
import scipy.signal

from fofb_service.config import load_config
from fofb_service.machine import ArrayDynamics, Dynamics, RingPlane, load_machines, matrices_in


def dynamics_of(delay, *corners):
    lags = zip(["corrector_hz", "chamber_hz", "highpass_hz"], corners, strict=False)
    return ArrayDynamics(delay_samples=delay, **dict(lags))


@pytest.mark.parametrize("delay", [0, 9, 3.25, 0.9])
@pytest.mark.parametrize("corners", [(500,), (500, 2000), (2000, 500), (700, 700), (2, 4000)])
def test_the_plant_is_the_continuous_one_sampled(corners, delay):
    """Against scipy's simulation of the held input, at twenty times the rate."""
    plant = dynamics_of(delay, *corners).held(1e4)
    outputs = np.random.default_rng(0).standard_normal(60)
    held = np.append(np.zeros(round(20 * delay)), np.repeat(outputs, 20))[:1200]
    poles = 2 * np.pi * np.array(corners)
    system = [poles.prod()], np.poly(-poles)
    field = scipy.signal.lsim(system, held, np.arange(1200) / 2e5, interp=False)[1]
    np.testing.assert_allclose(
        scipy.signal.lfilter(plant.b, plant.a, outputs), field[::20], 0, 1e-9
    )


@pytest.mark.parametrize("delay", [9, 3.25])
@pytest.mark.parametrize(
    "corners", [(500, None, 3), (500, 2000, 0.1), (700, 700, 700), (9, 90, 900)]
)
def test_a_high_pass_is_sampled_too(corners, delay):
    plant = dynamics_of(delay, *corners).held(1e4)
    outputs = 1 + np.random.default_rng(0).standard_normal(300)
    held = np.append(np.zeros(round(4 * delay)), np.repeat(outputs, 4))[:1200]
    poles = 2 * np.pi * np.array([hz for hz in corners if hz])
    system = [poles[:-1].prod(), 0], np.poly(-poles)
    field = scipy.signal.lsim(system, held, np.arange(1200) / 4e4, interp=False)[1]
    np.testing.assert_allclose(scipy.signal.lfilter(plant.b, plant.a, outputs), field[::4], 0, 1e-9)
    assert abs(plant(1)) < 1e-9


def test_a_machine_survives_as_plain_arrays(small_config):
    machine = load_machines(load_config(small_config, ["planes.y.fast_chamber_hz=3000"]))["y"]
    back = RingPlane.from_arrays(machine.to_arrays()).run_like(machine)
    assert back.dynamics == Dynamics(1e4, (dynamics_of(9, 300), dynamics_of(9, 900, 3000)))
    for old, new in [(machine, back), *zip(machine.arrays, back.arrays, strict=True)]:
        for name in vars(old).keys() - {"arrays"}:
            assert type(getattr(new, name)) is type(getattr(old, name))
            np.testing.assert_array_equal(getattr(new, name), getattr(old, name))


def test_delays_that_differ_are_not_stored_as_one():
    dynamics = Dynamics(1e4, (dynamics_of(40, 300), dynamics_of(9, 900)))
    assert [np.flatnonzero(plant.b)[0] for plant in dynamics.plants] == [41, 10]
    assert Dynamics.from_json(dynamics.to_json()) == dynamics
    with pytest.raises(ValueError, match="different delays"):
        _ = dynamics.delay_samples


def test_the_built_in_rings_have_their_dispersion():
    """A few µm for each Hz, inwards, and none vertically."""
    planes = matrices_in("model:diamond")
    assert -5 < planes["x"].dispersion.min() < -2 and not planes["y"].dispersion.any()
