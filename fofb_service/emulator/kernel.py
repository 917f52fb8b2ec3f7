"""ring.c as Python sees it. Each class keeps alive the arrays that its structure points into."""

import ctypes
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from ctypes import c_size_t, c_uint64, c_void_p
from functools import partial
from importlib.util import find_spec
from statistics import NormalDist

import numpy as np

from ..arrays import Floats, Int32s
from ..machine import Filter, Machine
from .truth import playable

_ROWS, _LANES, _QUANTILES = 5, 16, 4096


class _Filters(ctypes.Structure):
    _fields_ = [(name, c_size_t) for name in ("channels", "order")] + [
        (name, c_void_p) for name in ("b", "a", "state")
    ]


class _Ring(ctypes.Structure):
    _fields_ = [
        *((name, c_size_t) for name in ("bpms", "span", "sample")),
        ("magnets", _Filters),
        *((n, c_void_p) for n in ("response", "pipeline", "scratch", "fields", "offsets", "live")),
        ("driven", c_size_t),
        *((name, c_void_p) for name in ("open", "errors", "beam", "readings", "outputs")),
    ]


def _load() -> ctypes.CDLL:
    spec = find_spec(f"{__package__}._libring")
    if spec is None or spec.origin is None:
        raise ImportError("the emulator's C kernel is not built: install the package with pip")
    library = ctypes.CDLL(spec.origin)
    for name, arguments in [
        ("ring_filter", [c_void_p, c_void_p, c_void_p, c_size_t]),
        ("ring_noise", [c_void_p, c_size_t, c_void_p, c_uint64]),
        ("ring_advance", [c_void_p, c_size_t, c_size_t]),
    ]:
        function = getattr(library, name)
        function.restype, function.argtypes = None, arguments
    return library


_LIBRARY = _load()


class Filters:
    """One for each channel."""

    def __init__(self, filters: Sequence[Filter]) -> None:
        order = max((max(len(f.a), len(f.b)) - 1 for f in filters), default=0)
        self._b, self._a, state = self._arrays = np.zeros((3, order + 1, len(filters)))
        for channel, each in enumerate(filters):
            self._b[: len(each.b), channel], self._a[: len(each.a), channel] = each.b, each.a
        self.state = state[:order]
        """Order x channels, of the transposed direct form II."""
        self.structure = _Filters(len(filters), order, *(a.ctypes.data for a in self._arrays))

    def __call__(self, inputs: Floats) -> Floats:
        """Samples x channels."""
        inputs = np.ascontiguousarray(inputs, float).reshape(len(inputs), self._b.shape[1])
        outputs = np.empty_like(inputs)
        structure = ctypes.addressof(self.structure)
        _LIBRARY.ring_filter(structure, inputs.ctypes.data, outputs.ctypes.data, len(inputs))
        return outputs


class WhiteNoise:
    """Normal out to five standard deviations, at a fifth of the cost of NumPy's."""

    def __init__(self, rms: float, rng: np.random.Generator) -> None:
        shares = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
        quantiles = np.array([*map(NormalDist().inv_cdf, shares)])
        self._quantiles = (quantiles * rms / (np.sqrt(2) * quantiles.std())).astype(np.float32)
        self._place, self._silent = int(rng.integers(2**63)), not rms

    def __call__(self, shape: tuple[int, ...]) -> Floats:
        values = np.zeros(shape, np.float32)
        if not self._silent:
            table = self._quantiles.ctypes.data
            _LIBRARY.ring_noise(values.ctypes.data, values.size, table, self._place)
        self._place += values.size
        return values


class Ring:
    """The magnets and the BPMs. An output cannot reach a BPM for `span` samples."""

    def __init__(self, machine: Machine) -> None:
        plants, (bpms, correctors) = machine.dynamics.plants, machine.shape
        self.span = min(int(np.flatnonzero(plant.b)[0]) for plant in plants)
        prompt = [Filter(plant.b[self.span :], plant.a) for plant in plants]
        self._magnets = Filters([prompt[fast] for fast in machine.fast.tolist()])
        # mm/A is also nm/µA. The sign is the magnets', which take the outputs negated.
        padded = np.pad(-playable(machine.response), ((0, -bpms % _LANES), (0, 0)))
        tiles = padded.reshape(-1, _LANES, correctors).transpose(0, 2, 1)
        self.setpoints_ua, self.live = np.zeros(correctors), np.ones(correctors)
        """To be changed in place. A magnet that is not live, at 0, gets no current."""
        self._arrays: list[Floats] = [
            np.ascontiguousarray(tiles, np.float32),
            np.zeros((self.span, correctors)),
            np.zeros(correctors),
            np.zeros((_ROWS, correctors), np.float32),
            self.setpoints_ua,
            self.live,
        ]
        addresses = (array.ctypes.data for array in self._arrays)
        self._structure = _Ring(bpms, self.span, 0, self._magnets.structure, *addresses)

    @contextmanager
    def stretch(
        self, open_nm: Floats, errors_nm: Floats, beam_nm: Floats, bpm_nm: Int32s, out_ua: Int32s
    ) -> Iterator[Callable[[int, int], None]]:
        """A function that fills rows `start` to `stop` of the beam and the readings.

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
        ring.driven = 0
        advance = partial(_LIBRARY.ring_advance, ctypes.addressof(ring))
        yield advance
        advance(samples, samples)
        state = self._magnets.state
        state[np.abs(state) < 1e-9] = 0  # subnormal numbers would slow the products
