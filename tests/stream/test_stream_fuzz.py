"""Seeded damage to what each end of the FA protocol reads."""

import random
import socket
import struct
import threading
from contextlib import suppress
from functools import partial

import numpy as np
import pytest
from archiver import LoopbackServer, wait_for

from fofb_service.config import load_config
from fofb_service.monitor import Monitor
from fofb_service.stream import Block, ProtocolError, StreamIds, StreamServer, Subscription
from fofb_service.stream.codec import Decoder

COMMANDS = [b"CFCK", b"CFdDVKCL", b"S0,5,10-20TEZU", b"S1-3TZ", b"S0-255D", b"SR" + b"F" * 64, b"R"]
TOKENS = [b"\0", b"\n", b"\r", b"\xff" * 4, b"\xff" * 8, b"\0" * 8, b"-", b",", b"9" * 30, b"nan"]
TOKENS += [b"inf", b"1e400", b"TE", b"\x1b[2J", "²٣".encode(), b"A" * 300]
ROUNDS = [1, pytest.param(15, marks=pytest.mark.long)]


def damaged(rng, data):
    """Up to four edits, half of them near the start, where the headers are."""
    data = bytearray(data)
    for _ in range(rng.randint(1, 4)):
        at = rng.randint(0, min(len(data), rng.choice([30, len(data)])))
        new = rng.choice([rng.choice(TOKENS), rng.randbytes(rng.randint(1, 8)), b""])
        data[at : at + rng.choice([0, 1, len(new), len(new), len(data)])] = new
    return bytes(data)


def reply(rng, id_count, counter=0, blocks=4, frames=16):
    """A sound reply to a `TE` subscription, with readings from the whole range of int32."""
    wire = b"\0" + struct.pack("<II", frames, 0)
    for start in range(counter, counter + blocks * frames, frames):
        values = np.frombuffer(rng.randbytes(8 * id_count * frames), "<i4")
        values = values.reshape(frames, id_count, 2).copy()
        values[:, 0] = start + np.arange(frames)[:, None]
        wire += struct.pack("<QI", 10**15 + 100 * start, 100 * frames) + values.tobytes()
    return wire


@pytest.mark.parametrize("rounds", ROUNDS)
def test_a_damaged_command_is_refused_or_means_something(rounds):
    rng, parsed = random.Random(rounds), 0
    for _ in range(5000 * rounds):
        with suppress(ProtocolError):
            line = damaged(rng, rng.choice(COMMANDS)).decode("latin-1")
            subscription = Subscription.parse(line, 256)
            assert subscription.ids[0] >= 0 and subscription.ids[-1] < 256
            assert Subscription.parse(subscription.command(256).decode()[:-1], 256) == subscription
            parsed += 1
    assert parsed > 50


@pytest.mark.parametrize("rounds", ROUNDS)
def test_a_damaged_reply_reads_the_same_however_it_is_cut(rounds):
    def outcome(subscription, pieces):
        decoder = Decoder(subscription)
        try:
            return b"".join(b.frames.tobytes() for piece in pieces for b in decoder.feed(piece))
        except ProtocolError as error:
            assert str(error).isprintable()
            return str(error)

    rng = random.Random(rounds)
    for _ in range(1000 * rounds):
        subscription = Subscription((0, 1), rng.choice(["", "T", "TE"]), rng.random() < 0.3)
        wire, size = damaged(rng, reply(rng, 2, frames=4)), rng.randint(1, 40)
        pieces = [wire[i : i + size] for i in range(0, len(wire), size)]
        assert outcome(subscription, pieces) == outcome(subscription, [wire])


@pytest.mark.parametrize("rounds", ROUNDS)
def test_no_archiver_stops_the_monitor(small_config, monkeypatch, rounds):
    monkeypatch.setattr("fofb_service.stream.client.RETRY_S", 0)
    rng, served, faults, times = random.Random(rounds), [], set(), [0]
    total, finished = 200 * rounds, threading.Event()

    def serve(client):
        command, sound = client.recv(255), len(served) >= total
        faults.add(monitor.fault or "")
        if snapshot := monitor.planes["y"].snapshot:
            times.append(snapshot.spectra.time)
        if command.startswith(b"C"):
            wire = b"10000.000000\n10\n256\n"
            client.sendall(wire if sound or rng.random() < 0.7 else damaged(rng, wire))
        elif sound:
            client.sendall(reply(rng, 21, counter=3200 * 10**4, blocks=200))
            finished.wait()
        else:
            served.append(command)
            client.sendall(damaged(rng, reply(rng, 21, 1000 * len(served), 2, 320)))

    with LoopbackServer(serve) as server:
        quick = ["monitor.resolution_hz=100", "monitor.update_s=0.05", "monitor.average_s=0.1"]
        config = load_config(small_config, [f"stream.port={server.port}", *quick])
        monitor = Monitor(config, {"y": (8, 12)}, history_s=0.5)
        monitor.start()

        plane = monitor.planes["y"]

        def has_read(count):
            assert "the monitor stopped" not in (monitor.fault or "")
            return len(served) >= count

        try:
            for count in range(50, total + 1, 50):
                wait_for(partial(has_read, count))
            wait_for(
                lambda: plane.fresh and (plane.snapshot.spectra.first_frame or 0) // 3200 == 10**4
            )
            assert not monitor.fault and np.isfinite(plane.snapshot.spectra.ring_ibm).all()
        finally:
            monitor.stop()
            finished.set()
    assert len(faults) > 10 and all(fault.isprintable() for fault in faults)
    assert len(set(times)) > 10 and max(times) < 2**32  # it must fit an EPICS timestamp


@pytest.mark.parametrize("rounds", ROUNDS)
def test_no_client_harms_another_or_the_server(capfd, rounds):
    rng, published = random.Random(rounds), 0

    def publish():
        nonlocal published
        frames = np.ones((256, 6, 2), np.int32)
        frames[:, 0, 0] = 256 * published + np.arange(256)
        server.publish(Block(frames, 256 * published, 0, 0))
        published += 1

    def first_bytes(client):
        """Publishes until there are some."""
        client.settimeout(0.002)
        for _ in range(30_000):
            with suppress(TimeoutError):
                return client.recv(2**16)
            publish()
        raise AssertionError("no answer")

    server = StreamServer("127.0.0.1", 0, StreamIds.of([(3, 2)], 10), 1e4, 10)
    with server, socket.create_connection(server.server_address) as bystander:
        bystander.sendall(b"S0\n")
        heard = first_bytes(bystander)
        for _ in range(200 * rounds):
            command = damaged(rng, rng.choice(COMMANDS)) + rng.choice([b"\n", b"\n", b""])
            with socket.create_connection(server.server_address) as client:
                client.sendall(command)
                with suppress(OSError):  # bytes that the server left unread reset the connection
                    client.shutdown(socket.SHUT_WR)
                    answer = first_bytes(client)
                    assert answer[:1] == b"\0" or answer.isascii()
            heard += first_bytes(bystander)
    (block,) = Decoder(Subscription((0,))).feed(heard)
    assert set(np.diff(block.frames[:, 0, 0])) == {1}
    assert "Traceback" not in capfd.readouterr().err
