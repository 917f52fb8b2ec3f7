"""The encoding of one array's filters as words of a bank, and their decoding."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..arrays import Floats, Words
from ..design import GainSet
from ..errors import FofbError
from ..machine import Filter, lag
from .native import LAYOUT as L

BIQUAD = 5
"""The number of coefficients of a biquad, which are b0, b1, b2, a1 and a2."""
_EARLY_TAPS = 3


@dataclass(frozen=True, eq=False)
class ArrayFilters:
    q: Filter
    g: Filter
    sections: tuple[Filter, ...]

    @classmethod
    def pair(cls, gains: GainSet) -> tuple[Self, Self]:
        """Return the filters of the slow array and of the fast array."""
        slow, fast = (cls(array.q, array.g, array.sections) for array in gains.arrays)
        return slow, fast

    @property
    def delay(self) -> int:
        return int(np.argmax(self.g.b != 0))

    @property
    def late_delay(self) -> int:
        """The delay of q's last three taps, or 0 if it has none beyond a biquad's."""
        return _late_delay(len(self.q.b))

    @property
    def late_taps(self) -> Floats:
        if self.q.b[_EARLY_TAPS : self.late_delay].any():
            raise FofbError("the DSP runs a q of three taps, and three more after a delay")
        taps = self.q.b[self.late_delay or _EARLY_TAPS :]
        return np.pad(taps, (0, L.LATE_TAPS - len(taps)))

    @property
    def pole(self) -> float | None:
        """The model's pole if it is a delay and one lag, as a bank's head can describe, or None."""
        if len(self.g.a) != 2 or len(self.g.b) != self.delay + 1:
            return None
        pole = -float(self.g.a[1])
        return pole if 0 <= pole < 1 and abs(self.g.b[-1] - (1 - pole)) < 1e-14 else None

    @property
    def lengths(self) -> list[int]:
        """The lengths of each filter's b and a, which the padding hides but a gain set's id depends
        on."""
        return [len(side) for f in (self.q, self.g, *self.sections) for side in (f.b, f.a)]

    def head(self) -> Words:
        early = Filter(self.q.b[:_EARLY_TAPS], self.q.a)
        return as_words(np.append(_numbers(early, 2, "q"), self.pole or 0.0))

    def extension(self) -> Words:
        if len(self.sections) > L.MAX_SECTIONS:
            raise FofbError(
                f"the DSP runs at most {L.MAX_SECTIONS} sections beside an array's q, not "
                f"{len(self.sections)}"
            )
        model = _numbers(Filter(self.g.b[self.delay :], self.g.a), L.MODEL_ORDER, "a model")
        numbers = np.concatenate([model, *(_numbers(s, 2, "a section") for s in self.sections)])
        words = np.zeros(L.ARRAY_WORDS, np.uint32)
        words[[L.ARRAY_DELAY, L.ARRAY_SECTION_COUNT]] = self.delay, len(self.sections)
        words[L.ARRAY_MODEL :][: 2 * len(numbers)] = as_words(numbers)
        return words

    @classmethod
    def from_head(cls, head: Words, delay: int, order: int) -> Self:
        """Decode an array's filters from a bank's head.

        `order` is the one that the design gives this array's q, unless it has more.
        """
        numbers = as_numbers(head)
        length = 3 if numbers[[2, 4]].any() else order + 1
        return cls(
            _filter(numbers[:BIQUAD], length, length), lag(float(numbers[BIQUAD]), delay), ()
        )

    @classmethod
    def from_extension(cls, head: Words, words: Words, lengths: list[int], late: Floats) -> Self:
        q_lengths, (b_length, a_length), *section_lengths = np.reshape(lengths, (-1, 2)).tolist()
        delay = int(words[L.ARRAY_DELAY])
        g = _filter(as_numbers(words[L.ARRAY_MODEL : L.ARRAY_SECTIONS]), b_length - delay, a_length)
        rows = as_numbers(words[L.ARRAY_SECTIONS :]).reshape(-1, BIQUAD)
        q = _filter(as_numbers(head)[:BIQUAD], *q_lengths)
        gap = np.zeros(max(_late_delay(q_lengths[0]) - _EARLY_TAPS, 0))
        return cls(
            Filter(np.concatenate([q.b, gap, late])[: q_lengths[0]], q.a),
            Filter(np.append(np.zeros(delay), g.b), g.a),
            tuple(_filter(row, *pair) for row, pair in zip(rows, section_lengths, strict=False)),
        )


def _late_delay(taps: int) -> int:
    return max(taps - L.LATE_TAPS, _EARLY_TAPS) if taps > _EARLY_TAPS else 0


def as_words(numbers: Floats | list[float]) -> Words:
    return np.array(numbers, "<f8").view(np.uint32)


def as_numbers(words: Words) -> Floats:
    return words.copy().view("<f8")


def _numbers(f: Filter, order: int, what: str) -> Floats:
    """Return b and then a without its leading 1, each padded to this order."""
    if (found := max(len(f.b), len(f.a)) - 1) > order:
        raise FofbError(f"the DSP runs {what} of order {order} at most, not {found}")
    b, a = (np.pad(side, (0, order + 1 - len(side))) for side in (f.b, f.a))
    return np.append(b, a[1:])


def _filter(numbers: Floats, b_length: int, a_length: int) -> Filter:
    b, a = np.split(numbers, [len(numbers) // 2 + 1])
    return Filter(b[:b_length], np.append(1.0, a)[:a_length])
