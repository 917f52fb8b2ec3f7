"""Each stop of the table, provoked for each of its reasons, and an operator who obeys the table."""

import html
import re
from collections import deque
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass
from unittest import mock

import numpy as np
from several_cores import SeveralCores, divert_samples
from worlds import closed_world

from fofb_service.config.emulator import Fault
from fofb_service.dsp import protection
from fofb_service.dsp.advice import Fill
from fofb_service.emulator import PlaneEmulator, true_machine

NO_MASKS = ('planes.y.on_bad_bpm="trip"',)
SMALL_CURRENTS = ("planes.y.corrector_limit_amps=0.15",)
SMALL_OUTPUTS = "planes.y.output_limit_amps=0.1", "planes.y.saturation_ms=100"
SMALL_CORRECTION = ("planes.y.correction_limit_um=100",)
SMALL_TRIP = "planes.y.trip_um=60", "planes.y.oscillation_ms=0"
SMALL_SWINGS = "planes.y.oscillation_um=15", "planes.y.oscillation_ms=20", "planes.y.trip_um=1000"
LONG_DELAY = "emulator.y.delay_samples=50", "planes.y.bandwidth_hz=20"
"""The ring is far slower than its model, which only gains of a low bandwidth survive."""
DEAD = 9
"""The corrector that dies, and at whose place the orbit drifts."""


def fault(kind, **keys):
    return lambda world: world.ring.add_fault(Fault(at_s=0, kind=kind, **keys))


def end_faults(world):
    world.ring.end_added_faults()
    world.run(0.1)


def nothing(_):
    pass


def load_faster_gains(world):
    assert world.put("Y:BW", 170) and world.put("Y:COMPUTE") and world.put("Y:LOAD")


def strengthen_the_ring(world):
    """While the loop is open the magnets become 4.5 times as strong, and nobody tells the IOC."""
    assert world.put("Y:LOOP", "Open")
    settings = world.config.emulator.model_copy(update={"plant_gain": 4.5})
    true = true_machine(world.config.model_copy(update={"emulator": settings}), "y", world.model)
    world.true, world.ring = true, PlaneEmulator(world, "y", true, settings, world.model)
    world.run(0.1)
    world.put("Y:LOOP", "Closed")


def set_current(amps):
    def write(world):
        assert world.put("Y:COR:SETPOINT", amps * (np.arange(1, 25) == DEAD))

    return write


def set_permit(refusal):
    def report(world):
        world.supervisor.permit.report(refusal)
        world.run(0.3)

    return report


def delay_the_control_core(world):
    """From now on the DSP has several cores, and one of them loses 2 ms."""
    cores = SeveralCores(world.dsp, "y")
    divert_samples(world.dsp, "y", cores.run)
    world.run(0.1)
    cores.stall("control", 20)


def await_gains(world):
    while "has gain set" not in world.get("LOG"):
        world.run(0.1)


@dataclass(frozen=True)
class Story:
    cause: str
    reason: str
    provoke: Callable
    device: str
    """A pattern for the device that the stop must name. It is empty where it names none."""
    by_hand: Callable = end_faults
    """What the advice asks for outside the IOC. A way back without such a step never calls it."""
    keys: tuple = ()
    faulty: str = ""
    """The devices that an operator would find to be faulty."""
    passes: bool = False
    """Whether the fault ends by itself, before the operator acts."""
    ioc_alone: bool = False
    """Whether the DSP lacks its own guard against stale buffers, as older firmware does."""

    def __str__(self):
        return f"{self.cause}, {self.reason}"


ANY_BPM, ANY_CORRECTOR = r"BPM \d+", r"corrector \d+"
drift = fault("line", device=DEAD, um=500, hz=0.1)
dead = fault("dead_corrector", device=DEAD)
FIVE = "1,5,9,13,17"


def dead_in_a_drift(world):
    dead(world)
    fault("line", device=DEAD, um=15, hz=0.1)(world)


# fmt: off
STORIES = [
    Story("BPM", "disturbance", fault("line", device=3, um=200, hz=60), ANY_BPM),
    Story("BPM", "new gains", load_faster_gains, ANY_BPM, keys=LONG_DELAY + SMALL_TRIP),
    Story("BPM", "changed ring", strengthen_the_ring, ANY_BPM, nothing, SMALL_TRIP),
    Story("BPM", "failed BPM", fault("jump", device=7, um=300), "BPM 7",
          keys=("planes.y.jump_um=1e6",)),
    Story("CORRECTOR", "setpoint", set_current(5.5), f"corrector {DEAD}", set_current(0)),
    Story("CORRECTOR", "dead corrector", dead_in_a_drift, f"corrector {DEAD}",
          keys=SMALL_CURRENTS, faulty=str(DEAD)),
    Story("CORRECTOR", "distortion", drift, f"corrector {DEAD}", keys=SMALL_CURRENTS),
    Story("FROZEN", "failed BPM", fault("frozen", device=7), "BPM 7", keys=NO_MASKS),
    Story("FROZEN", "passing fault", fault("frozen", device=7), "BPM 7", keys=NO_MASKS,
          passes=True),
    Story("FROZEN", "lost beam", fault("fade", devices="all"), ANY_BPM, keys=NO_MASKS),
    Story("JUMP", "failed BPM", fault("jump", device=7, um=50), "BPM 7", keys=NO_MASKS),
    Story("JUMP", "passing fault", fault("jump", device=7, um=50), "BPM 7", keys=NO_MASKS,
          passes=True),
    Story("TOO_MANY", "lost beam", fault("fade", devices="all"), ANY_BPM),
    Story("TOO_MANY", "failed BPMs", fault("frozen", devices=FIVE), "BPM (1|5|9|13|17)",
          faulty=FIVE, keys=('planes.y.bpms="1-24"',)),
    Story("OSCILLATION", "new gains", load_faster_gains, ANY_BPM, keys=LONG_DELAY + SMALL_SWINGS),
    Story("OSCILLATION", "changed ring", strengthen_the_ring, ANY_BPM, nothing, SMALL_SWINGS),
    Story("OSCILLATION", "disturbance", fault("line", device=3, um=20, hz=200), ANY_BPM,
          keys=SMALL_SWINGS),
    Story("SATURATION", "distortion", drift, f"corrector {DEAD}", keys=SMALL_OUTPUTS),
    Story("SATURATION", "dead corrector", dead_in_a_drift, f"corrector {DEAD}",
          keys=SMALL_OUTPUTS, faulty=str(DEAD)),
    Story("INHIBIT", "interlock", fault("inhibit"), ""),
    Story("CORRECTION", "distortion", drift, ANY_BPM, keys=SMALL_CORRECTION),
    Story("CORRECTION", "dead corrector", dead_in_a_drift, ANY_BPM, keys=SMALL_CORRECTION,
          faulty=str(DEAD)),
    Story("CORRECTION", "stuck data", fault("stale", devices="all", buffer_s=0.01), ANY_BPM,
          keys=(*SMALL_CORRECTION, "emulator.vibration=1"), ioc_alone=True),
    Story("STALE", "stuck data", fault("stale", devices="all"), ANY_BPM),
    Story("STALE", "failed BPM", fault("stale", device=7), "BPM 7"),
    Story("TIMING", "late core", delay_the_control_core, "", lambda world: world.run(10),
          ("planes.y.slow_decimation=4",)),
    Story("PERMIT", "no permit", set_permit("CURRENT is not above 10"), "", set_permit(None)),
    Story("RESTART", "restart", lambda world: world.restart_dsp(), "", await_gains),
    Story("UNSEEN", "other master", lambda world: world.port("y").post("open"), "", nothing),
]
# fmt: on


def story(cause, reason):
    (found,) = [each for each in STORIES if (each.cause, each.reason) == (cause, reason)]
    return found


@contextmanager
def stopped_world(folder, story, *keys, **options):
    """A `World` whose loop has stopped, and left its file. Its `blocks` are the latest played."""
    blocks, stale_ms = deque(maxlen=8), 0 if story.ioc_alone else protection.LONGEST_STALE_MS
    with (
        mock.patch.object(protection, "LONGEST_STALE_MS", stale_ms),
        closed_world(folder, *story.keys, *keys, on_block=blocks.append, **options) as world,
    ):
        world.blocks = blocks
        world.run(0.5)
        assert (world.get("Y:STATE"), world.get("Y:TRIP:CAUSE")) == ("Closed", "")
        story.provoke(world)
        deadline = world.now + 20
        while not world.get("Y:POSTMORTEM"):
            assert world.now < deadline, world.get("LOG")
            world.run(0.25)
        yield world


def follow(world, steps, story):
    """Take the steps of a way back. Every write must succeed."""
    if story.passes:
        end_faults(world)
    for step in steps:
        if step.pv is None:
            world.run(2) if step.words == "wait for two seconds" else story.by_hand(world)
            continue
        name, value = f"Y:{step.pv}", step.value
        if value is Fill.HALF:
            value = world.get(name) / 2
        elif isinstance(value, Fill):
            added = str(world.get("Y:TRIP:DEVICE")) if value is Fill.DEVICE else story.faulty
            value = ",".join(filter(None, [world.get(name), added]))
        assert world.put(name, value), world.get("MESSAGE")


def true_errors_um(world):
    """The RMS at the controlled BPMs of the true mean orbit: as it is, at best, and uncorrected.

    The best is a least-squares correction on the true matrix, with the slow correctors in use.
    """
    bpms = np.flatnonzero(world.get("Y:BPM:ENABLE_RBV"))
    correctors = np.flatnonzero(world.get("Y:COR:ENABLE_RBV") * world.model.slow)
    beam, uncorrected = (
        np.concatenate([getattr(block, name) for block in world.blocks])[:, bpms] / 1e3
        for name in ("beam_nm", "open_nm")
    )
    matrix, static = world.true.response[np.ix_(bpms, correctors)], uncorrected.mean(axis=0)
    best = static - matrix @ np.linalg.lstsq(matrix, static, rcond=None)[0]
    return tuple(float(np.sqrt(np.mean(each**2))) for each in (beam, best, uncorrected))


def text_of(page):
    """The words of a page, with each row and paragraph on a line."""
    page = re.sub(r"(?s)<(style|title)>.*?</\1>", "", page)
    return html.unescape(re.sub(r"<[^>]*>", " ", re.sub(r"<(tr|p|h\d)\b", r"\n<", page)))
