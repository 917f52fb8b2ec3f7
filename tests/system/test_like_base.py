"""The same requests go to our IOC and to a soft IOC from EPICS Base that has the same records."""

import ctypes
import itertools
import math
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest
import wire_client as wire
from network import CA_PORTS, free_ports
from p4p.client import raw
from p4p.client.thread import Context, RemoteError
from rig import Rig
from rings import ROOT, write_small_config
from wire_client import WireClient, metadata_of, values_of

from fofb_service.config import load_config
from ioc.channel_access import dbr
from ioc.fields import record_fields
from ioc.site_files import served
from ioc.table import Kind

SOFT_IOC = ROOT / "tests" / "support" / "soft_ioc.py"
PVA_PORTS = free_ports(4)
SUFFIXES = [
    *[".", ".VAL", ".VAL$", ".$", ".VAL$[0:3]", ".NAME", ".NAME$", ".DESC$", ".RTYP", ".NOPE"],
    *[".[2]", ".[1:]", ".[:3]", ".[1:2:6]", ".[-3:-1]", ".[5:2]", ".[99999:]", ".[0:0:3]"],
    *[".[-99999:-99999]", ".[0:-1:3]", ".[]", ".[a]", ".[1:2:3:4]", ".[1", ".{", ".{}"],
    *['.{"arr":{"s":1,"i":2}}', ".{arr:{e:2}}", ".{'arr':{'s':-2}}", '.{"arr":{"x":1}}'],
    *['.{"dbnd":{"abs":1}}', '.{"dbnd":{"rel":1}}', '.{"dbnd":{"m":"abs","d":1}}', '.{"dbnd":{}}'],
    *['.{"dbnd":{"m":"x"}}', '.{"dbnd":{"abs":"x"}}', '.{"dec":{"n":2}}', '.{"dec":{"n":0}}'],
    *['.{"ts":{}}', '.[1:]{"ts":{}}', '.{"sync":{"m":"while","s":"x"}}', '.{"nope":{}}'],
]


@pytest.fixture(scope="module")
async def pair(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pair")
    limits = "planes.y.ibm_warning_um=40", "planes.y.ibm_alarm_um=70.5"
    slow = "monitor.resolution_hz=50", "monitor.update_s=1", "monitor.average_s=1"
    rig = Rig(folder / "rig", write_small_config(folder), [*limits, *slow], CA_PORTS[2])
    rig.overrides.append(f"prefix={(prefix := 'A-PREFIX-AS-LONG-AS-A-PREFIX-CAN-BE:')}")
    rig.prefix, (base_port,) = prefix, free_ports(1)
    table = {s.name: s for s in served(load_config(rig.config, rig.overrides))}
    with (folder / "base.db").open("w") as file:
        for name, spec in table.items():
            fields = record_fields(spec) | {"SCAN": "Passive"}
            body = " ".join(f'field({field}, "{value}")' for field, value in fields.items())
            file.write(f'record({spec.record_type}, "{prefix}{name}") {{ {body} }}\n')

    def pva(server, search):
        ports = {"SERVER_PORT": str(server), "BROADCAST_PORT": str(search)}
        return {f"EPICS_{side}_{key}": ports[key] for side in ("PVA", "PVAS") for key in ports}

    try:
        ports = pva(*PVA_PORTS[2:]) | {"EPICS_CA_SERVER_PORT": str(base_port)}
        base = rig.spawn(sys.executable, SOFT_IOC, folder / "base.db", **ports)
        await rig.start(command=("run", "--pva"), **pva(*PVA_PORTS[:2]))
        await rig.load()
        await rig.await_average("Y", 0.5)
        await rig.await_log(base, "IOC Running")
        yield SimpleNamespace(rig=rig, table=table, base_port=base_port)
        assert rig.ioc.poll() is None
    finally:
        rig.close()
    assert "Traceback" not in rig.logs()


@pytest.fixture
def ours(pair):
    with WireClient(pair.rig.ca_port, pair.rig.prefix) as client:
        yield client


@pytest.fixture
def base(pair):
    with WireClient(pair.base_port, pair.rig.prefix) as client:
        yield client


def one_of_each_kind(table):
    kinds = {
        (s.pv.kind, s.record_type, bool(s.pv.write), any(s.alarm_limits)): name
        for name, s in reversed(table.items())
    }
    return list(dict.fromkeys([*kinds.values(), "UPTIME", "TOD", "HOSTNAME", "MEM_USED"]))


def gist(reply):
    """Without the time and the alarm, which are each IOC's own."""
    if reply.command == wire.ERROR:
        return "error", reply.second
    if reply.command != wire.READ and reply.first != wire.NORMAL:
        return "failed", reply.first
    own = "status", "severity", "stamp"
    metadata = {k: repr(v) for k, v in metadata_of(reply).items() if k not in own}
    return reply.type, reply.count, metadata, values_of(reply)


def compare(ours, base, name, ask):
    """`ask(client)`, of both, once Base has been given the value that ours has meanwhile."""
    here, there = ours.channel(name), base.channel(name)
    for _ in range(20):
        before = ours.read(here, here.type + 14)
        answer = ask(ours)
        if ours.read(here, here.type + 14).payload == before.payload:
            assert base.write(there, values_of(before)) == wire.NORMAL
            assert answer == ask(base), name
            return
    pytest.fail(f"{name} never stands still")


def sweep_types(ours, base, name, types=wire.TYPES):
    channels = {client: client.channel(name) for client in (ours, base)}
    assert channels[ours][1:3] == channels[base][1:3]
    length = channels[ours].count
    for data_type in types:

        def ask(client, data_type=data_type):
            channel = channels[client]
            counts = {1} if data_type >= 35 else {0, 1, 2, length, length + 3}
            gets = [(data_type, count, wire.READ_NOTIFY) for count in counts]
            replies = client.read_all(channel, [*gets, (data_type, 1, wire.READ)])
            updates = client.first_updates(channel, data_type, counts)
            return list(map(gist, replies + updates))

        compare(ours, base, name, ask)


def test_gets_and_monitors_of_each_kind(pair, ours, base):
    """Each in the plain types, and in a share of the others."""
    for index, name in enumerate(one_of_each_kind(pair.table)):
        sweep_types(ours, base, name, [*range(7), *range(7 + index % 6, 39, 6)])


@pytest.mark.exhaustive
@pytest.mark.timeout(1500)  # it takes minutes, and more on a busy host
def test_gets_and_monitors_of_every_pv_in_every_type_and_count(pair, ours, base):
    for name, spec in pair.table.items():
        if spec.scope.name != "x":
            sweep_types(ours, base, name)


def test_every_type_with_an_alarm_has_the_records(pair, ours):
    for name, severity in [("Y:MU", 0), ("X:PEAK", 3)]:
        channel = ours.channel(name)
        assert {metadata_of(ours.read(channel, t))["severity"] for t in range(7, 35)} == {severity}


@pytest.mark.long
def test_fields_and_filters_of_each_kind(pair, ours, base):
    for name, suffix in itertools.product(one_of_each_kind(pair.table), SUFFIXES):
        if "$" in suffix[:5] and pair.table[name].pv.kind is Kind.TEXT:
            continue  # Base has no `$` on a waveform of characters. We allow it.

        def ask(client, full_name=name + suffix):
            if not (channel := client.channel(full_name)):
                return full_name, "not served"
            data_type = channel.type + 14
            update = client.subscribe(channel, data_type)
            other = client.channel(full_name)
            client.subscribe(other, data_type)
            client.send(wire.message(wire.CLEAR, first=other.id, second=other.own_id))
            client.cancel(channel, update)
            return full_name, other[1:3], gist(update), gist(client.read(channel, data_type))

        compare(ours, base, name, ask)


def test_the_archiver_gets_the_whole_of_a_long_name(pair, ours):
    name = max(pair.table, key=len)
    channel = ours.channel(f"{name}.NAME$")
    for count in (0, channel.count):
        reply = ours.read(channel, count=count)
        assert reply.count == (count or len(pair.rig.prefix + name) + 1) <= len(reply.payload)
        assert bytes(values_of(reply)).rstrip(b"\0").decode() == pair.rig.prefix + name


def test_strings_have_the_precision(ours, base):
    for value in [0, 0.5, 2 / 3, 0.0625, 0.0004, 0.9996, 12345.6785, 1e7, 123456789.25]:
        for client in (ours, base):
            assert client.write(client.channel("X:MU"), [value]) == wire.NORMAL
        assert ours.get("X:MU", wire.STRING) == base.get("X:MU", wire.STRING)
    assert ours.get("Y:BW", wire.STRING) == [b"150.00"]


@pytest.mark.parametrize("precision", [0, 2, 3, 5, 9])
@pytest.mark.parametrize(
    ("native", "c_type", "function"),
    [
        (dbr.Plain.FLOAT, ctypes.c_float, wire.LIBCOM.cvtFloatToString),
        (dbr.Plain.DOUBLE, ctypes.c_double, wire.LIBCOM.cvtDoubleToString),
    ],
    ids=["float", "double"],
)
def test_any_number_has_the_string_that_base_gives_it(native, c_type, function, precision):
    """About one float in a thousand is so near a half that its own precision decides."""
    rng, text = np.random.default_rng(0), ctypes.create_string_buffer(40)
    numbers = rng.choice([-1, 1], 10_000) * 10 ** rng.uniform(-4, [4, 20] * 5000)
    numbers = np.r_[numbers, 0, 1e7, 1e8, 1e16, math.inf, math.nan]
    properties, sample = dbr.Properties(native, precision=precision), dbr.Sample(numbers, 0, 0, 0)
    strings = np.frombuffer(dbr.encode(properties, sample, wire.STRING), "S40")
    for number, string in zip(numbers, strings, strict=True):
        function(c_type(number), text, precision)
        assert string == text.value


def test_masks_and_filters_choose_the_same_updates(ours, base):
    filters = ['{"dbnd":{"abs":1.5}}', '{"dbnd":{"rel":50}}', '{"dec":{"n":3}}', "[0]"]
    requests = [("", mask) for mask in range(1, 16)] + [(f".{text}", 1) for text in filters]
    seen = []
    for client in (ours, base):
        target = client.channel("X:MU")
        assert client.write(target, [10]) == wire.NORMAL
        first = [
            client.subscribe(client.channel("X:MU" + suffix), wire.DOUBLE, 1, mask)
            for suffix, mask in [*requests, ("", 1)]
        ]
        for value in [11, 12, 12.5, 19, 20, 9, 8, 8.25, 1]:
            assert client.write(target, [value]) == wire.NORMAL
            while (first[-1].second, [value]) not in [
                (u.second, values_of(u)) for u in client.updates
            ]:
                client.updates.append(client.expect(wire.EVENT_ADD))
        seen.append(
            {
                request: [values_of(u)[0] for u in [one, *client.updates] if u.second == one.second]
                for request, one in zip(requests, first, strict=False)
            }
        )
    assert seen[0] == seen[1]
    assert seen[0][f".{filters[0]}", 1] == [10, 12, 19, 9, 1]


def test_a_client_that_turns_updates_off_gets_the_latest_afterwards(ours, base):
    for client in (ours, base):
        channel = client.channel("X:MU")
        client.subscribe(channel, wire.DOUBLE)
        client.send(wire.message(wire.EVENTS_OFF))
        for value in (3, 4, 5):
            client.write(channel, [value])
        assert not client.updates
        client.send(wire.message(wire.EVENTS_ON))
        assert values_of(client.expect(wire.EVENT_ADD)) == [5]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("X:MU", ([3], [7])),
        ("X:BPM", ([2], [5])),
        ("X:COMPENSATOR", ([1], [0])),
        ("X:REF", (range(8), range(8, 0, -1))),
        ("X:BPM:ENABLE", ([0, *[1] * 7], [1] * 8)),
        ("X:COR:OFF", (b"3\0", b"5\0")),
    ],
)
def test_puts_in_every_type(ours, base, name, values):
    """Base takes only the plain types. We also take the rest, and ignore their metadata."""
    here, there = ours.channel(name), base.channel(name)
    for data_type, written in zip(range(35), itertools.cycle(map(list, values))):
        if here.type == wire.CHAR and data_type % 7 == wire.STRING:
            continue  # Base takes each string for one character's code, and we for the text
        if data_type == 28:  # CTRL_STRING, which caproto misreads
            assert ours.write(here, written, data_type) == wire.PUTFAIL
            continue
        assert ours.write(here, written, data_type) == wire.NORMAL, data_type
        assert base.write(there, written, data_type % 7) == wire.NORMAL, data_type
        expected = values_of(base.read(there, count=there.count))
        assert values_of(ours.read(here)) == expected and expected[: len(written)] == written


def test_a_refused_put_completes_as_in_base(ours, base):
    for name, value, status in [
        ("X:MU", "many", wire.PUTFAIL),
        ("X:COMPENSATOR", "other", wire.PUTFAIL),
        ("X:MU.NAME", "mine", wire.NOWTACCESS),
    ]:
        for client in (base, ours):
            channel = client.channel(name)
            assert client.write(channel, [value], wire.STRING) == status
            request = wire.STRING, 1, channel.id, 0, wire.packed(wire.STRING, [value])
            client.send(wire.message(wire.WRITE, *request))
            assert client.expect(wire.ERROR).second == status


@pytest.mark.long
def test_what_base_would_clamp_round_or_pad_is_refused(pair, ours):
    """Every kind, in every type: the put completes, and the value stays."""
    for name in one_of_each_kind(pair.table):
        spec, channel = pair.table[name], ours.channel(name)
        before = values_of(ours.read(channel))
        for data_type in (*range(28), *range(29, 35)):
            wrong = [[], [1] * (channel.count + 1)]
            if data_type % 7 in (wire.FLOAT, wire.DOUBLE) and data_type < 35:
                wrong += [[number] * channel.count for number in (math.nan, math.inf, -1e30)]
            if channel.type in (wire.CHAR, wire.STRING) and data_type % 7 == wire.CHAR:
                wrong = wrong[1:] if channel.type == wire.CHAR else []  # those would be text
            for values in wrong if spec.pv.write or data_type < 7 else []:
                status = ours.write(channel, values, data_type)
                assert status == (wire.PUTFAIL if spec.pv.write else wire.NOWTACCESS), name
        assert not spec.pv.write or values_of(ours.read(channel)) == before
    assert ours.write(ours.channel("X:BPM"), [1.5], wire.DOUBLE) == wire.PUTFAIL
    assert ours.write(ours.channel("X:BPM:OFF"), [ord("5")], wire.LONG) == wire.PUTFAIL


@pytest.fixture(scope="module")
def pva(pair):
    """A pvAccess client of ours, and one of Base."""

    def client(search_port):
        where = {"EPICS_PVA_ADDR_LIST": "127.0.0.1", "EPICS_PVA_AUTO_ADDR_LIST": "NO"}
        where["EPICS_PVA_BROADCAST_PORT"] = str(search_port)
        return Context("pva", conf=where, useenv=False, nt=False)

    with client(PVA_PORTS[1]) as ours, client(PVA_PORTS[3]) as base:
        yield ours, base


def test_pvaccess_describes_every_pv_as_base_does(pair, pva):
    names = [pair.rig.prefix + name for name in pair.table]
    answers = (client.get(names, timeout=60) for client in pva)
    for spec, ours, base in zip(pair.table.values(), *answers, strict=True):
        if spec.pv.kind is Kind.TEXT:  # a string here, which has no limit in pvAccess
            assert isinstance(ours["value"], str)
            continue
        assert ours.getID() == base.getID(), spec.name
        if spec.pv.choices:
            assert ours["value.choices"] == base["value.choices"]
            continue
        assert ours.type()["value"] == base.type()["value"], spec.name
        if spec.pv.kind is Kind.STRING:
            continue
        fields = [f"display.{each}" for each in ("units", "description", "limitLow", "limitHigh")]
        fields += ["display.precision", "control.limitLow", "control.limitHigh"]
        for side, level in itertools.product(("low", "high"), ("Warning", "Alarm")):
            fields.append(f"valueAlarm.{side}{level}Limit")
        np.testing.assert_equal(*({f: v[f] for f in fields} for v in (ours, base)), spec.name)


PV_REQUESTS = [
    *["", "field()", "field(value)", "field(alarm,timeStamp)", "field(value.index)"],
    *["field(nope)", "field(display.units)", "record[process=true]field(value)"],
    *["record[queueSize=0]", "record[queueSize=x]", "record[pipeline=true,queueSize=2]"],
]


@pytest.mark.long
def test_pvaccess_requests_of_each_kind(pair, pva, ours):
    for name, request in itertools.product(one_of_each_kind(pair.table), PV_REQUESTS):
        full_name = pair.rig.prefix + name
        got = pva[0].get(full_name, request, timeout=60, throw=False)
        # The threaded client can lose a first update that comes quickly.
        monitor = raw.Context.monitor(pva[0], full_name, (woken := threading.Event()).set, request)
        assert woken.wait(60)
        update = monitor.pop()
        monitor.close()
        assert update is not None
        whole = pva[0].get(full_name, timeout=60)
        asked = request.partition("field(")[2].rstrip(")").split(",")[0].partition(".")[0]
        present = not asked or asked in whole
        for answer in (got, update):
            assert isinstance(answer, RemoteError) != present, (name, request, answer)
        assert isinstance(pva[0].rpc(full_name, whole, timeout=60, throw=False), RemoteError)


def test_pvaccess_puts_of_each_kind(pair, pva):
    def put(client, name, fields):
        return client.put(pair.rig.prefix + name, fields, timeout=60, wait=True, throw=False)

    good = {"X:MU": 2.5, "X:BPM": 3, "X:REF": np.arange(8.0), "X:BPM:ENABLE": np.ones(8, "i4")}
    for name, value in [*good.items(), ("X:COMPENSATOR", {"index": 1})]:
        assert [put(client, name, {"value": value}) for client in pva] == [None, None]
        answers = (client.get(pair.rig.prefix + name, timeout=60).todict() for client in pva)
        np.testing.assert_equal(*(answer["value"] for answer in answers))
    for name in one_of_each_kind(pair.table):
        spec = pair.table[name]
        wrong = [{"alarm.severity": 1}, {"timeStamp.nanoseconds": 1}]
        if spec.pv.choices:
            wrong += [{"value.index": -1}, {"value.index": 99}, {"value.choices": ["a"]}]
        elif spec.pv.kind in (Kind.TEXT, Kind.STRING):
            wrong += [{"value": "x" * 2000}, {"value": b"\xff\xfe"}]
        elif spec.length:
            wrong += [{"value": np.ones(count, "i4")} for count in (0, spec.length + 1)]
        else:
            wrong += [{"value": -(2**31) if spec.pv.kind is Kind.LONG else math.nan}]
        for fields in wrong:
            assert isinstance(put(pva[0], name, fields), RemoteError), (name, fields)
