"""`fofb report` on several configurations, whose designs it overlays on one disturbance."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from pathlib import Path

import numpy as np

from ..analysis import Loop, analyse, failures
from ..arrays import Indices
from ..config import PLANES, Config, Plane, load_config
from ..config.values import parse_numbers
from ..design import GainSet
from ..errors import FofbError
from ..files import replacing
from ..formats.names import printable
from ..machine import RingPlane
from ..report import Section, render_page, sweep
from ..report.comparison import MAX_DESIGNS, ComparedDesign, comparison_section
from .common import Arguments, check_output, files_named_in
from .gains import design_plane
from .report import PLANE_TITLES, count_devices, describe_tuning, progress, samples_of
from .shared_disturbance import SharedDisturbance, check_bpms, check_settings

log = logging.getLogger(__name__)

DEFAULT_BPMS = 4  # as many as the paper draws
MAX_BPMS = 12  # more rows would not make one figure


def write_comparison(arguments: Arguments) -> None:
    configs = _load([arguments.config, *arguments.others], arguments.set, arguments.output)
    first, config = next(iter(configs.items()))
    planes = _shared_planes(configs)
    check_settings(configs, planes)
    samples = samples_of(arguments.seconds, config.sample_rate_hz)
    comparisons = [_Comparison(configs, plane, arguments.bpms, samples) for plane in planes]
    introduction = (
        f"Each design ran in the emulator for {samples / config.sample_rate_hz:g} s, on the same "
        f"samples of one disturbance: that of {first}, with the seed {config.emulator.seed or 0} "
        "and without any faults. Nothing here is a measurement of a closed loop on beam."
    )
    sections = [comparison.section() for comparison in comparisons]
    page = render_page("Orbit feedback designs compared", printable(introduction), sections)
    with replacing(arguments.output) as file:
        file.write(page.encode(errors="replace"))
    print(f"wrote {arguments.output}")


def _load(paths: list[Path], overrides: list[str], output: Path) -> dict[str, Config]:
    """Return the configurations by their files' names, or by their paths if two names are one."""
    if len(paths) > MAX_DESIGNS:
        raise FofbError(f"at most {MAX_DESIGNS} designs can be told apart, not {len(paths)}")
    by_name = len({path.name for path in paths}) == len(paths)
    configs = {}
    for path in paths:
        if (name := path.name if by_name else str(path)) in configs:
            raise FofbError(f"{path} is given twice")
        configs[name] = load_config(path, overrides)
        check_output(output, path, *files_named_in(configs[name]))
    return configs


def _shared_planes(configs: dict[str, Config]) -> list[Plane]:
    having = {plane: [n for n, c in configs.items() if plane in c.planes] for plane in PLANES}
    if not (planes := [plane for plane in PLANES if len(having[plane]) == len(configs)]):
        each = (f"{name} has {' and '.join(config.planes)}" for name, config in configs.items())
        raise FofbError(f"the configurations have no plane in common: {', '.join(each)}")
    for plane, names in having.items():
        if names and plane not in planes:
            log.warning("%s: left out, as it is only in %s", plane, printable(", ".join(names)))
    return planes


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except FofbError as error:
        raise FofbError(f"{name}: {error}") from error


class _Comparison:
    """A comparison of one plane's designs.

    The constructor finds the mistakes, and `section` does the long work.
    """

    def __init__(
        self, configs: dict[str, Config], plane: Plane, bpms: str | None, samples: int
    ) -> None:
        self._configs, self._plane = configs, plane
        self._machines: dict[str, RingPlane] = {}
        self._gains: dict[str, GainSet] = {}
        for name, config in configs.items():
            with _naming(name):
                self._machines[name], design = design_plane(config, plane)
            self._gains[name] = design.gains
        check_bpms(self._machines, plane)
        self._first = first = next(iter(configs))
        each = [gains.selection.bpms for gains in self._gains.values()]
        controlled, by_all = reduce(np.union1d, each), reduce(np.intersect1d, each)
        default = (by_all if len(by_all) else controlled)[:DEFAULT_BPMS]
        self._drawn = default if bpms is None else self._chosen(bpms)
        with _naming(first):
            self._disturbance = SharedDisturbance(
                configs[first], plane, self._machines[first], controlled, self._drawn, samples
            )

    def section(self) -> Section:
        first = self._first
        progress(self._plane, "emulating the open loop")
        with _naming(first):
            opened = self._disturbance.run(self._configs[first], self._machines[first], None)
        designs = [self._design(name) for name in self._configs]
        titles = [self._title(bpm) for bpm in self._drawn]
        return comparison_section(PLANE_TITLES[self._plane], titles, opened, designs)

    def _chosen(self, text: str) -> Indices:
        try:
            bpms: Indices = np.array(parse_numbers(text), np.intp) - 1
        except ValueError as error:
            raise FofbError(f"--bpms: {error}") from error
        if not 1 <= len(bpms) <= MAX_BPMS:
            raise FofbError(f"--bpms must name between 1 and {MAX_BPMS} BPMs, as in 1,3,5,7")
        for name, machine in self._machines.items():
            where = f"plane {self._plane} of {name}"
            if bpms.max() >= (count := machine.shape[0]):
                raise FofbError(f"--bpms names BPM {bpms.max() + 1}, but {where} has only {count}")
            if len(dead := bpms[machine.dead_bpms[bpms]]):
                raise FofbError(f"--bpms names {machine.name_bpms(dead)}, which {where} has dead")
        return bpms

    def _title(self, bpm: int) -> str:
        without = [name for name, gains in self._gains.items() if bpm not in gains.selection.bpms]
        note = f", outside {len(without)} of the loops" * bool(without)
        return self._machines[self._first].name_bpms([bpm]) + note

    def _design(self, name: str) -> ComparedDesign:
        config, machine, gains = self._configs[name], self._machines[name], self._gains[name]
        table = config.planes[self._plane]
        progress(self._plane, f"analysing and emulating {printable(name)}")
        words = f"{count_devices(gains)}; {describe_tuning(table, gains)}. Gain set {gains.id}."
        with _naming(name):
            if not self._disturbance.is_same_ring(config, machine):
                words += f" It ran on its own ring, whose matrix is not that of {self._first}."
            figures = analyse(gains, machine).figures
            return ComparedDesign(
                name,
                words,
                figures,
                failures(figures, config.limits, machine.matrix_error),
                sweep(Loop.on(gains, machine), config.sample_rate_hz, lines=table.lines),
                self._disturbance.run(config, machine, gains),
            )
