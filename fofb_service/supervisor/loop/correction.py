"""Applies `correction_limit_um`, which bounds the loop's correction without trusting any BPM.

By the matrix, the loop's outputs u move the orbit by -R u. Every change of that orbit is paid from
what has been asked of the loop, and what is left unpaid is the excess:

    excess += -R Δu - paid

Two accounts pay, at each controlled BPM. *Owed* holds the reference's moves that the currents have
not yet made, with their signs, so a reference that goes to and fro earns nothing. *Room* is for
moves of which only a bound is known: drawing in, the matrix's error in a large move, and currents
that go back towards zero as a slow feedback takes them over. What is not used soon lapses, so that
an old request cannot hide a new fault. Any other BPM has the excess that those currents give it.
"""

import json
import math
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Indices, Int32s
from ...config.protection import ProtectionKeys
from ...dsp import Status
from ...machine import Selection

DSP_MEANS_LAG_S = 0.25
"""The time constant of the DSP's means of its outputs."""
RATE_AVERAGING_S = 0.1
"""The excess's rate of growth is averaged for this long, as the means are read in parts."""
LAPSE_S = 2.0
"""The time constant with which unused requests lapse. It is long beside the means' lag."""
MATRIX_ERROR_SHARE = 0.25
"""The error that the matrix may have in a move at any BPM, as a fraction of the move's peak."""
HAND_OVER_FACTOR = 2.0
"""Currents may fall by this multiple of the setpoints' step, as the RF may take as much again."""
SMALL_SHARE = 0.25
"""A move below this share of the limit is small. It stays owed for good, as weak modes are slow."""
NEGLIGIBLE_SHARE = 0.05
"""A change below this share of the limit is not worth saving, or waiting for."""
WEAKEST_MODE = 1e-3
"""Modes below this share of the strongest are damped in finding the other BPMs' excess."""
FORMAT = 1
"""The version of the JSON."""
_SAVED_ACCOUNTS = ("reference_um", "owed_um", "room_up_um", "room_down_um")


@dataclass(frozen=True, eq=False)
class CorrectionSnapshot:
    """A snapshot holds what the IOC knows of one plane after a poll.

    Its arrays span the whole ring.
    """

    time_s: float
    """The DSP's clock. Only its differences count, and one that is negative is a long gap."""
    status: Status
    selection: Selection
    """The running gains' devices."""
    reference_nm: Int32s
    """The reference that the DSP runs, or is moving to."""
    response: Floats
    """The running machine's `known_response`: BPMs x correctors, in mm/A."""
    means_ua: Int32s | Floats
    """The mean outputs with the DSP's sign, which the magnets take negated."""
    setpoints_ua: Int32s
    """The slow feedback's currents."""
    means_lag_s: float = DSP_MEANS_LAG_S
    """The time constant of `means_ua`. It is 0 for means of blocks, such as the stream's."""


class Excess(NamedTuple):
    """The BPM that the loop's currents have moved furthest beyond what was asked of them."""

    bpm: int
    """The BPM's zero-based index in the ring."""
    um: float
    """The signed move, by the matrix."""


@dataclass(frozen=True, eq=False)
class _Ledger:
    """The accounts, and the parts of the last snapshot that the next one is compared with."""

    boot: int
    energised: bool
    devices: list[list[int]]
    """The BPMs and the correctors that had feedback. There are none while it is off."""
    masked: list[int]
    outputs_ua: Floats
    setpoints_ua: Floats
    reference_um: Floats
    excess_um: Floats
    owed_um: Floats
    room_up_um: Floats
    room_down_um: Floats


class CorrectionLimit:
    """This class judges one plane's currents. It does no I/O, and has no clock of its own."""

    def __init__(self, keys: ProtectionKeys, ramp_s: float) -> None:
        """Start with no history.

        `ramp_s` is `dsp.ramp_s`. Without `correction_limit_um`, no excess is ever found.
        """
        self._keys, self._ramp_s = keys, ramp_s
        self._limit_um = keys.correction_limit_um or math.inf
        self._ledger: _Ledger | None = None
        self._saved: _Ledger | None = None
        self._time_s = -math.inf
        self._unseen_um: Floats | float = 0.0
        self._spread, self._reach = _Spread(), _Reach()
        self.excess: Excess | None = None
        """The excess at the last snapshot, if it is past the limit. It outlasts a hold."""

    def observe(self, now: CorrectionSnapshot) -> Excess | None:
        """Take in a poll, and return the excess if the feedback is on and must be stopped."""
        if self._keys.correction_limit_um is None:
            return None
        elapsed_s = now.time_s - self._time_s if now.time_s >= self._time_s else math.inf
        self._time_s, last = now.time_s, self._ledger
        if last is None or not now.status.energised or not _continues(last, now):
            # Currents whose past is unknown are taken as asked for, and so is the rest of a move.
            last, self._unseen_um = _blank_ledger(now), 0.0
            elapsed_s = 0.0
        moved_um = now.response @ (last.outputs_ua - now.means_ua) / 1e3
        ledger = self._paid(self._credited(last, now, elapsed_s), now, moved_um)
        self._ledger = self._lapsed(ledger, now.status, elapsed_s)

        # A first-order mean is behind by its time constant times its rate of change.
        growth_um = _between_zero_and(moved_um, ledger.excess_um - last.excess_um)
        weight = 1 - math.exp(-elapsed_s / RATE_AVERAGING_S)
        behind_um = now.means_lag_s * growth_um / (elapsed_s or math.inf)
        self._unseen_um = (1 - weight) * self._unseen_um + weight * behind_um
        excess_um = ledger.excess_um + self._unseen_um
        bpm = int(np.abs(excess_um).argmax())
        worst = Excess(bpm, float(excess_um[bpm]))
        self.excess = worst if abs(worst.um) > self._limit_um else None
        return self.excess if now.status.state.feedback else None

    @property
    def worth_saving(self) -> bool:
        """Return whether the state has changed noticeably since the last `to_json`."""
        now, saved = self._ledger, self._saved
        if now is None or saved is None:
            return now is not None
        if _situation(now) != _situation(saved):
            return True
        # The currents need no saving of their own: the next IOC counts their change in full.
        changes_um = [vars(now)[name] - vars(saved)[name] for name in _SAVED_ACCOUNTS]
        return bool(np.abs(changes_um).max() > NEGLIGIBLE_SHARE * self._limit_um)

    def to_json(self) -> str:
        """Return the state for `recall`. `worth_saving` then counts from this state."""
        self._saved = self._ledger
        values = vars(self._ledger) if self._ledger else {}
        return json.dumps({"format": FORMAT, **values}, default=np.ndarray.tolist)

    def recall(self, text: str) -> None:
        """Go on from what `to_json` gave. Raises ValueError, and changes nothing, on other text."""
        try:
            values = json.loads(text)
            if (version := values.pop("format")) != FORMAT:
                raise ValueError(f"its format is {version}, not {FORMAT}")
            ledger = _parse_ledger(values) if values else None
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise ValueError(f"this is not a saved correction limit: {error}") from error
        self._ledger = self._saved = ledger
        self._time_s = -math.inf

    def _credited(self, last: _Ledger, now: CorrectionSnapshot, elapsed_s: float) -> _Ledger:
        """Credit the accounts with the moves asked of the loop since the last snapshot."""
        status, bpms = now.status, now.selection.bpms
        devices = [bpms.tolist(), now.selection.correctors.tolist()] * status.state.feedback
        reference_um, step_um = now.reference_nm / 1e3, np.zeros_like(last.owed_um)
        if status.state.feedback:
            step_um[bpms] = (reference_um - last.reference_um)[bpms]
        large_step_um = np.abs(step_um).max() - SMALL_SHARE * self._limit_um
        further_um = self._reach.growth(reference_um - step_um, reference_um, status.state.feedback)
        room_um = MATRIX_ERROR_SHARE * max(min(large_step_um, further_um), 0)
        if devices and (devices != last.devices or set(last.masked) - set(status.masked)):
            room_um += (1 + MATRIX_ERROR_SHARE) * self._drawn_in_um(last, status, elapsed_s)

        # Only currents that were asked for can be given back, to a slow feedback or by opening.
        asked_um = -now.response @ last.outputs_ua / 1e3 - last.excess_um
        returned_um = math.inf
        if status.state.feedback or status.held:
            handed_um = now.response @ (now.setpoints_ua - last.setpoints_ua) / 1e3
            returned_um = HAND_OVER_FACTOR * np.abs(handed_um).max()

        def widened(room: Floats, to_zero_um: Floats) -> Floats:
            returning_um = np.minimum(room + returned_um, to_zero_um)
            return np.asarray(np.maximum(np.maximum(room, room_um), returning_um))

        return replace(
            last,
            energised=status.energised,
            devices=devices,
            masked=sorted(status.masked),
            setpoints_ua=now.setpoints_ua.astype(float),
            reference_um=reference_um,
            owed_um=last.owed_um + step_um,
            room_up_um=widened(last.room_up_um, -asked_um),
            room_down_um=widened(last.room_down_um, asked_um),
        )

    def _drawn_in_um(self, last: _Ledger, status: Status, elapsed_s: float) -> float:
        """Return the furthest that the orbit can have been when the DSP began to draw it in.

        That is what is pending, and what the DSP's ramp can have done since the last snapshot.
        """
        keys, pending_um, far_um = self._keys, status.pending_nm / 1e3, self._keys.trip_um / 2
        bounds_um = [
            max(keys.capture_um or keys.trip_um, pending_um),
            pending_um + keys.reference_um_per_s * elapsed_s,
        ]
        if elapsed_s < self._ramp_s:
            done = elapsed_s / self._ramp_s
            bounds_um.append((pending_um + done * far_um) / (1 - done))
        # From Open, a near orbit is corrected with nothing pending.
        near_um = far_um if keys.capture_um else keys.trip_um
        return max(min(bounds_um), 0 if last.energised else near_um)

    def _paid(self, ledger: _Ledger, now: CorrectionSnapshot, moved_um: Floats) -> _Ledger:
        """Subtract the requested moves from the currents' move `moved_um`.

        The rest adds to the excess.
        """
        unpaid_um = ledger.excess_um + moved_um
        from_owed_um = _between_zero_and(ledger.owed_um, unpaid_um)
        from_room_um = (unpaid_um - from_owed_um).clip(-ledger.room_down_um, ledger.room_up_um)
        return replace(
            ledger,
            outputs_ua=now.means_ua.astype(float),
            excess_um=self._spread(unpaid_um - from_owed_um - from_room_um, now),
            owed_um=ledger.owed_um - from_owed_um,
            room_up_um=ledger.room_up_um - from_room_um,
            room_down_um=ledger.room_down_um + from_room_um,
        )

    def _lapsed(self, ledger: _Ledger, status: Status, elapsed_s: float) -> _Ledger:
        """Let unused requests lapse, unless the reference is still on its way."""
        if status.pending_nm / 1e3 > NEGLIGIBLE_SHARE * self._limit_um:
            return ledger
        # A request that was first seen after a gap may be new, so a gap counts as a short time.
        kept = math.exp(-min(elapsed_s, DSP_MEANS_LAG_S) / LAPSE_S)
        small_um = ledger.owed_um.clip(*np.multiply([-1, 1], SMALL_SHARE * self._limit_um))
        return replace(
            ledger,
            owed_um=small_um + kept * (ledger.owed_um - small_um),
            room_up_um=kept * ledger.room_up_um,
            room_down_um=kept * ledger.room_down_um,
        )


class _Reach:
    """The furthest that the reference has been from where it was when the feedback started.

    The matrix's error is in proportion to the reference, so a move back undoes it. Only a move that
    goes further than any before needs room, and a reference that goes to and fro earns it once.
    """

    def __init__(self) -> None:
        self._start_um: Floats | None = None
        self._reach_um = 0.0

    def growth(self, before_um: Floats, reference_um: Floats, feedback: bool) -> float:
        """Take in a step of the reference, and return how much further it has gone, in µm."""
        if self._start_um is None or not feedback:
            self._start_um, self._reach_um = before_um, 0.0
        earlier_um = self._reach_um
        self._reach_um = max(earlier_um, float(np.abs(reference_um - self._start_um).max()))
        return self._reach_um - earlier_um


class _Spread:
    """This class extends an orbit from the controlled BPMs to all, as the slow array would make it.

    With C those BPMs' rows of the slow array's matrix R, it is R Cᵀ (C Cᵀ + λ I)⁻¹ times them.
    """

    def __init__(self) -> None:
        self._for: CorrectionSnapshot | None = None
        self._others: Indices = np.zeros(0, np.intp)
        self._matrix: Floats = np.zeros((0, 0))

    def __call__(self, orbit_um: Floats, now: CorrectionSnapshot) -> Floats:
        bpms, known = now.selection.bpms, self._for
        if not (
            known
            and known.selection.matches(now.selection)
            and (known.response is now.response or np.array_equal(known.response, now.response))
        ):
            slow = now.response[:, now.selection.slow]
            self._for, self._others = now, np.setdiff1d(np.arange(len(slow)), bpms)
            gram = slow[bpms] @ slow[bpms].T
            gram += WEAKEST_MODE**2 * (np.linalg.norm(gram) or 1) * np.eye(len(bpms))
            self._matrix = np.linalg.solve(gram, slow[bpms] @ slow[self._others].T).T
        whole_um = orbit_um.copy()
        whole_um[self._others] = self._matrix @ orbit_um[bpms]
        return whole_um


def _between_zero_and(bound: Floats, values: Floats) -> Floats:
    return np.asarray(values.clip(np.minimum(bound, 0), np.maximum(bound, 0)))


def _situation(ledger: _Ledger) -> tuple[object, ...]:
    sizes = len(ledger.reference_um), len(ledger.outputs_ua)
    return ledger.boot, ledger.energised, ledger.devices, ledger.masked, sizes


def _continues(last: _Ledger, now: CorrectionSnapshot) -> bool:
    """Return whether the ledger is of this ring, and of this run of the DSP."""
    shape = len(last.reference_um), len(last.outputs_ua)
    return last.boot == now.status.boot and shape == now.response.shape


def _blank_ledger(now: CorrectionSnapshot) -> _Ledger:
    """Return a ledger that starts from the present currents, as if the loop had been open."""
    zeros = np.zeros(len(now.reference_nm))
    return _Ledger(
        now.status.boot,
        energised=False,
        devices=[],
        masked=[],
        outputs_ua=now.means_ua.astype(float),
        setpoints_ua=now.setpoints_ua.astype(float),
        reference_um=now.reference_nm / 1e3,
        excess_um=zeros,
        owed_um=zeros,
        room_up_um=zeros,
        room_down_um=zeros,
    )


def _parse_ledger(values: dict[str, object]) -> _Ledger:
    arrays: dict[str, Floats] = {}
    for unit in ("_um", "_ua"):
        names = [field.name for field in fields(_Ledger) if field.name.endswith(unit)]
        rows = np.array([values[name] for name in names], float)
        if rows.ndim != 2 or not np.isfinite(rows).all():
            raise ValueError("its arrays are not rows of numbers")
        arrays |= dict(zip(names, rows, strict=True))
    ledger = _Ledger(**values | arrays)  # type: ignore[arg-type]
    return replace(ledger, masked=[int(bpm) for bpm in ledger.masked])
