"""A table's time, however it is written, gives the rate and the gaps and is no channel."""

from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest

from fofb_service.errors import FofbError
from fofb_service.formats import open_recording

RATE_HZ, GAP = 100, 130
TICKS = np.arange(300) + 1234 * (np.arange(300) >= GAP)
SAMPLES = np.random.default_rng(0).standard_normal((300, 2)).round(3)
START = datetime(2025, 12, 31, 23, 59, 59, 400_000, UTC)  # midnight comes before the gap
TIMES = [START + timedelta(seconds=int(tick) / RATE_HZ) for tick in TICKS]


@pytest.fixture
def read(tmp_path):
    def read(rows, delimiter=","):
        (tmp_path / "in").write_text("".join(delimiter.join(map(str, row)) + "\n" for row in rows))
        with open_recording(tmp_path / "in") as record:
            samples = np.vstack([piece for _, piece in record.pieces()])
            return record.rate_hz, list(record.gaps), samples.tolist()

    return read


def table(header, cells, times=TIMES):
    rows = [[*cells(time), *sample] for time, sample in zip(times, SAMPLES, strict=False)]
    return [[*header, "B1", "B2"]] * bool(header) + rows


def elapsed(time):
    return (time - START).total_seconds()


def seconds(time):
    return int(time.timestamp())


def in_a_changing_zone(time):
    return [
        time.astimezone(timezone(timedelta(hours=-3.5 if elapsed(time) < 1 else 1))).isoformat()
    ]


FORMS = {
    "iso": (["time"], lambda t: [f"{t:%Y-%m-%dT%H:%M:%S.%f}Z"], ","),
    "zones": (["time"], in_a_changing_zone, ","),
    "spaces": ([], lambda t: [f"{t:%Y-%m-%d %H:%M:%S.%f}"], " "),
    "two columns": (["Date", "Time"], lambda t: [f"{t:%d.%m.%Y}", f"{t:%H:%M:%S,%f}"], ";"),
    "twelve hours": (["when"], lambda t: [f"{t:%m/%d/%Y %I:%M:%S.%f %p}"], "\t"),
    "no date": (["time"], lambda t: [f"{t:%H:%M:%S.%f}"], ","),
    "after a counter": (["Sample", "time"], lambda t: [TIMES.index(t), f"{t:%F %T.%f}"], ","),
    "units": (["time"], lambda t: [f"{1e3 * elapsed(t):.0f} ms"], ","),
    "nanoseconds": (["secs", "nanos"], lambda t: [seconds(t), 1000 * t.microsecond], ","),
    "epics": (
        ["nanoseconds", "secondsPastEpoch"],
        lambda t: [1000 * t.microsecond, seconds(t)],
        ",",
    ),
    "microseconds": (["tv_sec", "tv_usec"], lambda t: [seconds(t), t.microsecond], ","),
    "in brackets": (["t [s]", "t [us]"], lambda t: [seconds(t), t.microsecond], ","),
    "unnamed": ([], lambda t: [seconds(t), 1000 * t.microsecond], " "),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_rate_and_the_gap_are_found(read, form):
    header, cells, delimiter = FORMS[form]
    assert read(table(header, cells), delimiter) == (RATE_HZ, [GAP], SAMPLES.tolist())


def test_dates_in_the_last_column_or_along_the_top(read):
    rows = table(["time"], lambda t: [f"{t:%F %T.%f}"])
    for arranged in ([[*row[1:], row[0]] for row in rows], zip(*rows, strict=True)):
        assert read(arranged) == (RATE_HZ, [GAP], SAMPLES.tolist())


@pytest.mark.parametrize("header", [[], ["nsec"]])
def test_nanoseconds_alone_wrap_each_second(read, header):
    rows = table(header, lambda t: [1000 * t.microsecond])
    assert read(rows) == (RATE_HZ, [GAP], SAMPLES.tolist())


def test_a_timestamp_within_one_second(read):
    rows = table([], lambda t: [seconds(t), 1000 * t.microsecond], TIMES[:50])
    assert read(rows) == (RATE_HZ, [], SAMPLES[:50].tolist())


def test_a_counter_that_wraps_gives_the_gap_but_no_rate(read, caplog):
    rows = table([], lambda t: [(65_500 + round(RATE_HZ * elapsed(t))) % 2**16])
    assert read(rows) == (None, [GAP], SAMPLES.tolist())
    assert "column 1 is taken as a counter" in caplog.text


@pytest.mark.parametrize("offset", [0, 500, 30_000, 5 * 10**8])
def test_a_bpm_that_reads_whole_numbers_stays_a_channel(read, offset):
    wave = np.rint(400 * np.sin(np.arange(300) / 9))
    for first in (wave, np.rint(100 * SAMPLES[:, 0]), 0 * wave):
        values = np.c_[offset + first, offset + wave, SAMPLES]
        assert read(values) == (None, [], values.tolist())


def test_what_is_no_time_is_never_passed_over_in_silence(read, caplog):
    assert read(table(["time"], lambda t: [f"{t:%Hh%Mm%S}"])) == (None, [], SAMPLES.tolist())
    assert "such as '23h59m59', is not read as a time" in caplog.text
    assert read(table(["time"], lambda t: [f"{t:%F %T}"]))[:2] == (None, [])
    assert "does not rise evenly" in caplog.text
    with pytest.raises(FofbError, match="sample 8 has 'n/a' where the others have a time"):
        read(table(["time"], lambda t: ["n/a" if t == TIMES[7] else f"{t:%F %T.%f}"]))
    with pytest.raises(FofbError, match="its time goes back at sample 2"):
        read(table(["time"], lambda t: [f"{t:%F %T.%f}"], TIMES[::-1]))


def test_decimal_commas_are_not_delimiters_where_most_columns_are_text(read, caplog):
    def grouped(number):
        return f"{number:,}".replace(",", ".")

    rows = [
        [
            grouped(seconds(time)),
            grouped(1000 * time.microsecond + 10**6),
            str(value).replace(".", ","),
        ]
        for time, value in zip(TIMES, SAMPLES[:, 0], strict=True)
    ]
    assert read([["secs", "nanos", "B1"], *rows], ";") == (None, [], SAMPLES[:, :1].tolist())
    assert "is not read as a time" in caplog.text
