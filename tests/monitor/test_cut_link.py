"""The post-mortem of a trip that nobody hears of until a cut link is back, in virtual time."""

from types import SimpleNamespace

import numpy as np
import pytest
from beam import Beam, fault

from fofb_service.config import load_config
from fofb_service.monitor import Monitor, history, trip
from fofb_service.stream import Run

FRAMES, SECONDS, BPMS, CORRECTORS = 250, 2.0, 8, 12


class Stream:
    """Feeds a monitor's history. Id 0 has the frame's number, whatever the counter is."""

    def __init__(self, monkeypatch, path, correctors, counter=0):
        self.frame, self.counter, self.correctors = 0, counter, correctors
        clock = SimpleNamespace(monotonic=lambda: self.frame / 1e4)
        monkeypatch.setattr(history, "time", clock)
        config = load_config(path)
        stream = config.stream.model_copy(update={"corrector_first_id": 20 if correctors else None})
        config = config.model_copy(update={"stream": stream})
        self.history = Monitor(config, dict.fromkeys("xy", (BPMS, CORRECTORS)), SECONDS).history

    def add(self, x, y, watchers=()):
        """Each plane is frames x (BPMs and correctors). `watchers` have their links up."""
        planes = np.stack([x, y], 2)[:, : BPMS + CORRECTORS * self.correctors]
        for start in range(0, len(planes), FRAMES):
            frames = np.insert(planes[start : start + FRAMES], 0, 0, 1).astype(np.int32)
            frames[:, 0, 0] = self.frame + np.arange(FRAMES)
            counter = None if self.counter is None else self.frame + self.counter
            self.frame += FRAMES
            self.history.add(Run(frames, self.frame / 1e4, False, 1e4, counter))
            for watcher in watchers:
                self.history.release(watcher, self.history.frames)

    @property
    def held_s(self):
        with self.history.recording() as arrivals:
            return len(arrivals) * FRAMES / 1e4

    def post_mortem(self, sample, error_s=0.0):
        with self.history.recording() as arrivals:
            instant = trip.Instant(sample, sample / 1e4 + error_s)
            found, is_final = trip.excerpt(arrivals, instant, SECONDS, 1, self.frame / 1e4)
        assert is_final
        return [n for run in found.runs for n in run.frames[:, 0, 0].tolist()], found.holds_trip

    def assert_holds(self, sample, error_s=0.0):
        numbers, holds_trip = self.post_mortem(sample, error_s)
        assert holds_trip and numbers == list(range(numbers[0], numbers[-1] + 1))
        assert len(numbers) == pytest.approx(1e4 * SECONDS, abs=FRAMES)
        assert numbers[-1] - sample == pytest.approx(2000, abs=2 * FRAMES)


def play(beam, seconds):
    block = beam.run(seconds)
    return np.hstack([block.bpm_nm, block.out_ua])


@pytest.mark.parametrize("on_trip", ["zero", "hold"])
def test_the_trips_of_both_planes_outlast_a_cut(monkeypatch, small_config, on_trip):
    """Injections come before and after. Nothing shows x's trip but the feedback's stopping."""
    injections = [fault("injection", at_s, um=30) for at_s in (3, 5.5, 10, 12)]
    faults = {"x": injections, "y": [*injections, fault("frozen", 8.03, device=3)]}
    beams = [Beam(small_config, (), faults[p], p, on_trip=on_trip).closed() for p in "xy"]
    starts = [beam.status.sample for beam in beams]
    before = [play(beam, 2) for beam in beams]
    early = [play(beam, 2.2) for beam in beams]
    beams[0].port.setpoints_ua = np.array([-6_000_000] + [0] * 11, np.int32)
    late = [play(beam, 20) for beam in beams]

    for correctors, counter in [(True, 0), (True, None), (False, 0), (False, 70_000)]:
        stream = Stream(monkeypatch, small_config, correctors, counter)
        stream.add(*before, watchers=["link"])
        stream.add(*early)
        stream.add(*late)
        for beam, start in zip(beams, starts, strict=True):
            stream.assert_holds(beam.status.trip.sample - start)


def made_up(seconds, motion=1000, offset=0, outputs=1000):
    rng = np.random.default_rng(0)
    scale = np.repeat([motion, outputs], [BPMS, CORRECTORS])
    noise = rng.standard_normal((round(seconds * 1e4), len(scale)), np.float32)
    return noise * scale + np.repeat([offset, 5000], [BPMS, CORRECTORS])


@pytest.mark.long
@pytest.mark.parametrize("correctors", [False, True])
def test_a_long_cut_is_bounded_and_later_upsets_do_not_hide_the_trip(
    monkeypatch, small_config, correctors
):
    """The outputs' readbacks have noise. The trip's time is out by 2.5 s, as the rate is wrong."""
    stream, steady = Stream(monkeypatch, small_config, correctors), made_up(5)
    stream.add(steady, steady, watchers=["x", "y"])
    assert stream.held_s == SECONDS + FRAMES / 1e4
    for _ in range(3):
        stream.add(steady, steady, watchers=["x"])
    sample, held_s, stopped = stream.frame, [], made_up(5, motion=3000, outputs=30)
    for step in range(55):
        stopped[:, :BPMS] += 5000 * step
        stream.add(steady, stopped, watchers=["x"])
        held_s.append(stream.held_s)
    assert max(held_s) < history.MOST_BURST_S + 6 * SECONDS + 5
    stream.assert_holds(sample, error_s=2.5)
    stream.add(steady, stopped, watchers=["x", "y"])
    assert stream.held_s == SECONDS + FRAMES / 1e4


def test_a_trip_whose_frames_were_not_kept_is_not_claimed(monkeypatch, small_config):
    """It changed nothing in the stream, and other things did."""
    stream = Stream(monkeypatch, small_config, correctors=False, counter=None)
    stream.add(*[made_up(1)] * 2, watchers=["link"])
    for seconds, offset in [(2, 0), (3, 10_000), (20, 100_000)]:
        stream.add(*[made_up(seconds, offset=offset)] * 2)
    numbers, holds_trip = stream.post_mortem(95_000)
    assert not holds_trip and all(0 < abs(n - 95_000) < 1e4 * SECONDS for n in numbers)
    stream.assert_holds(170_000)  # within the last 10 s, where everything is kept


def test_a_watcher_that_returns_frees_its_moments_for_one_that_is_cut(monkeypatch, small_config):
    stream, steady = Stream(monkeypatch, small_config, correctors=False), made_up(13)
    stream.add(*[made_up(1)] * 2, watchers=["x", "y"])
    for offset in (50_000, 0):
        stream.add(steady[:20_000], made_up(2, offset=offset), watchers=["y"])
    stream.add(steady, steady, watchers=["y"])
    stream.add(steady, steady)
    stream.add(steady[:FRAMES], steady[:FRAMES], watchers=["x"])
    sample = stream.frame
    stream.add(steady, steady + 5000, watchers=["x"])
    stream.add(steady, steady + 5000, watchers=["x"])
    stream.assert_holds(sample)
