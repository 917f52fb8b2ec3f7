"""Channel Access byte by byte, for requests that no client library would send."""

import ctypes
import itertools
import socket
import struct
from collections import namedtuple

import caproto
import numpy as np
from epicscorelibs import path

VERSION, EVENT_ADD, EVENT_CANCEL, READ, WRITE = range(5)
SEARCH, EVENTS_OFF, EVENTS_ON = 6, 8, 9
ERROR, CLEAR, BEACON, READ_NOTIFY, CREATE, WRITE_NOTIFY = 11, 12, 13, 15, 18, 19
CLIENT_NAME, HOST_NAME, RIGHTS, ECHO, CREATE_FAILED = 20, 21, 22, 23, 26
NORMAL, GETFAIL, PUTFAIL, NOWTACCESS = 1, 152, 160, 376
STRING, SHORT, FLOAT, ENUM, CHAR, LONG, DOUBLE = range(7)
TYPES = range(39)

Reply = namedtuple("Reply", "command type count first second payload")
Channel = namedtuple("Channel", "id type count own_id")

# Where each type's value starts is taken from libca, and the metadata's layout from caproto.
LIBCOM = ctypes.CDLL(path.get_lib("Com"), ctypes.RTLD_GLOBAL)
OFFSETS = list((ctypes.c_ushort * 39).in_dll(ctypes.CDLL(path.get_lib("ca")), "dbr_value_offset"))
DTYPES = ["S40", ">i2", ">f4", ">u2", "u1", ">i4", ">f8"] * 5 + [">u2", ">u2", "S40", "S40"]


def message(command, data_type=0, count=0, first=0, second=0, payload=b""):
    payload += bytes(-len(payload) % 8)
    if max(len(payload), count) < 0xFFFF:
        header = struct.pack(">4H2I", command, len(payload), data_type, count, first, second)
        return header + payload
    fields = command, 0xFFFF, data_type, 0, first, second, len(payload), count
    return struct.pack(">4H4I", *fields) + payload


def search(name):
    return message(VERSION, 0, 13) + message(SEARCH, 5, 13, 7, 7, name.encode() + b"\0")


def packed(data_type, values):
    return bytes(OFFSETS[data_type]) + np.array(values).astype(DTYPES[data_type]).tobytes()


def values_of(reply):
    if not reply.count:
        return []
    payload = reply.payload.ljust(40, b"\0")  # a single string may be cut short
    values = np.frombuffer(payload, DTYPES[reply.type], reply.count, OFFSETS[reply.type])
    return [v.partition(b"\0")[0] if isinstance(v, bytes) else v for v in values.tolist()]


def metadata_of(reply):
    if not 7 <= reply.type < 35:
        return {}
    layout = caproto.DBR_TYPES[7 if reply.type in (21, 28) else reply.type]
    fields = layout.from_buffer_copy(reply.payload)
    if hasattr(fields, "enum_strings"):
        return {"choices": fields.enum_strings, "severity": fields.severity}
    return {name: getattr(fields, name) for name, *_ in layout._fields_ if "RISC" not in name}


class WireClient:
    def __init__(self, port, prefix="", user=b"wire", source="127.0.0.1"):
        self.socket = socket.create_connection(("127.0.0.1", port), 60, (source, 0))
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._file, self.prefix, self._ids = self.socket.makefile("rb"), prefix, itertools.count(1)
        self.updates = []
        self.send(message(VERSION, 0, 13), message(HOST_NAME, payload=b"localhost\0"))
        self.send(message(CLIENT_NAME, payload=user + b"\0"))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._file.close()
        self.socket.close()

    def send(self, *messages):
        self.socket.sendall(b"".join(messages))

    def receive(self):
        if len(header := self._file.read(16)) < 16:
            raise ConnectionResetError
        command, size, data_type, count, first, second = struct.unpack(">4H2I", header)
        if size == 0xFFFF:
            size, count = struct.unpack(">2I", self._file.read(8))
        return Reply(command, data_type, count, first, second, self._file.read(size))

    def expect(self, *commands):
        """The next such reply, or error. Updates that come meanwhile are kept."""
        while (reply := self.receive()).command not in (*commands, ERROR):
            if reply.command == EVENT_ADD and reply.payload:
                self.updates.append(reply)
        return reply

    def channel(self, name):
        """None if it is refused."""
        text = (self.prefix + name).encode() + b"\0"
        self.send(message(CREATE, 0, 0, own_id := next(self._ids), 13, text))
        reply = self.expect(CREATE, CREATE_FAILED)
        return (
            Channel(reply.second, reply.type, reply.count, own_id)
            if reply.command == CREATE
            else None
        )

    def read(self, channel, data_type=None, count=0, command=READ_NOTIFY):
        data_type = channel.type if data_type is None else data_type
        self.send(message(command, data_type, count, channel.id, next(self._ids)))
        return self.expect(command)

    def read_all(self, channel, requests):
        """A reply for each (type, count, command). They go together, which saves round trips."""
        self.send(*(message(c, t, count, channel.id, next(self._ids)) for t, count, c in requests))
        return [self.expect(command) for _, _, command in requests]

    def get(self, name, data_type=None):
        return values_of(self.read(self.channel(name), data_type))

    def write(self, channel, values, data_type=None):
        """The status with which it completes. An error message before that is kept."""
        data_type = channel.type if data_type is None else data_type
        request = data_type, len(values), channel.id, next(self._ids), packed(data_type, values)
        self.send(message(WRITE_NOTIFY, *request))
        self.error = None
        if (reply := self.expect(WRITE_NOTIFY)).command == ERROR:
            self.error, reply = reply, self.expect(WRITE_NOTIFY)
        assert (reply.command, reply.second) == (WRITE_NOTIFY, request[3]), "it did not complete"
        return reply.first

    def subscribe(self, channel, data_type, count=0, mask=5):
        """Its first update, whose `second` is the monitor's id."""
        number, options = next(self._ids), struct.pack(">12xH", mask)
        self.send(message(EVENT_ADD, data_type, count, channel.id, number, options))
        while (reply := self.expect(EVENT_ADD)).command != ERROR and reply.second != number:
            self.updates.append(reply)
        return reply

    def cancel(self, channel, update):
        self.send(message(EVENT_CANCEL, update.type, 0, channel.id, update.second))
        while self.expect(EVENT_ADD).payload:
            pass

    def first_updates(self, channel, data_type, counts):
        """Of a monitor with each count. They are made together, and cancelled together."""
        ids, options = [next(self._ids) for _ in counts], struct.pack(">12xH", 5)
        requests = zip(counts, ids, strict=True)
        self.send(*(message(EVENT_ADD, data_type, n, channel.id, i, options) for n, i in requests))
        first = {}
        while len(first) < len(ids):
            reply = self.expect(EVENT_ADD)
            assert reply.command != ERROR, reply
            first.setdefault(reply.second, reply)
        self.send(*(message(EVENT_CANCEL, data_type, 0, channel.id, i) for i in ids))
        for _ in ids:
            while self.expect(EVENT_ADD).payload:
                pass
        return [first[i] for i in ids]
