"""A bank: a gain set with its reference orbit and limits, as words of the window."""

import zlib
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..arrays import Floats, Int32s, Words
from ..config import COMPENSATORS, PlaneConfig, Tuning
from ..design import GainSet
from ..errors import FofbError
from ..machine import Filter, Selection, lag
from .native import LAYOUT as L


@dataclass(frozen=True, eq=False)
class Protection:
    """The limits that the runtime enforces, in its own units."""

    read_limit_nm: int
    output_limit_ua: int
    trip_nm: int
    trip_samples: int
    """0 turns the watchdog off."""
    ramp_samples: int
    corrector_limit_ua: Int32s
    """For every corrector of the ring."""

    @classmethod
    def of(cls, table: PlaneConfig, correctors: int, ramp_samples: int) -> Self:
        limits_amps = np.resize(table.corrector_limit_amps, correctors)
        return cls(
            round(table.read_limit_um * 1e3),
            round(table.output_limit_amps * 1e6),
            round(table.trip_um * 1e3),
            table.trip_samples,
            ramp_samples,
            np.rint(limits_amps * 1e6).astype(np.int32),
        )


_LIMIT_WORDS = {
    name: getattr(L, f"BANK_{name.upper()}")
    for name in ("read_limit_nm", "output_limit_ua", "trip_nm", "trip_samples", "ramp_samples")
}


@dataclass(frozen=True, eq=False)
class Bank:
    gains: GainSet
    reference_nm: Int32s
    """For every BPM of the ring."""
    protection: Protection

    def encode(self) -> Words:
        gains, selection, tuning = self.gains, self.gains.selection, self.gains.tuning
        head = np.zeros(L.BANK_HEAD_WORDS, np.uint32)

        def put(offset: int, numbers: list[float]) -> None:
            head[offset : offset + 2 * len(numbers)] = np.array(numbers, "<f8").view(np.uint32)

        head[L.BANK_ID : L.BANK_ID + 2] = divmod(int(gains.id, 16), 2**32)[::-1]
        head[L.BANK_BPMS] = len(selection.bpms)
        head[L.BANK_SLOW] = len(selection.slow)
        head[L.BANK_FAST] = len(selection.fast)
        head[L.BANK_MODEL_DELAY] = len(gains.gs.b) - 1
        head[L.BANK_COMPENSATOR] = COMPENSATORS.index(tuning.input_compensator)
        for name, offset in _LIMIT_WORDS.items():
            head[offset] = getattr(self.protection, name)
        put(L.BANK_FILTERS, _coefficients(gains.qs, gains.gs) + _coefficients(gains.qf, gains.gf))
        put(L.BANK_TUNING, [tuning.bandwidth_hz, tuning.slow_bandwidth_hz or 0.0, tuning.mu])

        body = [
            self.reference_nm,
            self.protection.corrector_limit_ua,
            selection.bpms.astype(np.uint32),
            selection.correctors.astype(np.uint32),
            gains.K,
            gains.P,
        ]
        words = np.concatenate([head, *(part.ravel().view(np.uint32) for part in body)])
        words[L.BANK_LENGTH] = len(words)
        words[L.BANK_CRC] = bank_crc(words)
        return words

    @classmethod
    def decode(cls, words: Words, bpms: int, correctors: int) -> Self:
        """The bank at the start of `words`, for a ring of this size. Raises if it is damaged."""
        words = words[: max(words[L.BANK_LENGTH], L.BANK_HEAD_WORDS)]
        if words[L.BANK_CRC] != bank_crc(words):
            raise FofbError("the running bank's copy in the window fails its CRC")

        def get(offset: int, count: int) -> Floats:
            return words[offset : offset + 2 * count].copy().view("<f8")

        ny, ns, nf = (int(words[at]) for at in (L.BANK_BPMS, L.BANK_SLOW, L.BANK_FAST))
        ends = np.cumsum([L.BANK_HEAD_WORDS, bpms, correctors, ny, ns, nf, ny * (ns + nf)])
        _, reference, limits, *indices, K, P = np.split(words, ends)
        Ks, Kf = np.vsplit(K.view(np.float32).reshape(-1, ny), [ns])
        Ps, Pf = np.hsplit(P.view(np.float32).reshape(ny, -1), [ns])
        slow, fast = get(L.BANK_FILTERS, 12).reshape(2, 6)
        bandwidth_hz, slow_bandwidth_hz, mu = get(L.BANK_TUNING, 3).tolist()
        delay = int(words[L.BANK_MODEL_DELAY])
        gains = GainSet(
            Tuning(
                bandwidth_hz=bandwidth_hz,
                slow_bandwidth_hz=slow_bandwidth_hz or None,
                mu=mu,
                input_compensator=COMPENSATORS[words[L.BANK_COMPENSATOR]],
            ),
            Selection(*(part.astype(np.intp) for part in indices)),
            Ks,
            Kf,
            Ps,
            Pf,
            qs=Filter(slow[:2], np.append(1, slow[3])),
            qf=Filter(fast[:3], np.append(1, fast[3:5])),
            gs=lag(slow[5], delay),
            gf=lag(fast[5], delay),
        )
        protection = Protection(
            **{name: int(words[offset]) for name, offset in _LIMIT_WORDS.items()},
            corrector_limit_ua=limits.view(np.int32),
        )
        return cls(gains, reference.view(np.int32), protection)


def bank_crc(words: Words) -> int:
    return zlib.crc32(words[L.BANK_CRC + 1 :].tobytes())


def _coefficients(q: Filter, g: Filter) -> list[float]:
    b, a = (np.pad(side, (0, 3 - len(side))) for side in (q.b, q.a))
    return [*b, *a[1:], -g.a[1]]
