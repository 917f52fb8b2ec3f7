"""Several hosts on one IPbus target, over real sockets on loopback but in virtual time.

Each host has a thread, and only one runs at a time. They change over wherever a link sends, waits
or sleeps, so a seed always gives the same interleaving, and a host can be stopped at any of those.
"""

import heapq
import itertools
import random
import select
import socket
import struct
import sys
import threading
from contextlib import suppress
from types import SimpleNamespace

import numpy as np
from ipbus_peers import loopback_socket

from fofb_service.config.dsp import IpbusTarget
from fofb_service.dsp import LocalDsp
from fofb_service.dsp.link import IpbusLink, LinkError, Read, Write
from fofb_service.dsp.native import LAYOUT as L
from fofb_service.dsp.native import LIBRARY
from fofb_service.dsp.responder import Responder

POLL_S = 0.05
_DELIVERY_MS = 1000


class _Ended(BaseException):
    pass


class Host(threading.Thread):
    """Polls as an IOC does, and writes its number and a serial number at every other poll."""

    def __init__(self, world, number):
        super().__init__(daemon=True)
        self.world, self.number, self.turn = world, number, threading.Semaphore(0)
        self.link = IpbusLink(IpbusTarget(*world.socket.getsockname()))
        self.cut_until = self.stopped_until = 0.0
        self.stop_when = lambda datagram: 0
        """Gives the seconds for which to stop, between deciding to send a datagram and sending."""
        self.outcomes, self.confirmed, self.crash = [], [], None

    def run(self):
        self.turn.acquire()
        try:
            for serial in itertools.count():
                self._poll(serial)
                self.world.sleep(POLL_S)
        except _Ended:
            pass
        except BaseException as error:
            self.crash = error
        self.link.close()
        self.world.pass_turn()

    def _poll(self, serial):
        words = np.array([self.number, serial], np.uint32)
        try:
            self.link.transfer(Write(self.world.place, words) if serial % 2 else Read(0, 32))
            self.confirmed += [(self.number, serial)] * (serial % 2)
            self.outcomes.append((self.world.now, "drives"))
        except LinkError as error:
            self.outcomes.append((self.world.now, type(error).__name__))

    def since(self, start_s):
        """The kinds of outcome that its transfers have had since then."""
        return {outcome for time, outcome in self.outcomes if time >= start_s}


class World:
    """`writes` has the time, host and serial number of each write that acted.

    `packets` has the time of each packet that ran.
    """

    def __init__(self, monkeypatch, seed=0, first_id=1, library=LIBRARY):
        self.random, self.now, self.loss, self.repeats = random.Random(seed), 0.0, 0.0, 0.0
        self.dsp, self.socket = LocalDsp({"y": (8, 8)}, 1e4, library=library), loopback_socket()
        self.place = self.dsp.port("y").areas.setpoints.start
        self.hosts, self.writes, self.packets = [], [], []
        self._queue, self._order, self._over = [], itertools.count(), False
        self._main = SimpleNamespace(turn=threading.Semaphore(0), stopped_until=0.0)
        self.restart_target()
        self.use_ids_until(first_id)
        clock = SimpleNamespace(monotonic=lambda: self.now, sleep=self.sleep)
        sockets = SimpleNamespace(**vars(socket) | {"socket": self._socket_class()})
        for name, module in list(sys.modules.items()):
            if name.startswith("fofb_service.dsp.link.ipbus"):
                for attribute, stand_in in [("time", clock), ("socket", sockets)]:
                    if hasattr(module, attribute):
                        monkeypatch.setattr(module, attribute, stand_in)

    def start_host(self):
        self.hosts.append(host := Host(self, len(self.hosts) + 1))
        host.start()
        self._schedule(self.now, host)
        return host

    def restart_target(self, clear=False):
        """With `clear`, all that hosts wrote in the command areas is lost, as in a power cut."""
        self.responder = Responder(self.dsp.window)
        for plane in range(2 * clear):
            start = self.dsp.window[L.HEADER_PLANES + plane * L.PLANE_WORDS + L.PLANE_COMMAND]
            self.dsp.window[start : start + L.COMMAND_WORDS] = 0

    @property
    def expected_id(self):
        return int.from_bytes(self.responder.answer(b"\x20\0\0\xf1" + bytes(60))[13:15])

    def use_ids_until(self, wanted):
        packet_id = self.expected_id
        while packet_id != wanted:
            self.responder.answer(struct.pack(">I", 0x200000F0 | packet_id << 8))
            packet_id = packet_id % 0xFFFF + 1

    def sleep(self, seconds):
        """Let the others run. The test itself calls this too."""
        thread = threading.current_thread()
        me = thread if isinstance(thread, Host) else self._main
        self._schedule(self.now + seconds, me)
        self.pass_turn()
        me.turn.acquire()
        if self._over and me is not self._main:
            raise _Ended

    def pass_turn(self):
        while True:
            self.now, _, due = heapq.heappop(self._queue)
            if callable(due):
                due()
            elif due.stopped_until > self.now:
                self._schedule(due.stopped_until, due)
            else:
                return due.turn.release()

    def close(self):
        self._over = True
        self.sleep(1e9)
        self.socket.close()
        for host in self.hosts:
            host.join()
            if host.crash:
                raise host.crash

    def _schedule(self, time, due):
        heapq.heappush(self._queue, (time, next(self._order), due))

    def _carry(self, host, deliver):
        """Be the network, in either direction."""
        if host.cut_until > self.now:
            return
        if self.random.random() < self.repeats:
            self._schedule(self.now + self.random.random(), deliver)
        if self.random.random() >= self.loss:
            deliver()

    def _serve(self, host, request, sender, channel):
        self.dsp.window[self.place], expected_id = 0, self.expected_id
        reply = self.responder.answer(request)
        if self.expected_id != expected_id:
            self.packets.append(self.now)
        if self.dsp.window[self.place]:
            self.writes.append((self.now, *self.dsp.window[self.place :][:2].tolist()))

        def deliver():
            if channel.fileno() >= 0:
                self.socket.sendto(reply, sender)
                _is_readable(channel, _DELIVERY_MS)

        if reply:
            self._carry(host, deliver)

    def _socket_class(self):
        world = self

        class Socket(socket.socket):
            def send(self, datagram):
                host = threading.current_thread()
                world.sleep(host.stop_when(datagram) + world.random.uniform(0, 1e-3))
                super().send(datagram)
                request, sender = world.socket.recvfrom(2**16)
                world._carry(host, lambda: world._serve(host, request, sender, self))

            def recv(self, size):
                world.sleep(1e-4 if _is_readable(self) else self.gettimeout())
                with suppress(BlockingIOError):
                    self.setblocking(False)
                    return super().recv(size)
                raise TimeoutError

        return Socket


def _is_readable(channel, wait_ms=0):
    poller = select.poll()
    poller.register(channel, select.POLLIN)
    return bool(poller.poll(wait_ms))
