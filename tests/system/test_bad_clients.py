"""No request harms anyone but its sender."""

import contextlib
import random
import resource
import socket
import struct
import sys
import time

import pytest
import wire_client as wire
from rig import until
from wire_client import WireClient, message, values_of

from fofb_service.config import load_config
from ioc.site_files import served
from ioc.table import Kind

EDGES = [0, 1, 2, 7, 8, 13, 34, 35, 38, 39, 40, 255, 1024, 2**15, 2**16 - 2, 2**16 - 1]
WORDS = [
    *".$[]{}:,\"'-+ \n\0%*?/\\",
    *["..", "VAL", "NAME", "PROC", "SEVR", '"arr"', "dbnd", "dec", "ts", "abs", "n", "s", "i"],
    *["0", "1", "-1", "5", "1e999", "nan", "inf", "9" * 12, "9" * 400, "null", "true", "[" * 200],
    *["1-999999999", "µ", "²", "٣", "\u2028", "x" * 300, "x.npy", "~"],
]


def gibberish(rng):
    return "".join(rng.choices(WORDS, k=rng.choice([1, 1, 2, 3, 6, 12])))


def mutated(rng, data):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 5])):
        at = rng.randrange(len(data) // 2) * 2
        data[at : at + 2] = rng.choice([rng.choice(EDGES).to_bytes(2), rng.randbytes(2)])
    return bytes(data[: rng.choice([None] * 9 + [rng.randrange(len(data))])])


def any_name(rng, table):
    filters = '{"arr":{"s":1,"e":-2}}', '{"dbnd":{"rel":5}}', '{"dec":{"n":2}}', "[1:2:9]", "NAME$"
    suffix = rng.choice(filters)
    at = rng.randrange(len(suffix))
    spoilt = suffix[:at] + gibberish(rng) + suffix[at + rng.randrange(3) :]
    return f"{rng.choice(table).name}.{rng.choice([suffix, spoilt, spoilt, gibberish(rng)])}"


def any_request(rng, channel):
    command = rng.choice([1, 3, 4, 15, 19] * 8 + [2, 6, 8, 9, 10, 12, 18, 20, 21, 23])
    data_type, count = rng.randrange(39), rng.choice([0, 1, channel.count, rng.choice(EDGES)])
    payload = rng.randbytes(rng.choice([0, 8, 64, *[512] * 9])) if command in (4, 19) else b""
    payload = struct.pack(">12xH", rng.choice(EDGES)) if command == wire.EVENT_ADD else payload
    number = channel.own_id if command == wire.CLEAR else rng.randrange(200)
    request = message(command, data_type, count, channel.id, number, payload)
    return mutated(rng, request) if rng.random() < 0.05 else request


def fuzz_a_connection(rng, rig, table):
    with WireClient(rig.ca_port, rig.prefix, rng.randbytes(20)) as client:
        names = [rng.choice(table).name, *(any_name(rng, table) for _ in range(10))]
        channels = [channel for name in names if (channel := client.channel(name))]
        with contextlib.suppress(ConnectionError):
            for request in [any_request(rng, rng.choice(channels)) for _ in range(20)]:
                client.send(request)
                time.sleep(0.0002)  # a malformed request spoils those that are read with it
            with contextlib.suppress(OSError):
                client.socket.shutdown(socket.SHUT_WR)
            while client.socket.recv(2**20):
                pass


def fuzz_searches(rng, rig, table):
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        for _ in range(5):
            good = wire.search(rig.prefix + any_name(rng, table))
            datagram = rng.choice([good, mutated(rng, good), rng.randbytes(rng.randrange(99))])
            sender.sendto(datagram, ("127.0.0.1", rig.ca_port))


def fuzz_a_text(rng, client, channels):
    channel, text = rng.choice(channels), gibberish(rng).encode()
    if channel.type == wire.CHAR:
        status = client.write(channel, list(text[:1000] + rng.choice([b"", b"\0", b"\xff"])))
    else:
        status = client.write(channel, [text[:40]] * channel.count, wire.STRING)
    assert status in (wire.NORMAL, wire.PUTFAIL)


@pytest.mark.parametrize("rounds", [40, pytest.param(500, marks=pytest.mark.exhaustive)])
async def test_seeded_fuzzing_disturbs_no_other_client_and_no_other_plane(rig, rounds):
    """It reads anything, and writes to X, whose loop is the only one that it may change."""
    await rig.start_closed(f"matrix_dir={rig.config.parent}")
    rng, every = random.Random(rounds), served(load_config(rig.config, rig.overrides))
    # A command may take long, and has nothing to parse.
    table = [s for s in every if not s.pv.write or (s.scope.name == "x" and not s.pv.is_command)]
    texts = [s for s in table if s.pv.write]
    texts += [s for s in texts if s.pv.kind in (Kind.TEXT, Kind.STRING)] * 3
    gains = await rig.get("Y:GAINS_RBV")
    with WireClient(rig.ca_port, rig.prefix) as bystander:
        channels = [bystander.channel(spec.name) for spec in texts]
        bystander.subscribe(bystander.channel("HEARTBEAT"), wire.LONG)
        for _ in range(rounds):
            fuzz_a_connection(rng, rig, table)
            fuzz_searches(rng, rig, table)
            for _ in range(3):
                fuzz_a_text(rng, bystander, channels)
        beats = [values_of(u)[0] for u in [*bystander.updates, bystander.expect(wire.EVENT_ADD)]]
        assert beats == list(range(beats[0], beats[-1] + 1))
    assert (await rig.get("Y:STATE"), await rig.get("Y:GAINS_RBV")) == ("Closed", gains)
    await rig.await_value("CA_CLNT_CNT", 1)
    assert "internal error" not in rig.logs() and rig.stop(rig.ioc) == 0


async def test_monitors_that_cannot_be_met_fail_alone(rig):
    await rig.start_ioc(command=("monitor",))
    with WireClient(rig.ca_port, rig.prefix) as client:
        assert client.subscribe(client.channel("UPTIME"), wire.DOUBLE).first == wire.NORMAL
        assert client.subscribe(client.channel("UPTIME"), wire.ENUM).first == wire.GETFAIL
        clock = client.subscribe(client.channel('TOD.{"dbnd":{"abs":1}}'), wire.STRING)
        while client.expect(wire.EVENT_ADD).second != clock.second:
            pass
        assert client.read(client.channel("FREQ"), count=2**32 - 1).command == wire.ERROR


@pytest.mark.long
async def test_requests_without_end_cost_only_their_connection(rig):
    def dropped(client, *requests):
        with pytest.raises(ConnectionError):
            client.send(*requests)
            while True:
                client.receive()

    await rig.start_ioc(command=("monitor",))
    with WireClient(rig.ca_port, rig.prefix) as client:
        with WireClient(rig.ca_port) as other:
            endless = struct.pack(">4H4I", wire.WRITE, 0xFFFF, 6, 0, 0, 0, 2**32 - 8, 1)
            dropped(other, endless, bytes(2**21))
        with WireClient(rig.ca_port) as other:
            name = f"{rig.prefix}TOD\0".encode()
            dropped(other, *(message(wire.CREATE, 0, 0, n, 13, name) for n in range(10_001)))
        with WireClient(rig.ca_port, rig.prefix) as other:
            channel, mask = other.channel("RECORD_CNT"), struct.pack(">12xH", 1)
            dropped(other, *(message(1, wire.LONG, 1, channel.id, n, mask) for n in range(10_001)))
        assert client.get("PROCESS_ID") == [rig.ioc.pid]


@pytest.mark.long
async def test_one_host_cannot_use_up_the_iocs_files(rig):
    await rig.start_emulator()
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    limited = f"import resource; resource.setrlimit(resource.RLIMIT_NOFILE, (700, {hard}))"
    run = f"{limited}; from ioc.__main__ import main; main()"
    rig.ioc = await rig.await_log(
        rig.spawn(sys.executable, "-c", run, "run", *rig.arguments()), "serving"
    )
    with contextlib.ExitStack() as greedy:
        for _ in range(750):
            address = "127.0.0.1", rig.ca_port
            greedy.enter_context(socket.create_connection(address, 60, ("127.0.0.2", 0)))
        await until(lambda: "turned away a client at 127.0.0.2" in rig.logs())
        await rig.await_value("Y:STATE", "Open")
        assert await rig.load()
