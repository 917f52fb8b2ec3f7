"""The links to the window. What they share is tested on each."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np
import pytest
from archiver import wait_for
from firmware import released_library
from ipbus_peers import BadNetwork, Target, writes_to
from rings import BPMS, CORRECTORS, bank_for, designed

from fofb_service.config import load_config
from fofb_service.dsp import LocalDsp, LoopState, PlanePort, UndecidedError
from fofb_service.dsp.link import LinkError, MappedLink, MemoryLink, Read, Write, ipbus
from fofb_service.dsp.native import LAYOUT as L
from fofb_service.dsp.native import LIBRARY
from fofb_service.dsp.poller import Poller
from fofb_service.dsp.responder import Responder
from fofb_service.errors import FofbError

SHAPE, DIAMOND = (BPMS, CORRECTORS), (173, 172)


@pytest.fixture(autouse=True)
def _short_listening(monkeypatch):
    monkeypatch.setattr(ipbus, "LISTEN_S", 0.05)


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def bank(small_config):
    return bank_for(*designed(small_config))


@pytest.fixture(params=["mapping", "ipbus", "lossy ipbus"])
def connect(request, tmp_path, stack):
    """Makes a runtime, and a link of each kind to its window."""

    def connect(shapes, library=LIBRARY):
        def allocate(words):
            return np.memmap(tmp_path / "window", np.uint32, "w+", shape=words)

        dsp = LocalDsp(shapes, 1e4, allocate, library)
        if request.param == "mapping":
            return dsp, stack.enter_context(closing(MappedLink(tmp_path / "window")))
        end = stack.enter_context(Target(dsp.window, base=1000))
        if request.param == "lossy ipbus":
            end = stack.enter_context(BadNetwork(end.port, loss=0.05, repeats=0.2))
        return dsp, taken_up(end.link(base=1000))

    return connect


def taken_up(link):
    """As a poller does, it tries until the target has been heard."""

    def works():
        try:
            return len(link.transfer(Read(0, 1)))
        except LinkError:
            return False

    wait_for(works)
    return link


def runner(dsp, samples=64):
    return lambda: [dsp.run(p, np.zeros((samples, s[0]), np.int32)) for p, s in dsp.shapes.items()]


def test_accesses_of_any_length_are_made_in_order(connect):
    dsp, link = connect({"y": DIAMOND})
    start, rng = dsp.port("y").areas.banks[0].start, np.random.default_rng(0)
    model, accesses, expected = np.zeros(3000, np.uint32), [], []
    for length in [0, 1, 254, 255, 256, 364, 365, 366, 367, 1500, *rng.integers(1, 4, 300)]:
        to, at = rng.integers(1500, size=2).tolist()
        model[to : to + length] = words = rng.integers(2**32, size=length, dtype=np.uint32)
        accesses += [Write(start + to, words), Read(start + at, int(length))]
        expected.append(model[at : at + length].tolist())
    assert [words.tolist() for words in link.transfer(*accesses)] == expected
    assert np.array_equal(dsp.window[start : start + 3000], model)
    assert link.transfer(accesses[2]) == []
    with pytest.raises(LinkError, match=r"too short|bus error in a read"):
        link.transfer(Read(len(dsp.window) - 1, 2))
    assert link.transfer(Read(0, 1))[0][0] == L.MAGIC and not link.contested


@pytest.mark.parametrize("release", [1, 2, 3, None])
def test_the_runtime_of_each_release_is_driven(connect, bank, release):
    dsp, link = connect({"y": SHAPE}, released_library(release) if release else LIBRARY)
    port, poller = PlanePort(link, "y", runner(dsp)), Poller(link, ["y"])
    assert poller.poll()["y"].fault
    port.load(bank)
    port.command("close")
    poll = poller.poll()["y"]
    assert (poll.fault, poll.status.state) == (None, LoopState.CLOSED)
    assert poll.bank.gains.id == bank.gains.id
    assert bool(poll.status.features & L.FEATURE_INHIBIT) == (release not in (1, 2))
    port.command("open")
    assert poller.poll()["y"].status.state is LoopState.OPEN


def test_an_idle_poll_of_both_planes_is_one_packet_and_keeps_the_means_fresh(stack):
    dsp = LocalDsp(dict.fromkeys("xy", DIAMOND), 1e4)
    target = stack.enter_context(Target(dsp.window))
    poller = Poller(taken_up(target.link()), ["x", "y"])
    for _ in range(2):
        runner(dsp)()
        poller.poll()
    dsp.port("y").areas.means.write(0, list(range(172)))
    target.requests.clear()
    polls = [poller.poll() for _ in range(10)]
    control = {request for request in target.requests if request[3] == 0xF0}  # less any repeats
    assert len(control) == 10
    assert polls[1]["y"].means_ua.tolist() == list(range(172)) and not polls[1]["x"].means_ua.any()


@pytest.mark.parametrize("value", [0, 1, 5000, 2**32 - 1])
def test_no_word_of_the_header_or_the_status_can_end_the_polling(bank, value):
    dsp = LocalDsp({"y": SHAPE}, 1e4)
    dsp.port("y").load(bank)
    poller, status = Poller(MemoryLink(dsp.window), ["y"]), dsp.port("y").areas.status
    for at in [*range(L.HEADER_WORDS), *range(status.start, status.start + status.length)]:
        sound, dsp.window[at] = dsp.window[at], value
        poller.poll(), poller.poll()
        dsp.window[at] = sound
        for _ in range(3):
            runner(dsp, 1)()
            poll = poller.poll()["y"]
        assert (poll.fault, poll.bank.gains.id) == (None, bank.gains.id)


def test_open_gets_through_during_a_load(stack, model_config):
    config, machine, design = designed(model_config)
    dsp, bank = LocalDsp({"y": machine.shape}, 1e4), bank_for(config, machine, design)
    dsp.port("y").load(bank)
    dsp.port("y").command("close")
    target, sampling = stack.enter_context(Target(dsp.window)), threading.Lock()
    network = stack.enter_context(BadNetwork(target.port))

    def pause():
        with sampling:
            runner(dsp)()

    port = PlanePort(taken_up(network.link()), "y", pause)
    command = port.areas.command.start
    network.cut_when = lambda _: threading.Event().wait(0.002) and None  # a slow network
    with ThreadPoolExecutor(1) as thread:
        loading = thread.submit(port.load, replace(bank, reference_nm=bank.reference_nm + 1))
        wait_for(lambda: any(len(request) > 1000 for request in target.requests))
        port.command("open")
        loading.result()
    opened, loaded = (
        list(map(writes_to(command + ticket), target.requests)).index(True)
        for ticket in (L.COMMAND_LOOP_TICKET, L.COMMAND_LOAD_TICKET)
    )
    assert opened < loaded / 2 and port.status().state is LoopState.OPEN


@pytest.mark.parametrize("when", ["before", "after"])
@pytest.mark.parametrize("dsp_runs", [False, True])
@pytest.mark.parametrize("kind", ["LOOP", "LOAD"])
def test_a_request_in_doubt_is_said_to_be_and_is_settled(
    stack, monkeypatch, bank, when, dsp_runs, kind
):
    dsp = LocalDsp({"y": SHAPE}, 1e4)
    dsp.port("y").load(bank)
    network = stack.enter_context(BadNetwork(stack.enter_context(Target(dsp.window)).port))
    poller = Poller(taken_up(network.link()), ["y"])
    port = poller.poll()["y"].port
    is_ticket = writes_to(port.areas.command.start + getattr(L, f"COMMAND_{kind}_TICKET"))

    def cut_when(datagram):
        if is_ticket(datagram):
            monkeypatch.setattr(ipbus, "GIVE_UP_S", 0.1)
            return when
        return None

    network.cut_when, moved = cut_when, replace(bank, reference_nm=bank.reference_nm + 1)
    with pytest.raises(UndecidedError, match=r"link to .* is down.*undecided") as caught:
        port.command("close") if kind == "LOOP" else port.load(moved)
    wait_for(lambda: network.cut)
    runner(dsp, 100 * dsp_runs)()
    assert "offline" in poller.poll()["y"].fault and not caught.value.took_effect.done()

    network.cut, network.cut_when = False, lambda _: None
    wait_for(lambda: poller.poll() and caught.value.took_effect.done())
    runner(dsp, 100)()
    direct = dsp.port("y")
    status = direct.status()
    happened = status.state is LoopState.CLOSED or direct.read_bank(status).reference_nm.any()
    assert caught.value.took_effect.result() == happened == (when == "after" and dsp_runs)


def test_a_target_that_restarts_is_taken_up_again_and_is_no_rival(stack):
    dsp = LocalDsp({"y": SHAPE}, 1e4)
    target = stack.enter_context(Target(dsp.window))
    link = taken_up(target.link())
    for _ in range(5):
        link.transfer(Read(0, 1))
    target.responder = Responder(dsp.window)
    with pytest.raises(LinkError, match="the target restarted"):
        link.transfer(Read(0, 1))
    assert not taken_up(link).contested


@pytest.mark.long
def test_ids_wrap_round_past_zero(stack):
    target = stack.enter_context(Target(LocalDsp({"y": SHAPE}, 1e4).window))
    for packet_id in range(1, 0xFFFE):
        assert target.responder.answer(bytes([0x20, packet_id >> 8, packet_id & 0xFF, 0xF0]))
    link = taken_up(target.link())
    for _ in range(2):
        link.transfer(Read(0, 1))
    ids = dict.fromkeys(request[1:3].hex() for request in target.requests if request[3] == 0xF0)
    assert list(ids) == ["fffe", "ffff", "0001", "0002", "0003"] and not link.contested


@pytest.mark.parametrize(
    ("window", "shown"),
    [
        ("ipbus://card-1:6000", "ipbus://card-1:6000"),
        ("ipbus://127.0.0.1", "ipbus://127.0.0.1:50001"),
        ("ipbus://[::1]:7/", "ipbus://[::1]:7"),
        *(
            (text, None)
            for text in (
                "ipbus://",
                "ipbus://a:0",
                "ipbus://a:70000",
                "ipbus://a:b",
                "ipbus://a:1/x",
                "ipbus://me@a:1",
                "ipbusudp-2.0://a:1",
            )
        ),
    ],
)
def test_how_a_target_is_written(small_config, window, shown):
    if shown:
        assert str(load_config(small_config, [f"dsp.y.window={window}"]).dsp.y.window) == shown
    else:
        with pytest.raises(FofbError, match=r'dsp.y.window: must be a path, or "ipbus://HOST:PORT'):
            load_config(small_config, [f"dsp.y.window={window}"])


def test_planes_share_a_window_unless_they_have_their_own(small_config):
    def grouping(*keys):
        config = load_config(small_config, [f"dsp.{key}" for key in keys])
        return list(config.dsp.windows(config.planes).values())

    assert grouping() == grouping("x.window=a", "y.window=a") == [["x", "y"]]
    assert grouping("y.window=ipbus://b") == [["x"], ["y"]]
    with pytest.raises(FofbError, match="one window, but at different offsets"):
        grouping("window=a", "y.window=a", "y.window_offset=4")
