"""Stand-ins for the FA archiver and the network to it. They share no code with our own server."""

import re
import socket
import socketserver
import struct
import threading
import time
from contextlib import contextmanager, suppress

import numpy as np

BLOCK = 256
DIAMOND_HZ = 10_072.4


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.001)
    return result


class LoopbackServer(socketserver.ThreadingTCPServer):
    """Calls `serve` with each connection, in a thread of its own."""

    daemon_threads = True

    def __init__(self, serve):
        super().__init__(("127.0.0.1", 0), None)
        self.serve, self.port = serve, self.server_address[1]
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def finish_request(self, request, _):
        with suppress(OSError):
            self.serve(request)

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class Archiver(LoopbackServer):
    """Has the real archiver's limits and habits, and sends frames only when it is told to `play`.

    `signal(seconds, ids)` gives frames x ids, for both planes.
    """

    def __init__(self, signal, rate_hz=1e4, id_count=256, id_zero=lambda numbers: numbers):
        self.signal, self.id_count, self.id_zero = signal, id_count, id_zero
        self.rate_hz = self.estimate_hz = rate_hz
        self.sent, self.began = 0, time.time()
        self.subscriber = None
        super().__init__(self._serve)

    def _serve(self, client):
        with client.makefile("rb") as file:
            line = file.readline(255).decode()
        if not line.endswith("\n"):
            client.sendall(b"Read buffer exhausted\n")
        elif line == "CFCK\n":
            client.sendall(f"{self.estimate_hz:f}\n0\n{self.id_count}\n".encode())
        else:
            mask = re.fullmatch(r"S(.*)TEU\n", line)[1]
            if mask[0] == "R":
                ids = [i for i in range(self.id_count) if int(mask[1:], 16) >> i & 1]
            else:
                spans = [part.split("-") for part in mask.split(",")]
                ids = [i for span in spans for i in range(int(span[0]), int(span[-1]) + 1)]
            client.sendall(b"\0" + struct.pack("<II", BLOCK, 0))
            self.subscriber = client, np.array(ids), (done := threading.Event())
            done.wait()

    def play(self, seconds):
        client, ids, _ = wait_for(lambda: self.subscriber)
        for _ in range(max(1, round(seconds * self.rate_hz / BLOCK))):
            numbers = self.sent + np.arange(BLOCK)
            frames = np.rint(self.signal(numbers[:, None] / self.rate_hz, ids)).astype("<i4")
            frames[:, 0] = self.id_zero(numbers)
            time_us = round(1e6 * (self.began + self.sent / self.rate_hz))
            header = struct.pack("<QI", time_us, int(1e6 * BLOCK / self.estimate_hz))
            client.sendall(header + frames.repeat(2, axis=1).tobytes())
            self.sent += BLOCK

    def hang_up(self, lost=0):
        """As at a gap in the source, of so many frames."""
        subscriber, self.subscriber = self.subscriber, None
        self.sent += lost
        if subscriber:
            subscriber[2].set()

    def __exit__(self, *_):
        super().__exit__()
        self.hang_up()


def tone(hz, nm=1000):
    """The same at every id."""
    return lambda seconds, ids: nm * np.sin(2 * np.pi * hz * seconds) * np.ones(len(ids))


class Network(LoopbackServer):
    """Passes on what a server on loopback sends, and can hold it back."""

    def __init__(self, server_port):
        self._server_port, self._open = server_port, threading.Event()
        self._open.set()
        super().__init__(self._serve)

    def _serve(self, client):
        with socket.create_connection(("127.0.0.1", self._server_port)) as server:
            server.sendall(client.recv(1024))
            while data := server.recv(2**20):
                self._open.wait()
                client.sendall(data)

    @contextmanager
    def stalled(self):
        self._open.clear()
        try:
            yield
        finally:
            self._open.set()
