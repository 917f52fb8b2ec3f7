"""Every stop is provoked, found on its page, and cured by the table's own advice."""

import re

import pytest
from stopping import DEAD, STORIES, follow, stopped_world, text_of, true_errors_um

from fofb_service.cli.fofb import main
from fofb_service.dsp import TripCause
from fofb_service.dsp.stops import STOP_CAUSES
from ioc.table import GROUPS
from ioc.table.trip import ADVICE_BYTES

GOOD_UM = 2.0
"""How far the true beam may be from the best orbit that its correctors can make, as an RMS."""
FIRST_OF_EACH_CAUSE = {each.cause: each for each in STORIES[::-1]}.values()


def test_there_is_a_story_for_every_reason_and_a_row_for_every_trip():
    reasons = {(cause.name, each.name) for cause in STOP_CAUSES.values() for each in cause.reasons}
    told = {(each.cause, each.reason) for each in STORIES}
    assert told == reasons
    assert {cause.name for cause in TripCause} <= set(STOP_CAUSES)


def test_the_advice_names_only_pvs_that_exist_and_fits_its_own():
    pvs = {pv.name: pv for group in GROUPS for pv in group.pvs}
    for cause in STOP_CAUSES.values():
        advice = cause.advice("corrector 2048")
        assert len(advice.encode()) < ADVICE_BYTES and cause in pvs[cause.alarm].stops
        assert set(re.findall(r"[A-Z]+(?::[A-Z]+)+", advice)) <= set(pvs)
        for step in (step for reason in cause.reasons for step in reason.steps if step.pv):
            assert pvs[step.pv].write and (step.value == 1) == pvs[step.pv].is_command


@pytest.mark.parametrize(
    "story",
    [
        pytest.param(
            each,
            id=str(each),
            marks=pytest.mark.long if each in FIRST_OF_EACH_CAUSE else pytest.mark.exhaustive,
        )
        for each in STORIES
    ],
)
def test_a_stop_is_on_its_page_and_its_way_back_ends_on_a_good_beam(tmp_path, story):
    cause = STOP_CAUSES[story.cause]
    (reason,) = [each for each in cause.reasons if each.name == story.reason]
    with stopped_world(tmp_path, story) as world:
        device = world.get("Y:TRIP:DEVICE:NAME")
        assert world.get("Y:TRIP:CAUSE") == story.cause, world.get("LOG")
        assert re.fullmatch(story.device, device) and world.get("Y:STATE") != "Closed"
        assert device in world.get(f"Y:{cause.alarm}") != ""
        assert reason.way_back(device) in world.get("Y:TRIP:ADVICE")

        assert main(["report", world.get("Y:POSTMORTEM"), "-o", str(tmp_path / "trip.html")]) == 0
        page = text_of((tmp_path / "trip.html").read_text())
        title, sentence = [line.strip() for line in page.splitlines() if line.strip()][:2]
        assert title.startswith(cause.title) and device in sentence
        assert sentence.startswith("The vertical (Y) loop stopped on")
        assert reason.way_back(device, "Y:{}") in page
        assert ("It grew by" in page) == (story.reason in ("new gains", "changed ring"))
        assert ("Repeating" in page) == (story.cause == "STALE" or story.reason == "stuck data")
        if story.reason == "lost beam":
            assert re.search(r"Motionless at the end +All 12 controlled BPMs", page)

        follow(world, reason.steps, story)
        world.run(1.5)
        # As the advice warns, a drift at a corrector's place looks like that corrector's death.
        doubt = f"Y: corrector {DEAD} does not act" * (story.reason == "distortion")
        assert world.get("Y:STATE") == "Closed" and world.get("ALARMS") in ("", doubt)
        error_um, best_um, uncorrected_um = true_errors_um(world)
        assert error_um < best_um + GOOD_UM < uncorrected_um / 3
