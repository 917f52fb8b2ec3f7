"""The IPbus responder, against CERN's own client and against nonsense."""

import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from firmware import RUNTIME, gcc
from ipbus_peers import Target
from rings import BPMS, CORRECTORS

from fofb_service.dsp import LocalDsp
from fofb_service.dsp.native import LAYOUT as L
from fofb_service.dsp.responder import Responder

BASE = 0x4000
# uHAL has a process of its own, as it holds the interpreter while it waits for our thread.
UHAL = """
import sys, uhal
uhal.disableLogging()
port, magic_at, bank_at = map(int, sys.argv[1:4])
card = uhal.getDevice("card", f"ipbusudp-2.0://127.0.0.1:{port}", f"file://{sys.argv[4]}")
card.setTimeoutPeriod(60_000)
client = card.getClient()
client.writeBlock(bank_at, list(range(1000, 1700)))
client.write(bank_at + 1, 7)
magic, back = client.read(magic_at), client.readBlock(bank_at, 700)
client.dispatch()
print(magic.value(), *back.value())
try:
    client.write(magic_at, 0)
    client.dispatch()
except Exception as error:
    print(error, file=sys.stderr)
"""


@pytest.fixture
def dsp():
    return LocalDsp(dict.fromkeys("xy", (BPMS, CORRECTORS)), 1e4)


def ask(responder, *words, order=">"):
    reply = responder.answer(struct.pack(f"{order}{len(words)}I", *words))
    return list(struct.unpack(f"{order}{len(reply) // 4}I", reply))


def test_uhal_reads_and_writes(dsp, tmp_path):
    (tmp_path / "map.xml").write_text('<node id="top"><node id="magic" address="0"/></node>')
    start, expected = dsp.port("y").areas.banks[0].start, [1000, 7, *range(1002, 1700)]
    with Target(dsp.window, BASE) as target:
        arguments = map(str, (target.port, BASE, BASE + start, tmp_path / "map.xml"))
        result = subprocess.run(
            [sys.executable, "-c", UHAL, *arguments], capture_output=True, text=True, check=True
        )
    assert list(map(int, result.stdout.split())) == [L.MAGIC, *expected]
    assert dsp.window[start : start + 700].tolist() == expected
    assert "bus error on write" in result.stderr and dsp.window[0] == L.MAGIC


def test_a_host_may_write_its_own_areas_and_no_other_word(dsp):
    responder, allowed = Responder(dsp.window, BASE), set()
    for areas in (dsp.port(plane).areas for plane in "xy"):
        for area in (
            areas.command,
            areas.setpoints,
            areas.excitation,
            *areas.banks,
            *areas.references,
        ):
            allowed.update(range(area.start, area.start + area.length))
    before, addresses = dsp.window.copy(), range(-2, len(dsp.window) + 2)
    codes = [ask(responder, 0x200000F0, 0x2000011F, BASE + at, 0xABCD)[1] & 15 for at in addresses]
    assert codes == [0 if at in allowed else 5 for at in addresses]
    assert set(np.flatnonzero(dsp.window != before)) == allowed


@pytest.mark.parametrize("order", "<>")
def test_an_id_acts_once_and_its_reply_can_be_had_again(dsp, order):
    responder, at = Responder(dsp.window), dsp.port("y").areas.setpoints.start
    first = 0x200001F0, 0x2005011F, at, 11, 0x2006010F, at
    assert ask(responder, 0x200002F0, *first[1:], order=order) == [] and dsp.window[at] == 0
    reply = [0x200001F0, 0x20050110, 0x20060100, 11]
    assert ask(responder, *first, order=order) == reply
    assert ask(responder, 0x200002F0, 0x2007011F, at, 22, order=order) == [0x200002F0, 0x20070110]
    assert ask(responder, *first, order=order) == []
    assert responder.answer(struct.pack(">I", 0x200001F2)) == struct.pack(f"{order}4I", *reply)
    assert dsp.window[at] == 22
    assert ask(responder, 0x200000F1, *[0] * 15)[:4] == [0x200000F1, 1472, 4, 0x200003F0]


def test_the_last_four_replies_are_kept_where_the_ids_wrap(dsp):
    responder, ids = Responder(dsp.window), [*range(1, 65536), 1, 2, 3, 4]
    for sent, packet_id in enumerate(ids, 1):
        ask(responder, 0x200000F0 | packet_id << 8)
        if sent > 65530:
            again = [ask(responder, 0x200000F2 | each << 8) for each in ids[sent - 5 : sent]]
            assert again == [[], *([0x200000F0 | each << 8] for each in ids[sent - 4 : sent])]


@pytest.mark.parametrize(
    ("transaction", "answer"),
    [
        ([0x1001010F, 0], 0x20010001),  # another version
        ([0x20010100, 0], 0x20010001),  # not a request
        ([0x2001014F, 0, 1, 2], 0x20010041),  # a read-modify-write, which is not served
        ([0x2001010F], 0x20010001),  # no address
        ([0x2001091F, 32, 1], 0x20010011),  # too little data
        ([0x2001020F, 0xFFFFFFFF], 0x20010004),  # round the end of the addresses
    ],
)
def test_a_bad_transaction_is_answered_with_an_error(dsp, transaction, answer):
    before = dsp.window.copy()
    assert ask(Responder(dsp.window), 0x200000F0, *transaction) == [0x200000F0, answer]
    assert np.array_equal(dsp.window, before)


def test_fuzzed_under_the_sanitizers(tmp_path):
    flags = "-std=c99", "-O1", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"
    fuzzer = Path(__file__).with_name("fuzz_responder.c")
    gcc(*flags, f"-I{RUNTIME}", fuzzer, RUNTIME / "fofb_ipbus.c", "-o", tmp_path / "fuzz")
    dsp = LocalDsp({"x": (3, 2), "y": (BPMS, CORRECTORS)}, 1e4)
    dsp.window.tofile(tmp_path / "window")
    writable = np.zeros(len(dsp.window), np.uint32)
    for areas in (dsp.port(plane).areas for plane in "xy"):
        for area in (
            areas.command,
            areas.setpoints,
            areas.excitation,
            *areas.banks,
            *areas.references,
        ):
            writable[area.start : area.start + area.length] = 1
    with (tmp_path / "window").open("ab") as file:
        writable.tofile(file)
    command = [tmp_path / "fuzz", tmp_path / "window", str(len(writable)), "200000"]
    silent, errors, written = map(int, subprocess.check_output(command).split())
    assert min(silent, errors, written) > 5000
