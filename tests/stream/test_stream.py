import itertools
import select
import socket
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fofb_service.stream import (
    Block,
    Continuity,
    ProtocolError,
    StreamIds,
    StreamServer,
    Subscription,
)
from fofb_service.stream.codec import Decoder, encode_block
from fofb_service.stream.decimate import Decimator

subscriptions = st.builds(
    Subscription,
    st.sets(st.integers(0, 1023), min_size=1, max_size=200).map(lambda ids: tuple(sorted(ids))),
    st.sampled_from(["", "T", "TE"]),
    st.booleans(),
    st.booleans(),
    st.booleans(),
)


@given(subscriptions)
def test_a_command_parses_to_what_made_it(subscription):
    wider = subscription.covering(1024)
    command = wider.command(1024).decode()
    assert len(command) <= 255 and set(subscription.ids) <= set(wider.ids)
    assert wider == subscription or len(subscription.command(1024)) > 255
    assert Subscription.parse(command.removesuffix("\n"), 1024) == wider


@settings(max_examples=300)
@given(subscriptions, st.integers(1, 6), st.integers(1, 4), st.integers(0, 2**32), st.data())
def test_frames_survive_any_chunk_boundaries(subscription, frames, count, seed, data):
    rng = np.random.default_rng(seed)
    values = rng.integers(-(2**31), 2**31, (count, frames, len(subscription.ids), 2), np.int32)
    sent = [Block(each, 2**32 - 1 - i, 10**15 + i, 25_600) for i, each in enumerate(values)]
    wire = b"".join(encode_block(subscription, b, first=b is sent[0]) for b in sent)
    anywhere, early = st.integers(0, len(wire)), st.integers(0, min(len(wire), 30))
    cuts = sorted(data.draw(st.lists(anywhere | early, max_size=40)))
    decoder = Decoder(subscription)
    got = [b for i, j in itertools.pairwise([0, *cuts, len(wire)]) for b in decoder.feed(wire[i:j])]
    assert np.array_equal(np.concatenate([b.frames for b in got]), np.concatenate(values))
    assert not decoder.mid_frame
    if subscription.stamps == "TE":
        assert [(b.time_us, b.duration_us) for b in got] == [(b.time_us, 25_600) for b in sent]
        assert not subscription.counters or [b.counter for b in got] == [b.counter for b in sent]


@pytest.mark.parametrize(
    ("flags", "lead"),
    [
        ("", b""),
        ("T", struct.pack("<Q", 1100)),
        ("Z", struct.pack("<I", 7)),
        ("TZ", struct.pack("<QI", 1100, 7)),
        ("TE", struct.pack("<IIQI", 1, 0, 1000, 100)),
        ("TEZ", struct.pack("<IIQII", 1, 0, 1000, 100, 7)),
    ],
)
def test_the_bytes_are_the_archivers(flags, lead):
    block = Block(np.array([[[5, -6]]], np.int32), 7, 1000, 100)
    wire = encode_block(Subscription.parse(f"S3{flags}", 256), block, first=True)
    assert wire == b"\0" + lead + struct.pack("<ii", 5, -6)


def test_masks():
    assert Subscription.parse("S10-12,0,11,5", 256).ids == (0, 5, 10, 11, 12)
    assert Subscription.parse(f"SR8{'0' * 62}DD", 256) == Subscription(
        (0, 2, 3, 255), decimated=True
    )


def test_a_refusal_in_pieces_is_reported_whole():
    decoder = Decoder(Subscription((0,)))
    assert decoder.feed(b"No data cur") == []
    with pytest.raises(ProtocolError, match="No data currently available"):
        decoder.feed(b"rently available\n")


def counted(counters, start_s=0.0):
    frames = np.array(counters).astype(np.int32)[:, None, None].repeat(2, axis=2)
    return Block(frames, None, round(start_s * 1e6), 100 * len(counters))


def test_gaps_repeats_and_wrapping_are_told_apart():
    continuity = Continuity(1, 1e4)
    runs = list(continuity.split(counted([2**32 - 2, 2**32 - 1, 0, 1, 5, 6, 6, 7])))
    runs += continuity.split(counted([8, 9]))
    assert [(len(r.frames), r.after_gap) for r in runs] == [
        (4, True),
        (2, True),
        (2, True),
        (2, False),
    ]
    assert (continuity.frames, continuity.lost, continuity.repeats) == (10, 3, 1)


def test_a_source_that_restarts_is_measured_by_the_clock():
    continuity = Continuity(1, 1e4)
    list(continuity.split(counted([5000, 5001], start_s=1)))
    continuity.interrupt()
    list(continuity.split(counted([0, 1], start_s=3.0002)))
    assert (continuity.lost, continuity.repeats, continuity.gaps) == (20_000, 0, 1)


@pytest.mark.parametrize(("hz", "gain"), [(50, 1), (390, 1), (610, 0), (1050, 0), (4900, 0)])
def test_decimation_passes_its_band_in_time_and_stops_aliases(hz, gain):
    n = np.arange(256 * 40)
    frames = np.stack([n, 1e6 * np.sin(2 * np.pi * hz * n / 1e4)], axis=1).round().astype(np.int32)
    decimator, out = Decimator(10, 1e4), []
    for start in range(0, len(n), 256):
        block = frames[start : start + 256, :, None].repeat(2, axis=2)
        out += decimator.feed(Block(block, start, 100 * start, 25_600))
    counter, signal = np.concatenate([block.frames for block in out])[:, :, 1].T
    assert len(counter) >= 900 and set(np.diff(counter)) == {10}
    assert all(block.time_us == 100 * block.counter for block in out)
    np.testing.assert_allclose(signal, gain * frames[counter, 1], atol=200)


@pytest.fixture
def server():
    with StreamServer("127.0.0.1", 0, StreamIds.of([(3, 2)], 10), 1e4, 10) as server:
        yield server


def ask(server, command):
    with socket.create_connection(server.server_address, 30) as client, client.makefile("rb") as f:
        client.sendall(command)
        return f.read().decode()


def test_configuration_queries(server):
    assert ask(server, b"CFCKV?N\n").split("\n")[:5] == [
        "10000.000000",
        "10",
        "256",
        "1.1",
        "Unknown command",
    ]
    assert ask(server, b"CL\n").splitlines()[2:4] == [" 3 X Y BPM-003", " 10 X Y COR-001"]


@pytest.mark.parametrize(
    "command",
    [b"S\n", b"S256\n", b"S5-2\n", b"S1ZT\n", b"S1\r\n", b"SR00\n", b"X\n", b"\xff\n", b"S1"],
)
def test_a_bad_command_gets_a_line_of_text(server, command):
    reply = ask(server, command)
    assert reply[0].isalpha() and reply.endswith("\n") and reply.count("\n") == 1


def test_a_lagging_client_is_cut_off_and_never_skipped(server):
    def publish(number):
        frames = np.ones((256, 6, 2), np.int32)
        frames[:, 0, 0] = 256 * number + np.arange(256)
        server.publish(Block(frames, 256 * number, 0, 0))

    with socket.create_connection(server.server_address, 30) as client, client.makefile("rb") as f:
        client.sendall(b"S0-255\n")
        numbers = itertools.count()
        while not select.select([client], [], [], 0.01)[0]:
            publish(next(numbers))
        for number in itertools.islice(numbers, 2000):
            publish(number)
        (block,) = Decoder(Subscription(tuple(range(256)))).feed(f.read())
    assert len(block.frames) < 2000 * 256
    assert set(np.diff(block.frames[:, 0, 0])) == {1}
    assert np.flatnonzero(block.frames[0, :, 1]).tolist() == [0, 1, 2, 3, 10, 11]
