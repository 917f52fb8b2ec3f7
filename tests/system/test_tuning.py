"""LINES, TUNE and LOCATE, through real processes."""

import asyncio
import json

import aioca
import numpy as np
import pytest
from beam import fault
from listening import kicks
from rig import EMULATE_LAYOUT_1, fofb, until

# A live test cannot choose its seconds of beam, so the random part of the motion is kept small.
HUM = kicks((50, 1, 10)), "emulator.vibration=0.3"


@pytest.mark.long
async def test_a_hum_is_located_tuned_out_and_kept_over_a_restart(rig):
    await rig.start_closed(*HUM, "monitor.average_s=3")
    plain = await rig.get("Y:GAINS_RBV")
    assert (await rig.get("Y:TUNE:IBM")).severity == 3
    await rig.refused("Y:LINES", "50, 6000", "below half the sample rate")
    await rig.refused("Y:LINES", "mains", "neither a frequency")

    await rig.put("Y:TUNE", 1)
    assert (await rig.get("Y:GATE"), await rig.get("Y:GAINS_RBV")) == ("Passes", plain)
    lines, predicted = await rig.get("Y:LINES"), await rig.get("Y:TUNE:IBM")
    assert lines in await rig.get("Y:TUNE:RESULT") and await rig.get("Y:LINES_RBV") == ""
    assert await rig.get("Y:TUNE:IBM:NOW") == pytest.approx(await rig.get("Y:IBM:MEAN"), rel=0.15)
    assert predicted < 0.7 * await rig.get("Y:IBM:MEAN")
    mains = np.abs(await rig.get("FREQ:LOG") - 50).argmin()
    assert (await rig.get("Y:TUNE:ASD"))[mains] < 0.5 * (await rig.get("Y:TUNE:ASD:NOW"))[mains]

    await rig.put("Y:LOAD", 1)
    await rig.put("Y:LOCATE", 1)
    first = [(await rig.get(f"Y:SOURCE:{name}"))[0] for name in ("HZ", "UM", "CORRECTOR")]
    assert first == pytest.approx([50, 1, 10], abs=0.05)
    assert (await rig.get("Y:SOURCE:LIST")).startswith("50.0 Hz, 1 um, near corrector 10\n")
    await rig.await_average("Y", 3)
    assert await rig.get("Y:IBM:MEAN") == pytest.approx(predicted, rel=0.15)

    rig.stop(rig.ioc)
    await rig.start_ioc()
    await rig.await_value("Y:LINES_RBV", lines)
    assert (await rig.get("Y:LINES"), await rig.get("Y:STATE")) == (lines, "Closed")
    assert json.loads(fofb("history", *rig.arguments(), "--json").stdout)["y"][0]["lines"] == lines
    await rig.put("Y:ROLLBACK", 1)
    assert (await rig.get("Y:LINES_RBV"), await rig.get("Y:GAINS_RBV")) == ("", plain)


@pytest.mark.long
async def test_what_is_refused_changes_nothing(rig):
    await rig.start_closed(kicks((50, 1, 10)))

    async def disturbed(name, value, cause):
        tuning = asyncio.create_task(rig.put("Y:TUNE", 1))
        await asyncio.sleep(1.5)  # well inside the four seconds that it listens for
        await rig.refused("Y:LOCATE", 1, "already under way")
        await rig.put(name, value)
        with pytest.raises(aioca.CANothing):
            await tuning
        await until(lambda: cause in rig.ioc.log.read_text(), cause)
        assert (await rig.get("Y:LINES"), await rig.get("Y:BW")) == ("", 150)

    await disturbed("Y:MU", 2, "changed meanwhile (mu)")
    await disturbed("Y:LOOP", "Open", "the loop changed")

    await rig.put("Y:LINES", "50, 100/100")
    await rig.put("Y:COMPUTE", 1)
    await rig.refused("Y:LOAD", 1, "the one at 100 Hz costs most")


@pytest.mark.long
async def test_a_quiet_ring_changes_nothing(rig):
    await rig.start("emulator.vibration=0")
    await rig.put("Y:TUNE", 1)
    assert "nothing is clearly better" in await rig.get("MESSAGE")
    assert (await rig.get("Y:BW"), await rig.get("Y:GATE")) == (150, "No candidate")
    assert await rig.get("Y:TUNE:IBM") == await rig.get("Y:TUNE:IBM:NOW")


@pytest.mark.long
async def test_a_masked_bpm_or_a_measurement_is_not_taken_for_the_disturbance(rig):
    glitch = f"emulator.y.faults=[{fault('glitch', 0.2, 3, 50)}]"
    await rig.start_closed("planes.y.on_bad_bpm=mask", "planes.y.jump_um=10", glitch)
    await rig.await_value("Y:BPM:MASKED", "3")
    await rig.refused("Y:TUNE", 1, "the DSP has masked BPM 3")
    await rig.put("Y:BPM:UNMASK", 1)

    await rig.put("Y:MEASURE:SECONDS", 60)
    measuring = asyncio.create_task(rig.put("Y:MEASURE:RESPONSE", 1))
    await rig.await_value("Y:MEASURE:PROGRESS", lambda per_cent: per_cent > 0)
    await rig.refused("Y:TUNE", 1, "a measurement is under way")
    await rig.put("Y:MEASURE:STOP", 1)
    with pytest.raises(aioca.CANothing):
        await measuring
    assert (await rig.get("Y:LINES"), await rig.get("Y:BW")) == ("", 150)


@pytest.mark.long
async def test_an_injection_is_not_taken_for_the_disturbance(rig):
    injections = ", ".join(fault("injection", at_s, um=100) for at_s in range(2, 200, 2))
    await rig.start_closed("planes.y.jump_um=10", f"emulator.y.faults=[{injections}]")
    await rig.refused("Y:LOCATE", 1, "the beam jumped")


@pytest.mark.long
async def test_a_decimated_stream_is_enough(rig):
    await rig.start_closed(*HUM, "stream.decimation=10", "monitor.cutoff_hz=400")
    await rig.put("Y:LOCATE", 1)
    assert (await rig.get("Y:SOURCE:LIST")).startswith("50.0 Hz, 1 um, near corrector 10")
    await rig.put("Y:TUNE", 1)
    await rig.put("Y:LOAD", 1)
    assert (predicted := await rig.get("Y:TUNE:IBM")) < 0.7 * await rig.get("Y:TUNE:IBM:NOW")
    await rig.await_average("Y", 0.4)
    assert await rig.get("Y:IBM:MEAN") == pytest.approx(predicted, rel=0.25)


@pytest.mark.long
async def test_a_layout_1_runtime_is_given_a_tuning_that_it_can_run(rig):
    await rig.start_emulator(kicks((250, 3, 10)), command=EMULATE_LAYOUT_1)
    await rig.start_ioc()
    await rig.await_value("Y:STATE", "Open")
    first = await rig.load()
    await rig.put("Y:LOOP", "Closed")
    await rig.put("Y:TUNE", 1)
    await rig.put("Y:LOAD", 1)
    assert await rig.get("Y:GAINS_RBV") != first and await rig.get("Y:LINES") == ""
