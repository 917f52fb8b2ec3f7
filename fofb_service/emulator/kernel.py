"""Wraps ring.c for Python. Each class keeps alive the arrays that its structure points into."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from ctypes import c_size_t, c_uint64, c_void_p
from functools import partial
from statistics import NormalDist

import numpy as np

from ..arrays import Floats, Int32s
from ..libraries import built_library
from ..machine import RingPlane
from .devices import FilterBank, TrueDevices

_ROWS, _LANES, _QUANTILES = 6, 32, 4096
_LINE_BYTES = 64


class _Filters(ctypes.Structure):
    _fields_ = [(name, c_size_t) for name in ("channels", "order")] + [
        (name, c_void_p) for name in ("b", "a", "state")
    ]


class _Supplies(ctypes.Structure):
    _fields_ = [
        *((name, c_void_p) for name in ("shares", "reaches", "currents", "widest")),
        ("watched", c_size_t),
    ]


class _Ring(ctypes.Structure):
    _fields_ = [
        *((name, c_size_t) for name in ("bpms", "span", "depth", "sample", "stages")),
        *((name, _Filters) for name in ("pickups", "energy")),
        *((name, c_void_p) for name in ("magnets", "response", "path", "pipeline", "scratch")),
        *((name, c_void_p) for name in ("fields", "offsets", "live", "delays", "slew")),
        ("driven", c_size_t),
        *((name, c_void_p) for name in ("open", "errors", "beam", "readings", "outputs")),
    ]


def _load() -> ctypes.CDLL:
    library = ctypes.CDLL(built_library(f"{__package__}._libring"))
    for name, arguments in [
        ("ring_filter", [c_void_p, c_void_p, c_void_p, c_size_t]),
        ("ring_noise", [c_void_p, c_size_t, c_size_t, c_void_p, c_void_p, c_uint64]),
        ("ring_pair", [c_void_p, c_size_t, c_size_t, c_size_t, c_void_p, c_void_p]),
        ("ring_close", [c_void_p, c_size_t, c_void_p, c_void_p]),
        ("ring_advance", [c_void_p, c_size_t, c_size_t]),
    ]:
        function = getattr(library, name)
        function.restype, function.argtypes = None, arguments
    return library


_LIBRARY = _load()


def _on_a_cache_line(values: Floats) -> Floats:
    """Return a contiguous float32 copy.

    A vector that straddles two lines takes twice as long to load.
    """
    room = np.empty(values.size + _LINE_BYTES // 4, np.float32)
    copy = room[-room.ctypes.data % _LINE_BYTES // 4 :][: values.size].reshape(values.shape)
    copy[:] = values
    return copy


class RunningFilters:
    """A bank of filters, with their states."""

    def __init__(self, bank: FilterBank) -> None:
        self._b, self._a, state = self._arrays = np.stack([bank.b, bank.a, np.zeros_like(bank.a)])
        order, channels = len(state) - 1, state.shape[1]
        self.state = state[:order]
        """The filters' states in the transposed direct form II, as order x channels."""
        self.structure = _Filters(channels, order, *(a.ctypes.data for a in self._arrays))

    def __call__(self, inputs: Floats) -> Floats:
        """Filter an array of samples x channels, and return the outputs in the same shape."""
        inputs = np.ascontiguousarray(inputs, float).reshape(len(inputs), self._b.shape[1])
        outputs = np.empty_like(inputs)
        structure = ctypes.addressof(self.structure)
        _LIBRARY.ring_filter(structure, inputs.ctypes.data, outputs.ctypes.data, len(inputs))
        return outputs

    def settle(self, inputs: Floats) -> None:
        """Set the states as if each channel had always had its input. The gain at DC must be 1."""
        self.state[:] = np.cumsum((self._b - self._a)[:0:-1], axis=0)[::-1] * inputs


class WhiteNoise:
    """This source gives noise that is normal out to five standard deviations.

    It costs a fifth of what NumPy's does.
    """

    def __init__(self, rms: Floats, rng: np.random.Generator) -> None:
        """Seed the source from `rng`. `rms` has the noise's RMS for each channel."""
        shares = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
        quantiles = np.array([*map(NormalDist().inv_cdf, shares)])
        self._quantiles = (quantiles / (np.sqrt(2) * quantiles.std())).astype(np.float32)
        self._place, self._rms = int(rng.integers(2**63)), rms.astype(np.float32)

    def __call__(self, samples: int) -> Floats:
        values = np.empty((samples, len(self._rms)), np.float32)
        tables = self._rms.ctypes.data, self._quantiles.ctypes.data
        _LIBRARY.ring_noise(values.ctypes.data, *values.shape, *tables, self._place)
        self._place += values.size
        return values


def fill_pairs(frames: Int32s, x: Int32s | None, y: Int32s | None) -> None:
    """Fill some ids of the stream's samples x ids x 2 from each plane's samples x devices.

    The ids that a plane lacks get zeros. NumPy takes three passes for this, each of them slower.
    """
    samples, ids, _ = frames.shape
    if x is None and y is None:
        raise ValueError("a plane is needed")
    if frames.dtype != np.int32 or frames.strides[1:] != (8, 4):
        raise ValueError("`frames` must be int32, with its pairs side by side")

    def whole(plane: Int32s) -> Int32s:
        lacking = ids - plane.shape[1]
        padded = np.pad(plane, ((0, 0), (0, lacking))) if lacking else plane
        return np.ascontiguousarray(padded, np.int32).reshape(samples, ids)

    planes = [None if plane is None else whole(plane) for plane in (x, y)]
    addresses = [None if plane is None else plane.ctypes.data for plane in planes]
    _LIBRARY.ring_pair(frames.ctypes.data, frames.strides[0] // 4, samples, ids, *addresses)


class SlewingSupplies:
    """The supplies' currents i, which follow their inputs u no faster than the slew rate.

    With p the pole of a supply's own lag, and s its slew rate in µA a sample,

        i[n + 1] = i[n] + clip((1 - p) (u[n] - i[n]), ±s)

    That is the linear lag with u clipped to within s / (1 - p) of i, which is how it is played.
    """

    def __init__(self, machine: RingPlane, corrector_hz: Floats) -> None:
        rate_hz = machine.sample_rate_hz
        amps_per_s = np.array([array.slew_amps_per_s for array in machine.arrays])
        shares = -np.expm1(-2 * np.pi * corrector_hz / rate_hz)
        reaches_ua = 1e6 * amps_per_s[machine.array_of] / rate_hz / shares
        self._arrays = np.stack([shares, reaches_ua, 0 * shares, 0 * shares])
        _, self._reaches_ua, self.currents_ua, self._widest_ua = self._arrays
        self.structure = _Supplies(*(array.ctypes.data for array in self._arrays))

    @property
    def are_limited(self) -> bool:
        return bool(np.isfinite(self._reaches_ua).any())

    def watch_from(self, sample: int) -> None:
        """Leave the samples before this one out of `demands`."""
        self.structure.watched = sample

    @property
    def demands(self) -> Floats:
        """Return the fastest change that has been asked of each supply, over its slew rate."""
        return np.asarray(self._widest_ua / self._reaches_ua)


class RingKernel:
    """This class runs the magnets and the BPMs in C.

    An output takes `span` samples to reach a BPM.
    """

    def __init__(self, machine: RingPlane) -> None:
        devices, (bpms, correctors) = machine.devices or TrueDevices.alike(machine), machine.shape
        if not isinstance(devices, TrueDevices):
            raise TypeError("the emulator plays only its own devices")
        self._delays, energy = devices.delays.astype(np.uintp), devices.energy
        self.span, longest = int(self._delays.min()), int(self._delays.max())
        depth = 1 << (longest - 1).bit_length()
        self.supplies = SlewingSupplies(machine, devices.corrector_hz)
        self._magnets = [RunningFilters(stage) for stage in devices.magnets]
        self._stages = (_Filters * len(self._magnets))(*(each.structure for each in self._magnets))
        self._pickups = RunningFilters(devices.pickups)
        # The energy oscillation is one more magnet, whose orbit is the dispersion.
        self._energy = RunningFilters(FilterBank([energy.excess] if energy else []))
        columns = np.column_stack([machine.known_response, *([energy.orbit] if energy else [])])
        # mm/A is also nm/µA. The sign is the magnets', which take the outputs negated.
        padded = np.pad(-columns, ((0, -bpms % _LANES), (0, 0)))
        tiles = padded.reshape(-1, _LANES, columns.shape[1]).transpose(0, 2, 1)
        self.setpoints_ua, self.live = np.zeros(correctors), np.ones(correctors)
        """The slow feedback's currents, and 1 for each magnet that is live. Both are to be changed
        in place. A magnet with 0 in `live` gets no current."""
        self._arrays: list[Floats] = [
            _on_a_cache_line(tiles),
            np.ascontiguousarray(energy.path if energy else [], float),
            np.zeros((depth, correctors)),
            np.zeros((2, max(bpms, correctors))),
            np.zeros((_ROWS, columns.shape[1]), np.float32),
            self.setpoints_ua,
            self.live,
        ]
        self._structure = _Ring(
            *(bpms, self.span, depth, 0, len(self._magnets)),
            *(self._pickups.structure, self._energy.structure, ctypes.addressof(self._stages)),
            *(array.ctypes.data for array in self._arrays),
            self._delays.ctypes.data if longest > self.span else None,
            ctypes.addressof(self.supplies.structure) if self.supplies.are_limited else None,
        )

    def close_loop(self, samples: int, runtime: tuple[int, int]) -> None:
        """Fill the whole of the `stretch` in hand, outputs included, without Python in between.

        `runtime` is as `LocalDsp.entry` gives it, for a ring of this size.
        """
        _LIBRARY.ring_close(ctypes.addressof(self._structure), samples, *runtime)

    @contextmanager
    def stretch(
        self, open_nm: Floats, errors_nm: Floats, beam_nm: Floats, bpm_nm: Int32s, out_ua: Int32s
    ) -> Iterator[Callable[[int, int], None]]:
        """Yield a function that fills rows `start` to `stop` of the beam and the readings.

        Call it on each `span` rows in turn, and fill the same rows of `out_ua` after each call.
        """
        ring, samples = self._structure, len(open_nm)
        arrays = {"open": open_nm, "errors": errors_nm, "beam": beam_nm}
        for name, array in (arrays | {"readings": bpm_nm, "outputs": out_ua}).items():
            shape = samples, len(self.live) if name == "outputs" else ring.bpms
            dtype = np.float32 if name in arrays else np.int32
            if array.shape != shape or array.dtype != dtype or not array.flags.c_contiguous:
                raise ValueError(f"`{name}` must be contiguous {shape} of {dtype.__name__}")
            setattr(ring, name, array.ctypes.data)
        if not ring.sample:  # or a static orbit would seem to jump at the start
            self._pickups.settle(open_nm[0])
        ring.driven = 0
        advance = partial(_LIBRARY.ring_advance, ctypes.addressof(ring))
        yield advance
        advance(samples, samples)
        states = [filters.state for filters in (*self._magnets, self._pickups, self._energy)]
        for state in (*states, self.supplies.currents_ua):
            state[np.abs(state) < 1e-20] = 0  # subnormal numbers would be slow
