"""The IOC on a stream that stalls, runs at another rate, or has ids that nothing feeds."""

import asyncio
import signal
import time
from pathlib import Path

import numpy as np
import pytest
from archiver import DIAMOND_HZ, Archiver, Network, tone
from ipbus_peers import BadNetwork, Onlooker
from network import free_ports
from rig import fofb, until

from fofb_service.dsp import LoopState


async def trip(rig):
    """Behind the IOC's back. Returns the sample at which it happened."""
    rig.dsp().setpoints_ua = np.array([-6_000_000] + [0] * 11, np.int32)
    await until(lambda: rig.dsp().status().state is LoopState.TRIPPED)
    rig.dsp().setpoints_ua = np.zeros(12, np.int32)
    return rig.dsp().status().trip.sample


async def run_on(rig, seconds):
    end = rig.dsp().status().sample + 1e4 * seconds
    await until(lambda: rig.dsp().status().sample > end)


def assert_holds(path, sample):
    with np.load(path) as record:
        assert 1000 < record["counter"][-1] - sample < 4000 < sample - record["counter"][0]
        assert not len(record["gaps"]) and "no frames" not in str(record["cause"])


@pytest.mark.long
async def test_a_post_mortem_holds_its_trip_after_a_stall_and_outlasts_the_ioc(rig):
    await rig.start_emulator()
    future = rig.state_dir / "postmortem" / "trip-29990101T000000.000Z-y.npz"
    future.parent.mkdir(parents=True)
    future.touch()
    with Network(rig.stream_port) as network:
        overrides = f"stream.port={network.port}", "postmortem.seconds=1", "postmortem.keep=1"
        await rig.start_ioc(*overrides)
        await rig.load()
        await rig.put("Y:LOOP", "Closed")
        await rig.await_value("STREAM:FRAMES", lambda frames: frames > 10_000)
        with network.stalled():
            await run_on(rig, 0.2)
            sample = await trip(rig)
            await run_on(rig, 1)
        path = await rig.await_value("Y:POSTMORTEM", lambda path: path not in ("", str(future)))
        assert_holds(path, sample)
        assert list(future.parent.iterdir()) == [Path(path)]

        rig.stop(rig.ioc)
        await rig.start_ioc(*overrides)
        assert (await rig.get("Y:POSTMORTEM"), await rig.get("X:POSTMORTEM")) == (path, "")


@pytest.mark.long
async def test_headroom_is_to_the_limits_that_run(rig):
    await rig.start_closed("planes.y.corrector_limit_amps=3")
    rig.stop(rig.ioc)
    await rig.start_ioc("planes.y.corrector_limit_amps=4")
    await rig.await_average("Y", 1)
    assert await rig.get("Y:HEADROOM:FAST") == pytest.approx(3, abs=0.05)
    await rig.load()
    await rig.await_value("Y:HEADROOM:FAST", pytest.approx(4, abs=0.05))


@pytest.mark.long
async def test_a_post_mortem_holds_its_trip_after_the_ioc_itself_stalls(rig):
    await rig.start_closed("postmortem.seconds=1")
    await rig.await_value("STREAM:FRAMES", lambda frames: frames > 10_000)
    rig.ioc.send_signal(signal.SIGSTOP)
    sample = await trip(rig)
    await run_on(rig, 2)
    rig.ioc.send_signal(signal.SIGCONT)
    assert_holds(await rig.await_value("Y:POSTMORTEM", bool), sample)


@pytest.mark.long
async def test_a_post_mortem_holds_its_trip_after_a_stall_that_makes_the_link_look_dead(rig):
    (port,) = free_ports(1)
    with BadNetwork(port) as network:
        await rig.start_emulator(f"dsp.window=ipbus://127.0.0.1:{port}")
        await rig.start_ioc(f"dsp.window={network.url}", "postmortem.seconds=1")
        await rig.await_value("Y:STATE", "Open")
        await rig.load()
        await rig.put("Y:LOOP", "Closed")
        await rig.await_value("STREAM:FRAMES", lambda frames: frames > 10_000)
        dsp = Onlooker(port).port()
        network.cut, requests = True, network.requests
        await until(lambda: network.requests > requests)  # so a poll is waiting for its answer
        rig.ioc.send_signal(signal.SIGSTOP)
        network.cut = False
        Onlooker(port).write(dsp.areas.setpoints.start, -6_000_000)
        await until(lambda: dsp.status().state is LoopState.TRIPPED)
        sample = dsp.status().trip.sample
        await until(lambda: dsp.status().sample > sample + 20_000)
        rig.ioc.send_signal(signal.SIGCONT)
        assert_holds(await rig.await_value("Y:POSTMORTEM", bool), sample)


@pytest.mark.long
async def test_writing_ref_each_second_leaves_the_spectra_valid(rig):
    await rig.start_closed()
    await rig.await_average("Y", 1)
    readings = []
    for step in range(9):
        await rig.put("Y:REF", [step / 100] * 8)
        for _ in range(4):
            await run_on(rig, 0.22)
            readings.append(await rig.get("Y:IBM:MEAN"))
    assert {each.severity for each in readings} == {0} and len(set(readings)) >= 4
    await rig.await_average("Y", 2)


@pytest.mark.long
async def test_an_archiver_like_diamonds_that_answers_late(rig, tmp_path):
    """It runs at 10,072.4 Hz without a counter, and has nothing for BPM 3 or the correctors."""

    def beam(seconds, ids):
        return tone(300)(seconds, ids) * ((ids != 3) & (ids < 100))

    async def play():
        await until(lambda: archiver.subscriber)
        archiver.began = time.time()
        while True:
            await asyncio.sleep(archiver.began + archiver.sent / DIAMOND_HZ - time.time())
            archiver.play(0)

    with Archiver(beam, DIAMOND_HZ, id_zero=lambda numbers: 0) as archiver:
        archiver.estimate_hz = 1  # so that it is refused until the PVs have been sized
        await rig.start_emulator()
        await rig.start_ioc(f"stream.port={archiver.port}")
        assert (await rig.get("FREQ"))[300] == 300 and (await rig.get("STREAM:RATE")).severity == 3
        archiver.estimate_hz, player = DIAMOND_HZ, asyncio.create_task(play())
        try:
            await rig.load()
            await rig.put("Y:LOOP", "Closed")
            alarm = await rig.await_value("ALARM:STREAM", lambda text: "the Y correctors" in text)
            assert "only zeros for X BPM 3 and Y BPM 3" in alarm and "X correctors" not in alarm
            await rig.await_average("Y", 1)
            assert (await rig.get("Y:RMS:SLOW")).severity == 3
            assert await rig.get("Y:IBM:MEAN") == pytest.approx(0.7071, abs=1e-3)
            frequency, asd = await rig.get("FREQ"), await rig.get("Y:ASD")
            assert np.average(frequency, weights=asd**2) == pytest.approx(300, abs=0.01)
            assert (await rig.get("FREQ:LOG"))[0] == frequency[1]
            await rig.await_value("STREAM:RATE", DIAMOND_HZ)
            await trip(rig)
            path = await rig.await_value("Y:POSTMORTEM", bool)
        finally:
            player.cancel()
    assert fofb("spectra", path, "-o", tmp_path / "s.npz").returncode == 0
    with np.load(tmp_path / "s.npz") as spectra:
        peak_hz = np.average(spectra["frequency"], weights=spectra["asd"][:, 0] ** 2)
    assert peak_hz == pytest.approx(300, abs=0.01)
