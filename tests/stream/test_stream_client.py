import socket
import threading

import numpy as np
import pytest
from archiver import BLOCK, DIAMOND_HZ, Archiver, LoopbackServer, tone, wait_for

from fofb_service.stream import StreamClient, StreamIds, StreamServer


def collect(client, runs):
    """Starts a thread that adds the client's runs to a list."""
    thread = threading.Thread(target=lambda: runs.extend(client.runs()), daemon=True)
    thread.start()
    return thread


def test_scattered_ids_come_from_an_archiver_with_1024():
    ids, runs = sorted(np.random.default_rng(0).choice(range(1, 1024), 300, replace=False)), []
    with Archiver(lambda seconds, ids: 0 * seconds + ids, id_count=1024) as archiver:
        client = StreamClient("127.0.0.1", archiver.port, ids, 1e4)
        thread = collect(client, runs)
        wait_for(lambda: archiver.subscriber or "closed" in client.fault or "ref" in client.fault)
        assert archiver.subscriber, client.fault
        archiver.play(0)
        wait_for(lambda: runs)
        client.stop()
    thread.join()
    assert runs[0].frames[5, :, 1].tolist() == [5, *ids]


@pytest.mark.parametrize(("length", "taken"), [(255, True), (256, False)])
def test_our_server_takes_no_longer_a_command_than_the_archiver(length, taken):
    server = StreamServer("127.0.0.1", 0, StreamIds.of([(3, 2)], 1000), 1e4, 10)
    with server, socket.create_connection(server.server_address, 30) as client:
        client.sendall(b"C" + b"K" * (length - 2) + b"\n")
        assert client.recv(4).startswith(b"1024") == taken


def test_a_recorder_learns_each_runs_counter_rate_and_loss():
    runs = []
    with Archiver(tone(50), DIAMOND_HZ) as archiver:
        client = StreamClient("127.0.0.1", archiver.port, [4, 2], 1e4)
        thread = collect(client, runs)
        archiver.play(0.05)
        archiver.hang_up(lost=100)
        archiver.play(0)
        wait_for(lambda: len(runs) == 3)
        client.stop()
    thread.join()
    assert client.ids == (0, 2, 4) and {run.rate_hz for run in runs} == {DIAMOND_HZ}
    assert [(run.counter, run.after_gap, run.missed) for run in runs] == [
        (0, True, 0),
        (BLOCK, False, 0),
        (2 * BLOCK + 100, True, 100),
    ]


def test_a_stream_that_only_trickles_is_a_fault(monkeypatch):
    monkeypatch.setattr("fofb_service.stream.client.TIMEOUT_S", 0.3)
    done = threading.Event()

    def serve(client):
        if client.recv(255).startswith(b"C"):
            client.sendall(b"10000\n0\n256\n")
            return
        client.sendall(b"\0\0\1\0\0\0\0\0\0")
        while not done.wait(0.01):
            client.sendall(b"\0")

    with LoopbackServer(serve) as server:
        client = StreamClient("127.0.0.1", server.port, range(100), 1e4)
        thread = collect(client, [])
        wait_for(lambda: "whole block" in client.fault)
        client.stop()
        done.set()
    thread.join()
