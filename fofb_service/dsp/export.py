"""The sources that the published AMC540 firmware takes in its gsvd/ folder.

No text of the user's goes into them: only numbers, and the gain sets' ids.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from importlib.resources import files
from string import Template

import numpy as np

from ..arrays import Floats
from ..config import PLANES, Plane
from ..design import GainSet
from ..errors import FofbError
from ..machine import FAST, SLOW, Filter
from .firmware import (
    CONTROLLER,
    PADDED,
    REVISION,
    RING_BPMS,
    RING_CORRECTORS,
    Setting,
    design_settings,
    fixed_settings,
)

Q_TAPS = 3
LONGEST_DELAY = 64
"""The longest delay of a model in the published firmware, in samples. A model keeps a row of
doubles for each sample of its delay, in a worker core's own memory."""


@dataclass(frozen=True, eq=False)
class Export:
    gains: GainSet
    ring_shape: tuple[int, int]
    output_limit_amps: tuple[float, ...]
    """The level at which each array's outputs are clipped."""
    read_limit_um: float

    @property
    def counts(self) -> tuple[int, ...]:
        """The firmware's GSVD_NY, GSVD_NS and GSVD_NF."""
        return tuple(map(len, self.gains.selection.named.values()))

    @property
    def settings(self) -> list[Setting]:
        """The settings that the firmware needs for this plane, beside XDIR and CONTROLLER."""
        return design_settings(self.counts, self.read_limit_um)


def _unsupported_feature(gains: GainSet) -> str | None:
    """Name what these gains have that the firmware's four filters, at its one rate, do not."""
    if gains.decimation > 1:
        return f"two rates (slow_decimation is {gains.decimation})"
    if any(len(array.q.b) > Q_TAPS for array in gains.arrays):
        return "arrays whose delay_samples differ"
    if any(len(array.g.b) - (len(array.g.a) - 1) > LONGEST_DELAY for array in gains.arrays):
        return f"a model that is delayed by more than {LONGEST_DELAY} samples"
    return None


def _check_fit(planes: Mapping[Plane, Export]) -> None:
    excess = [
        f"plane {plane} has {count} {what}, but the firmware has room for {room}"
        for plane, export in planes.items()
        for count, (what, room) in zip(export.counts, PADDED.items(), strict=True)
        if count > room
    ]
    for plane, export in planes.items():
        selection = export.gains.selection
        for what, devices, last in [
            ("BPM", selection.bpms, RING_BPMS),
            ("corrector", selection.correctors, RING_CORRECTORS),
        ]:
            if devices.max() >= last:
                excess.append(
                    f"plane {plane} uses {what} {devices.max() + 1}, but the firmware's ring ends "
                    f"at {what} {last}"
                )
    if excess:
        raise FofbError(f"the design does not fit: {'; '.join(excess)}")


def firmware_sources(planes: Mapping[Plane, Export]) -> dict[str, str]:
    """Return the text of each exported source file, by its name."""
    for plane, export in planes.items():
        if feature := _unsupported_feature(export.gains):
            raise FofbError(
                f"plane {plane}: the published firmware's controller cannot run {feature}; "
                "this service's own runtime can"
            )
    _check_fit(planes)
    sources = {}
    for plane, export in planes.items():
        checks = _checks([*export.settings, *fixed_settings(export.ring_shape)])
        for stem, body in [("gain", _gains(export)), ("storage_ring_config", _devices(export))]:
            guard = f"GSVD_{stem}_{plane}_H".upper()
            text = f"#ifndef {guard}\n#define {guard}\n\n{checks}\n{body}\n#endif\n"
            sources[f"GSVD_{stem}_{plane}.h"] = _banner({plane: export}) + text
    for name in ("qs", "qf", "gs", "gf"):
        coefficients: dict[str, str] = {
            plane: _coefficients(name, planes[plane])
            if plane in planes
            else f'#error "the configuration had no plane {plane}"'
            for plane in PLANES
        }
        for ending in "ch":
            template = Template((files(__package__) / f"export_filter.{ending}.in").read_text())
            text = template.substitute(
                coefficients, name=name, NAME=name.upper(), checks=_checks([])
            )
            sources[f"DTF_{name}.{ending}"] = _banner(planes) + text
    return sources


def _banner(planes: Mapping[Plane, Export]) -> str:
    ids = ", ".join(f"{export.gains.id} ({plane})" for plane, export in planes.items())
    return f"/* Written by `fofb export`; do not edit. Gain set {ids}.\n * For {REVISION}. */\n"


def _checks(settings: list[Setting]) -> str:
    """Return preprocessor lines that stop the build of a firmware with other settings."""
    return "".join(setting.check for setting in (*CONTROLLER, *settings))


def _array(kind: str, name: str, section: str, items: list[str]) -> str:
    rows = "".join(f"    {', '.join(items[i : i + 8])},\n" for i in range(0, len(items), 8))
    return (
        f'#ifdef SOC_C6678\n#pragma DATA_SECTION({name}, "{section}")\n'
        f"#pragma DATA_ALIGN({name}, 64)\n#endif\n"
        f"const {kind} {name}[{len(items)}] = {{\n{rows}}};\n"
    )


def _gains(export: Export) -> str:
    gains, (ny, ns, nf) = export.gains, PADDED.values()
    macros = {
        "NY": export.ring_shape[0],
        "NU": export.ring_shape[1],
        "NS": export.counts[1],
        "NF": export.counts[2],
        "NS_PAD": ns,
        "NF_PAD": nf,
    }

    def matrix(name: str, values: Floats, rows: int, columns: int) -> str:
        padded = np.zeros((rows, columns), np.float32)
        padded[: values.shape[0], : values.shape[1]] = values
        items = [f"{value:.8e}f" if value else "0" for value in padded.flat]
        return _array("float", f"GSVD_{name}_gain", ".gsvd_init", items)

    return "\n".join(
        [
            "".join(f"#define GSVD_GAIN_{name} ({value})\n" for name, value in macros.items()),
            "/* Row by row, padded with zeros. K is in A/nm, and P in nm/A. */",
            matrix("Ks", gains.slow.K * 1e-6, ns, ny),
            matrix("Kf", gains.fast.K * 1e-6, nf, ny),
            matrix("Ps", gains.slow.P * 1e6, ny, ns),
            matrix("Pf", gains.fast.P * 1e6, ny, nf),
        ]
    )


def _devices(export: Export) -> str:
    """Return the C arrays that list the devices in use.

    C has no empty arrays, so a missing fast array gets one element that nothing reads.
    """
    selection = export.gains.selection.named.values()
    return "\n".join(
        _array("int", f"GSVD_{name}_TO_BPM", ".gsvd_shared", [str(i) for i in indices] or ["0"])
        for name, indices in zip(("ID", "SLOW", "FAST"), selection, strict=True)
    )


def _coefficients(name: str, export: Export) -> str:
    """Return the macros that define one of the filters qs, qf, gs and gf.

    A model g is a delay and up to two taps, and a q has three taps. The firmware's models work in
    nm.
    """
    index = SLOW if name.endswith("s") else FAST
    array = export.gains.arrays[index]
    f: Filter = getattr(array, name[0])
    is_model = name.startswith("g")
    b = f.b[1 - len(f.a) :] if is_model else f.b

    def macros(letter: str, values: Iterable[float], first: int) -> list[str]:
        padded = [*values, 0.0, 0.0][: 3 - first]
        return [f"#define {letter}{i} ({float(v)!r})" for i, v in enumerate(padded, first)]

    lines = [*macros("B", b, 0), *macros("A", f.a[1:], 1), f"#define DELAY {len(f.b) - len(b)}"]
    if not is_model:
        lines.append(f"#define LIMIT_AMPS ({export.output_limit_amps[index]!r})")
    if not is_model and (sections := array.sections):
        rows = (", ".join(repr(float(v)) for v in (*s.b, *s.a[1:])) for s in sections)
        lines.append(f"#define SECTIONS {len(sections)}")
        lines.append("#define EACH_SECTION" + "".join(f" \\\n    SECTION({row})" for row in rows))
    return "\n".join(lines)
