"""The check that a configuration's designs fit the card, and the keys that would make them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ..analysis import analyse, failures
from ..config import Config, Plane
from ..design import Design, GainSet, design
from ..dsp.estimate import MOST_CORES, Estimate, estimate
from ..errors import FofbError
from ..machine import RingPlane

Designs = Mapping[Plane, tuple[RingPlane, Design]]
ADVISED_DECIMATIONS = (1, 2, 4, 8, 16, 32, 64, 128, 256)


@dataclass(frozen=True)
class Advice:
    """The values of `dsp.cores`, and of each plane's `slow_decimation`, with which every plane
    fits."""

    cores: int
    decimations: Mapping[Plane, int]
    gate_failures: list[str]
    """The gate's reasons for refusing the designs that have those values."""

    def __str__(self) -> str:
        keys = [f"planes.{plane}.slow_decimation = {n}" for plane, n in self.decimations.items()]
        fits = f"it would fit with dsp.cores = {self.cores}, {' and '.join(keys)}"
        if self.gate_failures:
            return f"{fits}, but would fail the gate: {'; '.join(self.gate_failures)}"
        return f"{fits}, and would pass the gate"


@dataclass(frozen=True)
class CardVerdict:
    """The estimate for each plane as it is configured, and any advice if one of them does not
    fit."""

    estimates: Mapping[Plane, Estimate]
    advice: Advice | None

    @classmethod
    def of(cls, config: Config, designs: Designs) -> "CardVerdict":
        planes = {name: _Alternatives(config, name, *each) for name, each in designs.items()}
        cores = config.dsp.cores
        estimates = {name: each.estimate(each.gains, cores) for name, each in planes.items()}
        all_fit = all(each.fits for each in estimates.values())
        return cls(estimates, None if all_fit else _find_advice(planes, cores))

    def describe(self, plane: Plane) -> str:
        """The verdict on one plane, as a clause."""
        found = self.estimates[plane]
        if not found.fits:
            return f"does not fit: {'; '.join(found.shortfalls)}; {self._remedy}"
        where = "one core, with" if found.cores == 1 else f"{found.cores} cores, the busiest with"
        return (
            f"fits {where} an estimated {found.cycles:,} cycles in a sample of {found.budget:,}, "
            f"and takes {-(-found.core_bytes // 1000)} kB of a core's memory"
        )

    def require_fit(self) -> None:
        reasons = [
            f"in plane {plane}, {' and '.join(found.shortfalls)}"
            for plane, found in self.estimates.items()
            if not found.fits
        ]
        if reasons:
            raise FofbError(
                f"the design does not fit the card: {'; '.join([*reasons, self._remedy])}"
            )

    def to_json(self, plane: Plane) -> dict[str, Any]:
        found, advice = self.estimates[plane], self.advice
        fields = "cycles", "budget", "fits", "cores", "core_bytes", "shared_bytes", "shortfalls"
        return {name: getattr(found, name) for name in fields} | {
            "advice": advice
            and {
                "cores": advice.cores,
                "slow_decimation": advice.decimations[plane],
                "passes_gate": not advice.gate_failures,
            }
        }

    @property
    def _remedy(self) -> str:
        return str(
            self.advice
            or "no cores and slow_decimation would do, so it needs fewer devices or a lower rate"
        )


class _Alternatives:
    """The designs of one plane for other values of `slow_decimation`.

    Each is worked out only once.
    """

    def __init__(self, config: Config, plane: Plane, machine: RingPlane, own: Design) -> None:
        self.gains = own.gains
        self._config, self._plane, self._machine = config, plane, machine
        self._designs = {own.gains.decimation: own.gains}
        self._failures: dict[int, list[str]] = {}

    def estimate(self, gains: GainSet, cores: int) -> Estimate:
        rate_hz, clock_mhz = self._config.sample_rate_hz, self._config.dsp.clock_mhz
        return estimate(gains, self._machine.shape, rate_hz, cores, clock_mhz)

    def decimation_for(self, cores: int) -> int | None:
        """The configured one if that fits these cores, or else the smallest advised one that does.

        The sizes alone rule most of them out. The rest are designed, as their filters differ.
        """
        for decimation in (self.gains.decimation, *ADVISED_DECIMATIONS):
            if self.estimate(replace(self.gains, decimation=decimation), cores).fits:
                try:
                    if self.estimate(self._designed(decimation), cores).fits:
                        return decimation
                except FofbError:  # this tuning has no design with such blocks
                    continue
        return None

    def gate_failures(self, decimation: int) -> list[str]:
        if decimation not in self._failures:
            machine = replace(self._machine, decimation=decimation)
            figures = analyse(self._designed(decimation), machine).figures
            failed = failures(figures, self._config.limits, machine.matrix_error)
            self._failures[decimation] = [f"in plane {self._plane}, {each}" for each in failed]
        return self._failures[decimation]

    def _designed(self, decimation: int) -> GainSet:
        if decimation not in self._designs:
            machine = replace(self._machine, decimation=decimation)
            table = self._config.planes[self._plane]
            self._designs[decimation] = design(machine, table, self.gains.selection).gains
        return self._designs[decimation]


def _find_advice(planes: Mapping[Plane, _Alternatives], configured_cores: int) -> Advice | None:
    """The first choice that fits and passes the gate, or failing that the first that fits.

    It tries the configured cores, then more, and then fewer.
    """
    first = None
    for cores in (*range(configured_cores, MOST_CORES + 1), *range(configured_cores - 1, 0, -1)):
        decimations = {
            name: n for name, each in planes.items() if (n := each.decimation_for(cores))
        }
        if len(decimations) == len(planes):
            failed = [f for name, n in decimations.items() for f in planes[name].gate_failures(n)]
            advice = Advice(cores, decimations, failed)
            if not failed:
                return advice
            first = first or advice
    return first
