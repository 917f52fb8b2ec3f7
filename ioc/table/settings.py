"""The PVs of one plane's typed settings, each beside the value that runs."""

from dataclasses import replace
from typing import Any

import numpy as np

from fofb_service.arrays import mask_of
from fofb_service.config import COMPENSATORS, format_lines, format_numbers
from fofb_service.config.tuning import MAX_MU
from fofb_service.config.values import parse_numbers
from fofb_service.errors import FofbError
from fofb_service.supervisor import Operation

from .kinds import Group, Kind, Pv, Value, with_readback
from .scope import Scope

DOUBLE, LONG, ENUM, TEXT = Kind.DOUBLE, Kind.LONG, Kind.ENUM, Kind.TEXT


def _setting(name: str, kind: Kind, description: str, key: str, **more: Any) -> Pv:
    def read(scope: Scope) -> Value:
        value = scope.plane.settings.current.as_dict()[key]
        return 0 if value is None else value

    async def write(scope: Scope, value: Value, operation: Operation) -> None:
        unset = key == "slow_bandwidth_hz" and value == 0
        await scope.plane.settings.set(operation, key, None if unset else value)

    return Pv(name, kind, description, read, write=write, **more)


def _tuning(name: str, kind: Kind, description: str, key: str, **more: Any) -> list[Pv]:
    setting = _setting(name, kind, description, key, **more)
    return with_readback(setting, lambda s: getattr(s.bank.gains.tuning, key) or 0)


def _mask(name: str, description: str, key: str, note: str) -> list[Pv]:
    setting = _setting(name, LONG, description, key, length=key, limits=(0, 1), note=note)
    return with_readback(
        setting, lambda s: mask_of(getattr(s.bank.gains.selection, key), s.length_of(key))
    )


def _switched_off(name: str, description: str, key: str) -> Pv:
    """The mask as a list that can be typed: which of the configuration's devices are off."""

    def masks(scope: Scope) -> tuple[tuple[bool, ...], tuple[bool, ...]]:
        settings = scope.plane.settings
        return getattr(settings.current, key), getattr(settings.configured, key)

    def read(scope: Scope) -> str:
        on, configured = masks(scope)
        return format_numbers(np.flatnonzero(np.greater(configured, on)) + 1)

    async def write(scope: Scope, text: str, operation: Operation) -> None:
        on, configured = masks(scope)
        try:
            off = np.array(parse_numbers(text), int) - 1
        except ValueError as error:
            raise FofbError(str(error)) from error
        if off.max(initial=0) >= len(on):
            raise FofbError(f"the ring has only {len(on)}")
        await scope.plane.settings.set(
            operation, key, np.logical_or(on, configured) & ~mask_of(off, len(on))
        )

    return Pv(name, TEXT, description, read, write=write, note="The mask again, as in `5,17-19`.")


# fmt: off
SETTINGS = Group("Settings", per_plane=True, control=True, version=lambda s: (
    s.plane.settings.current, s.plane.dsp.bank, s.plane.dsp.fault, s.plane.running.current,
), pvs=[
    *_tuning("BW", DOUBLE, "Closed-loop bandwidth", "bandwidth_hz",
             units="Hz", precision=2, limits=(0, 5e5),
             note="From 0.001 Hz to below half the sample rate."),
    *_tuning("BW:SLOW", DOUBLE, "Slow array's bandwidth", "slow_bandwidth_hz",
             units="Hz", precision=2, limits=(0, 5e5),
             note="COMPUTE refuses one above `BW`. A single array does not use it."),
    *_tuning("MU", DOUBLE, "Regularisation mu", "mu", precision=3, limits=(0, MAX_MU),
             note="In the square of the matrix's own units."),
    *_tuning("COMPENSATOR", ENUM, "Input compensator", "input_compensator", choices=COMPENSATORS),
    *with_readback(
        replace(
            _setting("LINES", TEXT, "Frequencies to reject", "lines",
                     note="Up to six, in Hz, as in `50, 100`. `20/8/0.7` adds width and depth."),
            read=lambda s: format_lines(s.plane.settings.current.tuning.lines)),
        lambda s: format_lines(s.bank.gains.tuning.lines)),
    *_mask("BPM:ENABLE", "BPMs that take part", "bpms",
           "It starts as the configuration's `bpms`. Dead BPMs stay out."),
    *_mask("COR:ENABLE", "Correctors that take part", "correctors",
           "One that the configuration puts in neither array stays out."),
    _switched_off("BPM:OFF", "BPMs that are switched off", "bpms"),
    _switched_off("COR:OFF", "Correctors that are switched off", "correctors"),
    *with_readback(
        _setting("MATRIX", TEXT, "Matrix file", "matrix",
                 note="A file inside `matrix_dir`, or empty for the configured one."),
        lambda s: s.running.settings.matrix),
])
# fmt: on

GROUPS = (SETTINGS,)
