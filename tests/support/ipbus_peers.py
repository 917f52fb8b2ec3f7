"""An IPbus target in a thread, a bad network in front of one, and a client that uses no ids."""

import heapq
import random
import select
import socket
import struct
import threading
import time
from contextlib import suppress

import numpy as np

from fofb_service.config.dsp import IpbusTarget
from fofb_service.dsp import PlanePort
from fofb_service.dsp.link import IpbusLink
from fofb_service.dsp.responder import Responder


def loopback_socket(port=0):
    made = socket.socket(type=socket.SOCK_DGRAM)
    made.bind(("127.0.0.1", port))
    return made


class _Service:
    def __init__(self):
        self.socket, self._stop, self._links = loopback_socket(), threading.Event(), []
        self.port = self.socket.getsockname()[1]
        self.url = f"ipbus://127.0.0.1:{self.port}"
        self._thread = threading.Thread(target=self._serve, daemon=True)

    def link(self, base=0):
        self._links.append(IpbusLink(IpbusTarget("127.0.0.1", self.port), base))
        return self._links[-1]

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()
        for each in (self.socket, *self._links):
            each.close()


class Target(_Service):
    """Our responder on `window`. `requests` has every datagram that it got."""

    def __init__(self, window, base=0):
        super().__init__()
        self.responder, self.requests = Responder(window, base), []

    def _serve(self):
        self.socket.settimeout(0.02)
        while not self._stop.is_set():
            with suppress(OSError):
                request, sender = self.socket.recvfrom(2**16)
                self.requests.append(request)
                if reply := self.responder.answer(request):
                    self.socket.sendto(reply, sender)


class BadNetwork(_Service):
    """Loses a share of the datagrams each way, and delivers a share again, up to a second late.

    While `cut`, it passes nothing. `cut_when(datagram)` may cut it just after, or in place of, a
    request, by returning "after" or "before".
    """

    def __init__(self, target_port, loss=0.0, repeats=0.0, seed=0):
        super().__init__()
        self._target, self._random = ("127.0.0.1", target_port), random.Random(seed)
        self.loss, self.repeats, self.cut, self.cut_when = loss, repeats, False, lambda _: None
        self.lost = self.repeated = self.requests = 0
        self._onward, self._late = {}, []

    def _serve(self):
        while not self._stop.is_set():
            senders = {onward: sender for sender, onward in self._onward.items()}
            for ready in select.select([self.socket, *senders], [], [], 0.005)[0]:
                with suppress(OSError):
                    datagram, sender = ready.recvfrom(2**16)
                    if ready is self.socket:
                        self._request(datagram, sender)
                    else:
                        self._pass(self.socket, datagram, senders[ready])
            while self._late and self._late[0][0] < time.monotonic() and not self.cut:
                *_, through, datagram, to = heapq.heappop(self._late)
                with suppress(OSError):
                    through.sendto(datagram, to)
        for onward in self._onward.values():
            onward.close()

    def _request(self, datagram, sender):
        self._onward[sender] = self._onward.pop(sender, None) or loopback_socket()
        if len(self._onward) > 100:
            self._onward.pop(next(iter(self._onward))).close()
        self.requests, when = self.requests + 1, self.cut_when(datagram)
        self.cut |= when == "before"
        self._pass(self._onward[sender], datagram, self._target)
        self.cut |= when == "after"

    def _pass(self, through, datagram, to):
        if self.cut:
            return
        if self._random.random() < self.repeats:
            self.repeated += 1
            due = time.monotonic() + self._random.random()
            heapq.heappush(self._late, (due, self.repeated, through, datagram, to))
        if self._random.random() < self.loss:
            self.lost += 1
        else:
            through.sendto(datagram, to)


def writes_to(address):
    """A test of whether a request has a write of the one word at `address`."""
    return lambda datagram: b"\x01\x1f" + struct.pack(">I", address) in datagram


class Onlooker:
    """A link whose packets have id 0, so that no host notices it. They are its own."""

    name = "onlooker"

    def __init__(self, port):
        self._port = port

    def transfer(self, *reads):
        with loopback_socket() as channel:
            channel.settimeout(60)
            return [self._read(channel, read.address, read.length) for read in reads]

    def write(self, address, word):
        with loopback_socket() as channel:
            channel.settimeout(60)
            request = struct.pack("<3Ii", 0x200000F0, 0x2000011F, address, word)
            channel.sendto(request, ("127.0.0.1", self._port))
            channel.recv(2**16)

    def _read(self, channel, address, length):
        data = b""
        for at in range(0, length, 255):
            header = 0x2000000F | min(255, length - at) << 8
            channel.sendto(
                struct.pack("<3I", 0x200000F0, header, address + at), ("127.0.0.1", self._port)
            )
            data += channel.recv(2**16)[8:]
        return np.frombuffer(data, np.uint32)

    def port(self, plane="y"):
        return PlanePort(self, plane)
