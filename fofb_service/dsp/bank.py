"""A bank: a gain set with its reference orbit and limits, as words of the window."""

import json
from dataclasses import asdict, dataclass, fields, replace
from typing import Self

import numpy as np

from ..arrays import Int32s, Words
from ..config import COMPENSATORS, Tuning
from ..design import ArrayGains, GainSet
from ..errors import FofbError
from ..machine import FAST, SLOW, Selection
from .bank_filters import ArrayFilters, as_numbers, as_words
from .native import LAYOUT as L
from .native import crc_after_first, sealed
from .protection import Guards, Protection

_LIMIT_WORDS = {
    name: getattr(L, f"BANK_{name.upper()}")
    for name in ("read_limit_nm", "trip_nm", "trip_samples", "ramp_samples")
}
_GUARD_WORDS = {f.name: getattr(L, f"EXTENSION_{f.name.upper()}") for f in fields(Guards)}
_LATE_TAPS = slice(L.EXTENSION_LATE_TAPS, L.EXTENSION_LATE_TAPS + 2 * L.LATE_TAPS)
_LEAK = slice(L.EXTENSION_LEAK, L.EXTENSION_LEAK + 4)


@dataclass(frozen=True, eq=False)
class Bank:
    gains: GainSet
    reference_nm: Int32s
    """The reference orbit, at every BPM of the ring."""
    protection: Protection

    @property
    def beyond_layout_1(self) -> str | None:
        """Name what these gains have that a runtime of layout 1 cannot run."""
        slow, fast = ArrayFilters.pair(self.gains)
        if slow.sections or fast.sections:
            return "filters with more sections, as for lines"
        if slow.pole is None or fast.pole is None or slow.delay != fast.delay:
            return "a model that is more than a whole delay and one lag"
        return None

    @property
    def beyond_layout_2(self) -> str | None:
        """Name what this bank has that a runtime of layout 1 or 2 cannot run."""
        slow, fast = ArrayFilters.pair(self.gains)
        if self.gains.decimation > 1:
            return f"two rates (slow_decimation is {self.gains.decimation})"
        if fast.late_delay:
            return "arrays whose delay_samples differ"
        if max(slow.delay, fast.delay) >= L.HISTORY:
            return f"a delay of {L.HISTORY} samples or more"
        if self.protection.has_unequal_clips:
            return "arrays whose output_limit_amps differ"
        return None

    def encode(self, layout: int = L.VERSION) -> Words:
        """Return the bank as the words of this layout.

        Layout 1 has no room for the guards, or for what `beyond_layout_1` names.
        """
        gains, selection, tuning = self.gains, self.gains.selection, self.gains.tuning
        slow, fast = ArrayFilters.pair(gains)
        extension = self._extension() if layout > 1 else np.zeros(0, np.uint32)

        head = np.zeros(L.BANK_HEAD_WORDS, np.uint32)
        head[L.BANK_ID : L.BANK_ID + 2] = divmod(int(gains.id, 16), 2**32)[::-1]
        head[L.BANK_BPMS] = len(selection.bpms)
        head[L.BANK_SLOW] = len(selection.slow)
        head[L.BANK_FAST] = len(selection.fast)
        head[L.BANK_MODEL_DELAY] = min(slow.delay, L.HISTORY - 1)
        head[L.BANK_COMPENSATOR] = COMPENSATORS.index(tuning.input_compensator)
        for name, offset in _LIMIT_WORDS.items():
            head[offset] = getattr(self.protection, name)
        head[L.BANK_OUTPUT_LIMIT_UA] = self.protection.output_limit_ua[SLOW]
        head[L.BANK_FILTERS : L.BANK_TUNING] = np.append(slow.head(), fast.head())
        head[L.BANK_TUNING : L.BANK_EXTENSION] = as_words(
            [tuning.bandwidth_hz, tuning.slow_bandwidth_hz or 0.0, tuning.mu]
        )
        head[L.BANK_EXTENSION] = len(extension)
        return sealed(
            head,
            self.reference_nm,
            self.protection.corrector_limit_ua,
            selection.bpms.astype(np.uint32),
            selection.correctors.astype(np.uint32),
            gains.K,
            gains.P,
            extension,
        )

    def _extension(self) -> Words:
        """Return the words of the bank's extension.

        It ends with notes in JSON, so that a host that starts later can rebuild the gain set.
        """
        arrays = ArrayFilters.pair(self.gains)
        words = np.zeros(L.EXTENSION_ARRAYS, np.uint32)
        for name, value in asdict(self.protection.guards).items():
            words[_GUARD_WORDS[name]] = value
        if self.protection.has_unequal_clips:
            words[L.EXTENSION_FAST_LIMIT_UA] = self.protection.output_limit_ua[FAST]
        if arrays[SLOW].late_delay:
            raise FofbError("the DSP runs a slow array's q of order 2 at most")
        words[L.EXTENSION_LATE_DELAY] = arrays[FAST].late_delay
        words[_LATE_TAPS] = as_words(arrays[FAST].late_taps)
        if self.gains.decimation > 1:
            words[L.EXTENSION_DECIMATION] = self.gains.decimation
            words[_LEAK] = as_words([self.gains.leak_share, self.gains.leak_smoothing])
        tuning = self.gains.tuning.model_dump(
            mode="json", include=set(Tuning.model_fields), exclude_defaults=True
        )
        notes = {"tuning": tuning, "lengths": [array.lengths for array in arrays]}
        text = json.dumps(notes, separators=(",", ":")).encode()
        padded = np.frombuffer(text + b" " * (-len(text) % 4), np.uint32)
        return np.concatenate([words, *(array.extension() for array in arrays), padded])

    @classmethod
    def decode(cls, words: Words, bpms: int, correctors: int) -> Self:
        """Decode the bank at the start of `words`, for a ring of this size. Raise if damaged."""
        words = words[: max(words[L.BANK_LENGTH], L.BANK_HEAD_WORDS)]
        if words[L.BANK_CRC] != crc_after_first(words):
            raise FofbError("the running bank's copy in the window fails its CRC")

        ny, ns, nf = (int(words[at]) for at in (L.BANK_BPMS, L.BANK_SLOW, L.BANK_FAST))
        matrix = ny * (ns + nf)
        ends = np.cumsum([L.BANK_HEAD_WORDS, bpms, correctors, ny, ns, nf, matrix, matrix])
        head, reference, limits, *indices, K, P, extension = np.split(words, ends)
        Ks, Kf = np.vsplit(K.view(np.float32).reshape(-1, ny), [ns])
        Ps, Pf = np.hsplit(P.view(np.float32).reshape(ny, -1), [ns])
        try:
            tuning, slow, fast = _extended(head, extension) if len(extension) else _plain(head)
        except (ValueError, LookupError, TypeError) as error:
            raise FofbError(
                "the running bank has settings that this release cannot read"
            ) from error
        used_bpms, *used_correctors = (part.astype(np.intp) for part in indices)
        arrays = ArrayGains(**vars(slow), K=Ks, P=Ps), ArrayGains(**vars(fast), K=Kf, P=Pf)
        gains = GainSet(tuning, Selection(used_bpms, tuple(used_correctors)), arrays)
        clip_ua = fast_clip_ua = int(head[L.BANK_OUTPUT_LIMIT_UA])
        if len(extension):
            fast_clip_ua = int(extension[L.EXTENSION_FAST_LIMIT_UA]) or clip_ua
            gains = _with_rates(gains, extension)
        guards = {name: int(extension[at]) for name, at in _GUARD_WORDS.items() if len(extension)}
        protection = Protection(
            **{name: int(head[offset]) for name, offset in _LIMIT_WORDS.items()},
            output_limit_ua=(clip_ua, fast_clip_ua),
            corrector_limit_ua=limits.view(np.int32),
            guards=Guards(**guards),
            fastest=None,
        )
        return cls(gains, reference.view(np.int32), protection)


def _with_rates(gains: GainSet, extension: Words) -> GainSet:
    if (decimation := int(extension[L.EXTENSION_DECIMATION])) <= 1:
        return gains
    share, smoothing = as_numbers(extension[_LEAK]).tolist()
    return replace(gains, decimation=decimation, leak_share=share, leak_smoothing=smoothing)


def _plain(head: Words) -> tuple[Tuning, ArrayFilters, ArrayFilters]:
    bandwidth_hz, slow_bandwidth_hz, mu = as_numbers(
        head[L.BANK_TUNING : L.BANK_EXTENSION]
    ).tolist()
    tuning = Tuning(
        bandwidth_hz=bandwidth_hz,
        slow_bandwidth_hz=slow_bandwidth_hz or None,
        mu=mu,
        input_compensator=COMPENSATORS[head[L.BANK_COMPENSATOR]],
    )
    slow, fast = head[L.BANK_FILTERS : L.BANK_TUNING].reshape(2, -1)
    delay = int(head[L.BANK_MODEL_DELAY])
    return tuning, ArrayFilters.from_head(slow, delay, 1), ArrayFilters.from_head(fast, delay, 2)


def _extended(head: Words, extension: Words) -> tuple[Tuning, ArrayFilters, ArrayFilters]:
    notes = json.loads(extension[L.EXTENSION_WORDS :].tobytes())
    slow, fast = map(
        ArrayFilters.from_extension,
        head[L.BANK_FILTERS : L.BANK_TUNING].reshape(2, -1),
        extension[L.EXTENSION_ARRAYS : L.EXTENSION_WORDS].reshape(2, -1),
        notes["lengths"],
        [as_numbers(extension[_LATE_TAPS])] * 2,  # the slow q is too short to use them
    )
    return Tuning.model_validate_json(json.dumps(notes["tuning"])), slow, fast
