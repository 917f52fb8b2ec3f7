"""Plans the signals for a response: the correctors of a band play one multisine, each at its shift.

With M correctors evenly shifted, any M neighbouring tones drive them in M orthogonal patterns.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Indices
from ..errors import FofbError
from .bands import HIGHEST_HELD_TONE, Band, bands
from .session import MAX_ENTRIES, Multisine, Request, multisine_table, supply_slews

FADE_S, LEAST_FADE = 0.02, 32  # in seconds and in samples
FADE_DELAYS = 4  # a fade also lasts for this many times the longest delay round the loop
PILOT_TONES, PILOT_SHARE = 150, 0.05  # the second is a share of the time
MOST_BOOST = 10  # the current of a corrector that hardly moves the beam, over the usual one's
TONES_PER_CORRECTOR = 2  # the fewest. Each gives a BPM two equations.


@dataclass(frozen=True, eq=False)
class Turn:
    """The signals of one band. Two of the pilot's periods are spent listening before them."""

    band: Band
    pilot: Multisine
    signal: Multisine

    @property
    def shift_samples(self) -> float:
        """Return the time by which each corrector plays the main signal ahead of the one before."""
        signal = self.signal
        return len(signal.table) * signal.hold / int(np.count_nonzero(signal.amplitudes))


@dataclass(frozen=True, eq=False)
class ResponsePlan:
    """The turns of the bands that have a corrector to excite. They fit `request.seconds`."""

    request: Request
    turns: tuple[Turn, ...]


def plan_response(request: Request) -> ResponsePlan:
    """Plan a turn for each band that has a corrector to excite.

    Each turn gets the least time that it needs, and an equal share of the rest.
    """
    machine = request.machine
    every_band = bands(machine.dynamics, bool(machine.fast.any()))
    groups = [group for band in every_band if len((group := _Group(request, band)).columns)]
    pilots = [group.pilot(request.samples / len(groups)) for group in groups]
    needed = sum(
        pilot.lasting(2).recorded + pilot.samples + 3 * pilot.fade + 1 + group.least_samples
        for group, pilot in zip(groups, pilots, strict=True)
    )
    if (spare := (request.samples - needed) // len(groups)) < 0:
        seconds = np.ceil(10 * needed / request.rate_hz) / 10
        raise FofbError(
            f"{request.correctors.sum()} correctors need MEASURE:SECONDS of at least {seconds:g}"
        )
    signals = (group.signal(group.least_samples + spare) for group in groups)
    return ResponsePlan(request, tuple(map(Turn, (g.band for g in groups), pilots, signals)))


class _Group:
    """The correctors that share a band, and the multisines that they can play."""

    def __init__(self, request: Request, band: Band) -> None:
        self._request, self.band, dynamics = request, band, request.machine.dynamics
        in_band = np.isin(request.machine.array_of, band.arrays)
        self.columns = np.flatnonzero(request.correctors & in_band)
        tones = max(TONES_PER_CORRECTOR * len(self.columns), PILOT_TONES)
        self._hold = band.block * math.ceil(tones / band.top / band.block / MAX_ENTRIES)
        self._top = min(band.top, HIGHEST_HELD_TONE / self._hold)
        self.least_samples = 2 * self._hold * self._entries_for(tones)
        """The length of the shortest main signal, which has two periods."""
        delay = max(array.delay_samples for array in dynamics.arrays) + 2 * dynamics.decimation
        self._fade = round(max(FADE_S * request.rate_hz, LEAST_FADE, FADE_DELAYS * delay))

    def pilot(self, samples: float) -> Multisine:
        """Return the pilot for a turn of about this length."""
        entries = self._entries_for(max(PILOT_TONES, len(self.columns)))
        pairs = max(round(PILOT_SHARE / 2 * samples / (entries * self._hold)), 1)
        return self._multisine(entries, 2 * pairs)

    def signal(self, samples: int) -> Multisine:
        """Return the main signal, with the longest period that fills this many samples."""
        periods = 2 * math.ceil(samples / (2 * MAX_ENTRIES * self._hold))
        return self._multisine(samples // (periods * self._hold), periods)

    def _entries_for(self, tones: int) -> int:
        return min(round(tones / self._top / self._hold), MAX_ENTRIES)

    def _multisine(self, entries: int, periods: int) -> Multisine:
        """Build a multisine that moves the beam about evenly over the band.

        Each corrector does an equal share.
        """
        request, columns, hold = self._request, self.columns, self._hold
        machine = request.machine
        # A loop with two rates repeats itself only after whole blocks.
        entries -= entries % (machine.decimation // math.gcd(machine.decimation, hold))
        period, array_of = entries * hold, machine.array_of[columns]
        bins = np.arange(max(round(self.band.low * period), 2), round(self._top * period) + 1)
        omegas = 2 * np.pi * bins / period
        lags = np.abs(machine.dynamics.responses(omegas))
        sizes = np.exp(-np.log(lags[np.unique(array_of)]).mean(axis=0))
        kept_by_hold = np.sinc(bins / entries) / np.sinc(bins / period)
        phases = np.exp(2j * np.pi * np.random.default_rng(0).uniform(size=len(bins)))
        table, peak = multisine_table(entries, bins, sizes / kept_by_hold * phases)

        response = (
            machine.known_response[:, columns]
            * np.sqrt(((lags * sizes) ** 2).sum(axis=1) / 2)[array_of]
        )
        norms = np.linalg.norm(response[request.bpms], axis=0)
        if not norms.any():
            raise FofbError("by the matrix, the enabled correctors move none of the enabled BPMs")
        weights = np.empty(len(columns))
        for array in np.unique(array_of):
            own = norms[array_of == array]
            usual = np.median(own[own > 0] if own.any() else norms[norms > 0])
            weights[array_of == array] = 1 / np.where(own > 0, own, usual).clip(usual / MOST_BOOST)
        weights /= np.linalg.norm((response * weights)[~machine.dead_bpms], axis=1).max()

        amplitudes, shifts = np.zeros(machine.shape[1]), np.zeros(machine.shape[1], np.intp)
        amplitudes[columns] = weights * peak
        shifts[columns] = _slots(array_of) * entries // len(columns)
        powers = np.outer(amplitudes / peak, sizes / kept_by_hold) ** 2 / 2
        currents_ua, slews_ua = np.sqrt(powers.sum(axis=1)), supply_slews(machine, omegas, powers)
        played = table, bins, amplitudes, shifts
        return Multisine("correctors", *played, currents_ua, slews_ua, periods, self._fade, hold)


def _slots(array_of: Indices) -> Indices:
    """Return an order that spreads each array evenly, and keeps the ring's neighbours apart."""
    places, rng = np.empty(len(array_of)), np.random.default_rng(0)
    for array, count in zip(*np.unique(array_of, return_counts=True), strict=True):
        places[array_of == array] = (rng.permutation(count) + 0.5) / count
    return places.argsort().argsort()
