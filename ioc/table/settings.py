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
    """Return the PV that lists, as text, which of the configuration's devices are off."""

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

    note = (
        "This lists the devices that the configuration uses, but that are off in "
        f"`{name.replace(':OFF', ':ENABLE')}`. Type it as `5,17-19`. A write replaces the whole "
        "list."
    )
    return Pv(name, TEXT, description, read, write=write, note=note)


# fmt: off
SETTINGS = Group("Settings for the next gains", per_plane=True, control=True, version=lambda s: (
    s.plane.settings.current, s.plane.dsp.bank, s.plane.dsp.fault, s.plane.running.current,
), pvs=[
    *_tuning("BW", DOUBLE, "Closed-loop bandwidth", "bandwidth_hz",
             units="Hz", precision=2, limits=(0, 5e5),
             note="It applies to the modes that the fast array reaches, or to a single array. It "
                  "must be at least 0.001 Hz, and below half the sample rate."),
    *_tuning("BW:SLOW", DOUBLE, "Slow array's bandwidth", "slow_bandwidth_hz",
             units="Hz", precision=2, limits=(0, 5e5),
             note="`COMPUTE` refuses a value above `BW`. A plane with a single array does not use "
                  "this setting."),
    *_tuning("MU", DOUBLE, "Regularisation mu", "mu", precision=3, limits=(0, MAX_MU),
             note="It slows the modes whose squared singular value is below it, so it is in the "
                  "square of the matrix's own units."),
    *_tuning("COMPENSATOR", ENUM, "Input compensator", "input_compensator", choices=COMPENSATORS,
             note="It chooses how the fast array's gain matrix is formed, as the key "
                  "`input_compensator` does."),
    *with_readback(
        replace(
            _setting("LINES", TEXT, "Frequencies to reject", "lines",
                     note="List up to six, in Hz, as in `50, 100`. To give [a "
                          "line](../explanations/tuning.md#lines) a width of 8 Hz and a depth of "
                          "0.7, write `20/8/0.7`."),
            read=lambda s: format_lines(s.plane.settings.current.tuning.lines)),
        lambda s: format_lines(s.bank.gains.tuning.lines)),
    *_mask("BPM:ENABLE", "BPMs that the loop uses", "bpms",
           "An element is 1 for a BPM that is switched on. The mask starts as the configuration's "
           "`bpms`. A dead BPM stays out of the loop whatever the mask says."),
    *_mask("COR:ENABLE", "Correctors that the loop uses", "correctors",
           "An element is 1 for a corrector that is switched on. A corrector that the "
           "configuration puts in neither array stays out of the loop."),
    _switched_off("BPM:OFF", "BPMs that are switched off", "bpms"),
    _switched_off("COR:OFF", "Correctors that are switched off", "correctors"),
    *with_readback(
        _setting("MATRIX", TEXT, "Response matrix file", "matrix",
                 note="Name a file inside `matrix_dir`, or leave the PV empty to use the "
                      "configured `response`."),
        lambda s: s.running.settings.matrix),
], introduction=(
    "Writing a setting does not change the running loop. The setting takes effect when you "
    "[compute and load new gains](../how-to/change-the-gains.md), and its readback then shows it."
))
# fmt: on

GROUPS = (SETTINGS,)
