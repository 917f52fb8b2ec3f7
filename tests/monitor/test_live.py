"""The monitor, reading a stream that has the real archiver's habits."""

import asyncio
import time
from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.signal
from archiver import BLOCK, DIAMOND_HZ, Archiver, tone, wait_for
from rings import designed

from fofb_service.errors import FofbError
from fofb_service.monitor import Monitor, PlaneView, history, restarts
from fofb_service.stream import StreamClient

TONE_UM = 1 / np.sqrt(2)


class Bench:
    """A monitor of plane y that keeps in step with its archiver."""

    def __init__(self, archiver, config_path, overrides):
        overrides = [f"stream.port={archiver.port}", *overrides]
        config, ring, _ = designed(config_path, overrides=overrides)
        self.archiver, self.monitor = archiver, Monitor(config, {"y": ring.shape})
        self.plane = self.monitor.planes["y"]
        self.view = PlaneView(self.monitor, self.plane, config.planes["y"], ring)
        self._digested, feed = 0, self.plane.feed

        def feed_and_count(run, read_until):
            feed(run, read_until)
            self._digested += len(run.frames)

        self.plane.feed = feed_and_count

    def play(self, seconds):
        digested, sent = self._digested, self.archiver.sent
        self.archiver.play(seconds)
        wait_for(lambda: self._digested - digested == self.archiver.sent - sent)

    def restart(self):
        """The block that is under way may be from before the change."""
        self.plane.restart()
        self.play(0)

    @property
    def peak_hz(self):
        """The centre of the power, which lies between bins."""
        return np.average(self.monitor.frequency, weights=self.view.spectra.asd(0) ** 2)


@pytest.fixture
def bench(small_config):
    with ExitStack() as stack:

        def start(signal, *overrides, **habits):
            archiver = stack.enter_context(Archiver(signal, **habits))
            bench = Bench(archiver, small_config, overrides)
            bench.monitor.start()
            stack.callback(bench.monitor.stop)
            return bench

        yield start


@pytest.mark.parametrize(
    ("configured_hz", "rate_hz"), [(1e4, DIAMOND_HZ), (DIAMOND_HZ, DIAMOND_HZ), (1e4, 9850)]
)
def test_frequencies_follow_the_archivers_rate(bench, configured_hz, rate_hz):
    b = bench(
        tone(300), f"sample_rate_hz={configured_hz}", "monitor.cutoff_hz=305", rate_hz=rate_hz
    )
    bins = len(b.monitor.frequency)
    b.play(3)
    assert len(b.monitor.frequency) == bins == 5001  # of 10,000 samples: a fast transform
    assert b.peak_hz == pytest.approx(300, abs=0.01)
    assert b.view.mean_ibm() == pytest.approx(TONE_UM, rel=1e-3)
    density = b.view.spectra.asd(0) ** 2
    assert np.trapezoid(density, b.monitor.frequency) == pytest.approx(TONE_UM**2, rel=1e-3)
    assert b.view.log_bins.frequency[0] == b.monitor.frequency[1]


def test_frequencies_do_not_wander_with_the_estimate(bench):
    b = bench(tone(300), rate_hz=DIAMOND_HZ)
    for wander_hz in (0, 0.03, -0.8, 4, -4):
        b.archiver.estimate_hz = DIAMOND_HZ + wander_hz
        b.play(0.1)
        b.archiver.hang_up()
        b.play(0.1)
        assert b.monitor.frequency[-1] == pytest.approx(DIAMOND_HZ / 2, rel=1e-12)


def test_an_estimate_that_began_wrong_is_followed(bench, monkeypatch):
    """The archiver starts from the nominal rate that its disk was prepared with."""
    monkeypatch.setattr("fofb_service.stream.client.ASK_AGAIN_S", 0)
    b = bench(tone(300), rate_hz=DIAMOND_HZ)
    b.play(0.1)
    b.archiver.rate_hz = 9950
    for estimate_hz in (10_000, 9959, 9953, 9950):
        b.archiver.estimate_hz = estimate_hz
        b.play(0.1)
    b.restart()
    b.play(2)
    assert b.peak_hz == pytest.approx(300, abs=0.01)
    assert b.monitor.client.continuity.gaps == 0


@pytest.mark.parametrize("resolution_hz", [1, 0.7])
def test_a_stream_at_the_configured_rate_gives_scipys_welch(bench, resolution_hz):
    noise = np.random.default_rng(0).integers(-2000, 2000, 50_000)
    b = bench(
        lambda seconds, ids: noise[np.rint(seconds * 1e4).astype(int)] * np.ones(len(ids)),
        f"monitor.resolution_hz={resolution_hz}",
    )
    b.play(4)
    spectra, length = b.view.spectra, round(1e4 / resolution_hz)
    frequency, density = scipy.signal.welch(1.0 * noise[: spectra.frames], 1e4, nperseg=length)
    assert spectra.first_frame == 0 and np.array_equal(b.monitor.frequency, frequency)
    np.testing.assert_allclose(spectra.asd(3), np.sqrt(density) / 1e3, rtol=1e-3)


BEAMLINES = """beamlines=[
    { name = "I1", bpms = [3, 4], distances_m = [1, 3] },
    { name = "I2", bpms = [8, 1], distances_m = [-2, 0.5] },
    { name = "I3", bpms = [1, 2], distances_m = [1, 1] },
]"""


def test_a_beamlines_figures_are_numpys_on_the_same_frames(bench):
    """Its BPMs share some of their motion, and sit a millimetre from the centre."""
    rng = np.random.default_rng(0)
    nm = 1e6 + np.rint(300 * rng.standard_normal((50_000, 3)) @ rng.standard_normal((3, 256)))
    b = bench(
        lambda seconds, ids: nm[np.rint(seconds[:, 0] * 1e4).astype(int)][:, ids],
        BEAMLINES,
        'monitor.bpms="1,3-8"',
    )
    b.play(4)
    spectra, window = b.view.spectra, np.hanning(10_001)[:-1]
    assert spectra.first_frame == 0 and list(spectra.beamlines) == ["I1", "I2"]
    for name, ids, places_m in [("I1", [3, 4], [-1, 3]), ("I2", [8, 1], [-2, 0.5])]:
        angle, position = np.polyfit(places_m, nm[: spectra.frames, ids].T / 1e3, 1)
        for signal, served in zip((position, angle), spectra.beamlines[name], strict=True):
            segments = np.lib.stride_tricks.sliding_window_view(signal, 10_000)[::5_000]
            power = np.abs(np.fft.rfft((segments - segments.mean(1)[:, None]) * window)) ** 2
            mean_square = 2 * power.mean(0)[1:1001].sum() / (10_000 * window @ window)
            assert served == pytest.approx(np.sqrt(mean_square), rel=1e-4)


@pytest.mark.parametrize(("sign", "expected"), [(1, (TONE_UM, 0)), (-1, (0, TONE_UM))])
def test_a_beamline_tells_an_offset_from_a_tilt_that_its_bpms_spectra_cannot(bench, sign, expected):
    b = bench(lambda seconds, ids: tone(50)(seconds, ids) * sign**ids, BEAMLINES)
    b.play(2)
    assert b.view.spectra.beamlines["I3"] == pytest.approx(expected, abs=1e-3)


def test_a_log_bins_peak_is_its_lines_frequency(bench):
    b = bench(tone(73.4))
    b.play(2)
    bins, asd = b.view.log_bins, b.view.ring_asd
    assert bins.peak_hz(asd)[bins.asd(asd).argmax()] == pytest.approx(73.4, abs=0.01)
    assert np.isfinite(bins.peak_hz(0 * asd)).all()


@pytest.mark.parametrize(
    "id_zero",
    [lambda n: 0, lambda n: -57, lambda n: n * 7919 % 1000 * (-1) ** n],
    ids=["zero", "constant", "noise"],
)
def test_a_stream_without_a_counter_gives_spectra(bench, id_zero):
    b = bench(tone(300), id_zero=id_zero)
    b.play(1.6)
    counts = b.monitor.client.continuity
    assert b.view.fresh and (counts.gaps, counts.lost, counts.repeats) == (0, 0, 0)
    b.archiver.hang_up(lost=1234)
    b.play(2)
    assert (counts.gaps, counts.lost, counts.repeats) == (1, 1234, 0)
    # A segment across the gap would smear the tone.
    assert b.view.mean_ibm(2) == pytest.approx(TONE_UM, rel=1e-3) and b.view.mean_ibm(1) < 1e-3
    assert b.view.spectra.first_frame is None


def test_a_counter_that_sticks_is_still_a_fault(bench):
    b = bench(tone(300), id_zero=lambda n: np.minimum(n, BLOCK + 9))
    b.play(0.05)
    b.archiver.hang_up()
    b.play(0)
    assert b.monitor.client.continuity.repeats == 2 * BLOCK - 11


def test_bpms_that_give_only_zeros_are_left_out_and_named(bench):
    unfed = {2, 3, 7}
    b = bench(
        lambda seconds, ids: tone(50)(seconds, ids) * ~np.isin(ids, list(unfed)),
        "monitor.average_s=3",
        'planes.y.bpms="1-6,8"',
    )
    b.play(2)
    assert b.view.mean_ibm() == pytest.approx(TONE_UM, rel=1e-3) == b.view.ring_ibm[-1]
    assert b.view.silent_bpms.tolist() == [1, 2] and b.view.mode_asd is None
    unfed ^= {2, 5}
    b.play(2)
    assert b.view.silent_bpms.tolist() == [1, 2, 4]  # the average still holds BPM 2's zeros
    b.play(2)
    assert b.view.silent_bpms.tolist() == [2, 4]
    unfed |= set(range(9))
    b.play(2)
    assert b.view.mean_ibm() is None and b.view.worst_bpm is None


def test_a_still_beam_may_truly_read_zero(bench):
    b = bench(lambda seconds, ids: 0 * seconds + ids % 2)
    b.play(2)
    assert b.view.mean_ibm() == 0 and not len(b.view.silent_bpms)


def test_one_restart_keeps_the_old_spectra_until_new_ones_come(bench):
    b = bench(tone(50))
    b.play(2.6)
    before = b.plane.snapshot
    for seconds in (1, 1.45):  # as when the loop starts to close, and has closed
        b.restart()
        began = b.archiver.sent
        b.play(seconds)
        assert b.plane.snapshot is before and b.view.fresh and not b.view.current
    b.play(0.1)
    assert b.view.current and (b.view.spectra.first_frame, b.view.spectra.frames) == (began, 15_000)


@pytest.mark.parametrize("period_s", [0, 0.3, 1, 1.4, 1.7, "random"])
def test_spectra_stay_live_and_honest_however_often_they_restart(bench, period_s):
    rng, b = np.random.default_rng(0), bench(tone(50))
    b.play(3)
    b.archiver.signal = tone(50, nm=2000)
    snapshots = []
    while b.archiver.sent < 150_000:
        changed_at = b.archiver.sent
        b.restart()
        assert not b.view.current
        for _ in range(round(10 * (rng.exponential(1) if period_s == "random" else period_s))):
            b.play(0.1)
            assert b.view.fresh
            assert not b.view.current or b.view.spectra.first_frame > changed_at
            snapshots.append(b.plane.snapshot)
        assert b.view.fresh
        snapshots.append(b.plane.snapshot)
    assert len(set(snapshots)) >= 7
    assert b.view.mean_ibm() == pytest.approx(2 * TONE_UM, rel=1e-3)

    b.play(3)
    assert b.view.current and b.view.spectra.first_frame > changed_at
    b.play(10)
    assert b.view.spectra.frames == 105_000


@pytest.mark.parametrize("backlog_s", [0.5, 3, 6])
async def test_frames_that_were_waiting_do_not_count_as_after_a_restart(
    bench, monkeypatch, backlog_s
):
    """The monitor stalls, and then stays that far behind."""
    b = bench(tone(50))
    b.play(2)
    clock = SimpleNamespace(monotonic=lambda: began + b.archiver.sent / 1e4 + backlog_s)
    began = time.monotonic() - b.archiver.sent / 1e4
    for module in (history, restarts):
        monkeypatch.setattr(module, "time", clock)
    monkeypatch.setattr(StreamClient, "drained", property(lambda _: False, lambda *_: None), False)
    changed_at = b.archiver.sent + backlog_s * 1e4
    b.plane.restart()
    waiting = asyncio.ensure_future(b.view.await_current())
    while b.archiver.sent < changed_at + 40_000:
        assert b.view.fresh and not (b.view.current and b.archiver.sent < changed_at)
        b.play(0.5)
        await asyncio.sleep(0.06)
    assert b.view.current
    assert (await waiting).first_frame > changed_at - BLOCK


async def test_a_command_gets_spectra_from_after_it_while_restarts_keep_coming(bench):
    b = bench(tone(50))
    b.play(2)
    for _ in range(2):
        asked_at = b.archiver.sent
        b.restart()
        waiting = asyncio.ensure_future(b.view.await_current())
        await asyncio.sleep(0)
        while not waiting.done():
            b.restart()
            b.play(0.4)
            await asyncio.sleep(0.06)
        assert waiting.result().first_frame > asked_at
    b.archiver.hang_up()
    b.plane.restart()
    with pytest.raises(FofbError, match=r"no stream|no spectra"):
        await b.view.await_current()


async def test_choosing_the_same_mode_does_not_restart_it(bench):
    b = bench(tone(50))
    b.play(2)
    await b.view.choose_mode(1)
    assert b.view.mode_asd is not None
    await b.view.choose_mode(2)
    assert b.view.mode_asd is None


async def test_a_newly_chosen_modes_average_has_only_its_own_segments(bench):
    nm = np.random.default_rng(0).integers(-2000, 2000, (60_000, 256))
    b = bench(lambda seconds, ids: nm[np.rint(seconds[:, 0] * 1e4).astype(int)][:, ids])
    b.play(2.1)
    await b.view.choose_mode(2)
    b.play(2.5)
    assert b.view.spectra.frames == 45_000
    pattern = np.linalg.svd(b.view.machine.block(b.view.selection))[0][:, 1]
    mode_um = nm[15_000:45_000, 1:9] @ pattern / 1e3  # the segment from 1.5 s ends after the choice
    density = scipy.signal.welch(mode_um, 1e4, nperseg=10_000)[1]
    np.testing.assert_allclose(b.view.mode_asd, np.sqrt(density), rtol=1e-3)
