"""The one table of everything that stops the loop: its words, its reasons and the ways back.

The alarms' texts and guidance, TRIP:ADVICE, a trip's page and docs/reference/causes.md all come
from it. The tests follow every way back on the emulator, so change a step only together with its
test. Never reword a cause's `words`: post-mortem files and the audit trail keep them, and a trip
is recognised by them.
"""

from .advice import Fill, Reason, Step, StopCause

RESET = Step("RESET")
OPEN = Step("LOOP", "Open", "to ramp any held currents to zero")
CLOSE = Step("LOOP", "Closed")
UNMASK = Step("BPM:UNMASK")
NEW_GAINS = Step("COMPUTE"), Step("LOAD")


def _by_hand(words: str) -> Step:
    return Step(None, words=words)


_FORGET_REPEATS = _by_hand("wait for two seconds")
"""The DSP refuses to close until it has seen no stale buffer for 1.25 s."""
_GROWING = "The trip's page shows an oscillation that grew"
_NEW_GAINS_UNSTABLE = Reason(
    "new gains",
    "Gains that were loaded recently are unstable.",
    f"{_GROWING}, and lists a LOAD or a RELOAD among the last commands.",
    (Step("ROLLBACK"), RESET, CLOSE),
)
_RING_CHANGED = Reason(
    "changed ring",
    "The ring has changed, so that the gains are no longer stable.",
    f"{_GROWING}, though the same gains used to work.",
    (
        Step("BW", Fill.HALF),
        Step("BW:SLOW", Fill.HALF),
        *NEW_GAINS,
        RESET,
        CLOSE,
        _by_hand("measure the ring when you can"),
    ),
)
DISTURBANCE = Reason(
    "disturbance",
    "Something kicks the beam harder than the loop can correct.",
    "Many BPMs move together, either in a single kick or in motion that goes on after the trip.",
    (_by_hand("remove the disturbance"), RESET, CLOSE),
)
_BPM_FAILED = Reason(
    "failed BPM",
    "The BPM has failed.",
    "Its reading still disagrees with those of its neighbours.",
    (Step("BPM:OFF", Fill.DEVICE), *NEW_GAINS, RESET, CLOSE),
)
_BPM_RECOVERED = Reason(
    "passing fault",
    "The BPM's fault has passed, or has been repaired.",
    "Its reading is back where it was, and follows the beam.",
    (RESET, UNMASK, CLOSE),
)
_BEAM_LOST = Reason(
    "lost beam",
    "The beam was lost, or the BPMs' common clock or network failed.",
    "Many readings stopped or faded together.",
    (_by_hand("wait until there is beam and the BPMs follow it"), RESET, UNMASK, CLOSE),
)
_CORRECTOR_DEAD = Reason(
    "dead corrector",
    "A corrector has no effect on the beam, so the loop kept raising its current.",
    "That current grew while an orbit error remained. ALARM:DEVICE may name the corrector.",
    (RESET, OPEN, Step("COR:OFF", Fill.FAULTY), *NEW_GAINS, CLOSE),
)
_DISTORTION = Reason(
    "distortion",
    "The orbit has really drifted further than the loop may correct.",
    "The currents grew while the orbit stayed on its reference, and the orbit moves away once they "
    "are removed. ALARM:DEVICE may wrongly name a healthy corrector near the drift's source.",
    (RESET, OPEN, _by_hand("correct the orbit with the slow orbit correction"), CLOSE),
)
_DATA_STUCK = Reason(
    "stuck data",
    "The BPMs' data have stopped following the beam.",
    "Many readings repeat themselves, or stay unchanged while the currents keep growing.",
    (_by_hand("restore the BPMs' data"), RESET, OPEN, _FORGET_REPEATS, CLOSE),
)

_ROWS = (
    StopCause(
        "BPM",
        "The orbit passed its limit",
        "{bpm} was {um} from its reference, at or past its limit",
        "Check whether {device} moved alone or with the whole beam.",
        (DISTURBANCE, _NEW_GAINS_UNSTABLE, _RING_CHANGED, _BPM_FAILED),
        suspect="gains",
        span_s=0.05,
    ),
    StopCause(
        "CORRECTOR",
        "A current reached its limit",
        "{corrector} reached {amps}, at or past its limit",
        "Check the supply of {device}, and its current in COR:SETPOINT.",
        (
            Reason(
                "setpoint",
                "The slow feedback has used up the corrector's range.",
                "The corrector's current in COR:SETPOINT is near the limit.",
                (_by_hand("have the slow feedback lower the current of {device}"), RESET, CLOSE),
            ),
            _CORRECTOR_DEAD,
            _DISTORTION,
        ),
        suspect="gains",
        span_s=0.5,
    ),
    StopCause(
        "FROZEN",
        "A BPM froze",
        "{bpm} froze, {um} from its reference",
        "Check that there is beam, and that {device} follows it.",
        (_BPM_FAILED, _BPM_RECOVERED, _BEAM_LOST),
        suspect="BPM",
        masked_words="froze",
        span_s=0.03,
    ),
    StopCause(
        "JUMP",
        "A BPM jumped",
        "{bpm} jumped by {um}, without the beam",
        "Check the cables and the electronics of {device}.",
        (_BPM_FAILED, _BPM_RECOVERED),
        suspect="BPM",
        masked_words="jumped",
        span_s=0.02,
    ),
    StopCause(
        "TOO_MANY",
        "Too many BPMs were bad",
        "{bpm} made {count} bad BPMs, too many to mask",
        "Check that there is beam, and look for what the bad BPMs have in common. The alarm names "
        "only one of them.",
        (
            _BEAM_LOST,
            Reason(
                "failed BPMs",
                "Several BPMs have failed.",
                "The other BPMs follow the beam. The trip's page lists the BPMs that were masked "
                "or had stopped moving.",
                (Step("BPM:OFF", Fill.FAULTY), *NEW_GAINS, RESET, CLOSE),
            ),
        ),
        suspect="BPM",
        span_s=0.05,
    ),
    StopCause(
        "OSCILLATION",
        "The orbit oscillated",
        "{bpm} oscillated, to {um} from its reference",
        "Check whether the oscillation stopped with the loop.",
        (_NEW_GAINS_UNSTABLE, _RING_CHANGED, DISTURBANCE),
        suspect="gains",
        span_s=0.15,
    ),
    StopCause(
        "SATURATION",
        "An output stayed at its clip",
        "{corrector} stayed saturated, at {amps}",
        "Check the supply of {device}, and whether the orbit has drifted.",
        (_DISTORTION, _CORRECTOR_DEAD),
        suspect="gains",
        span_s=0.8,
    ),
    StopCause(
        "INHIBIT",
        "The enable line went low",
        "the enable line went low, so the magnets lost the outputs",
        "Check what drives the enable line.",
        (
            Reason(
                "interlock",
                "An interlock, or a person, has cut the outputs off from the magnets.",
                "The loop cannot be closed for as long as the enable line is low.",
                (_by_hand("restore the enable line"), RESET, CLOSE),
            ),
        ),
        span_s=0.05,
    ),
    StopCause(
        "CORRECTION",
        "The correction passed its limit",
        "the loop's own currents moved {bpm} by {um}, past correction_limit_um",
        "Check that the BPMs' data are live, and look at ALARM:DEVICE.",
        (_DATA_STUCK, _CORRECTOR_DEAD, _DISTORTION),
        suspect="BPM",
        alarm="ALARM:CORRECTION",
        span_s=1.5,
    ),
    StopCause(
        "STALE",
        "A BPM replayed a stale buffer",
        "{bpm} repeated earlier readings, as from a stale buffer",
        "Check whether only {device} repeats itself, or all the BPMs do.",
        (
            _DATA_STUCK,
            Reason(
                "failed BPM",
                "One BPM's electronics are stuck.",
                "The trip's page lists no other BPM as repeating.",
                (RESET, OPEN, Step("BPM:OFF", Fill.DEVICE), *NEW_GAINS, _FORGET_REPEATS, CLOSE),
            ),
        ),
        suspect="BPM",
        alarm="ALARM:CORRECTION",
        span_s=0.4,
    ),
    StopCause(
        "TIMING",
        "The DSP fell behind",
        "a core of the DSP was late or hung",
        "Check DSP:LOAD and DSP:OVERRUNS, and run fofb analyse to see if the design fits the card.",
        (
            Reason(
                "late core",
                "One of the DSP's cores did not finish its work in time.",
                "If the design only just fits the card, a core may be late now and then. A core "
                "that has hung does not recover by itself.",
                (_by_hand("wait until ALARM:TIMING clears, or else restart the DSP"), RESET, CLOSE),
            ),
        ),
        span_s=0.05,
    ),
    StopCause(
        "PERMIT",
        "The permit was lost",
        "the IOC opened the loop, as there was no permit",
        "Check that there is beam, and that the permit's PV is connected.",
        (
            Reason(
                "no permit",
                "The beam was lost, or the permit's PV stopped answering.",
                "ALARM:PERMIT says which of the two happened, until the permit is back.",
                (_by_hand("wait until PERMIT reads Yes"), CLOSE),
            ),
        ),
        alarm="ALARM:LOOP",
        span_s=0.5,
    ),
    StopCause(
        "RESTART",
        "The DSP restarted",
        "the DSP restarted",
        "Check the card's power and its log.",
        (
            Reason(
                "restart",
                "The card lost its power, or its firmware was started again.",
                "The IOC loads the DSP's last gains again, and raises ALARM:GAINS if it cannot.",
                (_by_hand("wait until MESSAGE says that the DSP has its gains back"), CLOSE),
            ),
        ),
        alarm="ALARM:LOOP",
        span_s=0.2,
    ),
    StopCause(
        "UNSEEN",
        "The loop was found open",
        "the IOC did not see why",
        "Check that nothing else commands the DSP.",
        (
            Reason(
                "other master",
                "Another program opened the loop, or this IOC opened it and then stopped running.",
                "If another IOC is using the card, ALARM:DSP says so.",
                (_by_hand("stop the other program, if there is one"), CLOSE),
            ),
        ),
        alarm="ALARM:LOOP",
        span_s=0.2,
    ),
)

STOP_CAUSES = {cause.name: cause for cause in _ROWS}


def stop_cause(name: str) -> StopCause:
    """Return the row of that name, or one for a cause that is newer than this release."""
    if name in STOP_CAUSES:
        return STOP_CAUSES[name]
    number = name.removeprefix("CAUSE_")
    shown = number if number.isdecimal() else "unknown"
    return StopCause(
        name,
        "A cause that this release does not know",
        f"cause {shown} of newer firmware, at device {{device}} ({{count}})",
        "Look the cause up in the manual of the release that made it.",
        (
            Reason(
                "newer release",
                "The firmware, or the IOC that saw the stop, is newer than this release.",
                "This release has no description of the cause.",
                (_by_hand("remove the cause"), RESET, CLOSE),
            ),
        ),
    )
