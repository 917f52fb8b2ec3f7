"""The machine that the emulator plays, which differs from its model as `[emulator]` says."""

import secrets
from dataclasses import replace
from typing import Literal, get_args

import numpy as np

from ..arrays import Floats
from ..config import PLANES, Config, Plane, for_array
from ..config.dynamics import DynamicsKeys
from ..config.emulator import EmulatorConfig
from ..errors import FofbError
from ..machine import Dynamics, RingPlane, load_machine
from .devices import true_devices

Purpose = Literal[
    "vibration", "noise", "matrix", "gains", "lines", "shapes", "devices", "noise levels", "events"
]


def random_source(settings: EmulatorConfig, plane: Plane, purpose: Purpose) -> np.random.Generator:
    """Return the random generator for one purpose, so that setting one key changes nothing else."""
    key = [PLANES.index(plane)] + [get_args(Purpose).index(purpose)] * (purpose != "shapes")
    return np.random.default_rng(np.random.SeedSequence(settings.seed, spawn_key=key))


def seeded(config: Config) -> Config:
    """Return the configuration with a seed, drawn if need be, so the run can be repeated."""
    if config.emulator.seed is not None:
        return config
    settings = config.emulator.model_copy(update={"seed": secrets.randbelow(2**31)})
    return config.model_copy(update={"emulator": settings})


def true_machine(config: Config, plane: Plane, model: RingPlane | None = None) -> RingPlane:
    """Return the ring as its BPMs see it.

    `model` is the plane's own machine, if that is already loaded.

    With a seed, every call gives the same ring.
    """
    table, settings = config.planes[plane], config.emulator
    model = model or load_machine(plane, table, config.sample_rate_hz)
    ring = _with_true_matrix(config, plane, model)
    if keys := settings.of(plane).model_dump(
        include=set(DynamicsKeys.model_fields), exclude_none=True
    ):
        ring = ring.with_dynamics(Dynamics.from_keys(dict(table) | keys, config.sample_rate_hz))

    if (slew := settings.of(plane).slew_amps_per_s) is not None:
        arrays = (replace(a, slew_amps_per_s=for_array(slew, a.name)) for a in ring.arrays)
        ring = replace(ring, arrays=tuple(arrays))

    plant_gains = np.array([for_array(settings.plant_gain, array.name) for array in ring.arrays])
    response = plant_gains[ring.array_of] * ring.known_response
    live = np.outer(response.any(axis=1), response.any(axis=0))
    if settings.matrix_error and live.any():
        errors = live * random_source(settings, plane, "matrix").standard_normal(ring.shape)
        size = settings.matrix_error * np.linalg.norm(response)
        response += errors * size / np.linalg.norm(errors)
    rng = random_source(settings, plane, "gains")
    bpm_gains, corrector_gains = (_gains(rng, n, settings.gain_error) for n in ring.shape)
    ring = replace(
        ring,
        response=bpm_gains[:, None] * response * corrector_gains,
        dispersion=None if ring.dispersion is None else bpm_gains * ring.dispersion,
        matrix_error=0.0,
        gain_error=0.0,
        bandwidth_error=0.0,
        synchrotron_hz=0.0,
    )
    if (
        settings.synchrotron_hz
        and not settings.realism
        and plane == "x"
        and ring.dispersion is None
    ):
        raise FofbError("emulator.synchrotron_hz needs the dispersion: set planes.x.dispersion")
    devices = true_devices(ring, settings, random_source(settings, plane, "devices"))
    return replace(ring, devices=devices)


def noise_levels_nm(settings: EmulatorConfig, plane: Plane, bpms: int) -> Floats:
    """Return each BPM's RMS noise. Their RMS is `bpm_noise_um`."""
    logs = random_source(settings, plane, "noise levels").standard_normal(bpms)
    levels = np.exp(settings.bpm_noise_spread * logs)
    return np.asarray(1e3 * settings.bpm_noise_um * levels / np.sqrt(np.mean(levels**2)))


def _gains(rng: np.random.Generator, count: int, rms_error: float) -> Floats:
    errors = rng.standard_normal(count)
    return np.asarray(1 + rms_error * errors / np.sqrt(np.mean(errors**2)))


def _with_true_matrix(config: Config, plane: Plane, model: RingPlane) -> RingPlane:
    own = config.emulator.of(plane)
    sources = {key: source for key in ("response", "fast_response") if (source := vars(own)[key])}
    if not sources:
        return model
    key = f"emulator.{plane}.{next(iter(sources))}"
    table = config.planes[plane].model_copy(update=sources)
    try:
        other = load_machine(plane, table, config.sample_rate_hz, default_units=model.units)
    except FofbError as error:
        raise FofbError(f"{key}, in place of the plane's own: {error}") from error
    if other.shape != model.shape:
        raise FofbError(
            "{} makes a ring of {} x {}, but the plane's is {} x {}".format(
                key, *other.shape, *model.shape
            )
        )
    return replace(
        model,
        response=other.response,
        dead_bpms=other.dead_bpms,
        dead_correctors=other.dead_correctors,
        origin=other.origin,
        dispersion=model.dispersion if other.dispersion is None else other.dispersion,
    )
