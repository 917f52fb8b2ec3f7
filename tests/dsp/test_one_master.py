"""One host at a time drives an IPbus target. The link's times are the shipped ones."""

import itertools
from contextlib import ExitStack, closing

import numpy as np
import pytest
from firmware import released_library
from ipbus_hosts import World

from fofb_service.dsp.native import LAYOUT as L

SETTLE_S = 6
"""A host that stands by takes a silent target within 4 s, and knocks within the next 2 s."""


@pytest.fixture
def make_world(monkeypatch):
    with ExitStack() as stack:
        yield lambda *args, **keys: stack.enter_context(closing(World(monkeypatch, *args, **keys)))


def with_hosts(world, count):
    """Start so many hosts in turn. The first of them drives."""
    for _ in range(count):
        world.start_host()
        world.sleep(0.7)
    return world.hosts


def is_write(world, datagram):
    return b"\x02\x1f" + world.place.to_bytes(4) in datagram


def stop_at(host, seconds, is_wanted):
    """Stop the host once, just before it sends the next datagram that `is_wanted`."""

    def stop_when(datagram):
        if not is_wanted(datagram):
            return 0
        host.stop_when, host.stopped_before = lambda _: 0, datagram
        return seconds

    host.stop_when = stop_when


def sole_driver(world, settle_s=SETTLE_S):
    """Return the one host that drives once things settle, having judged all that the target saw."""
    world.loss = world.repeats = 0
    world.sleep(settle_s)
    start_s = world.now
    world.sleep(1)
    alive = [host for host in world.hosts if host.stopped_until < world.now]
    (driver,) = (host for host in alive if host.since(start_s) == {"drives"})
    assert all(host.since(start_s) == {"WindowTakenError"} for host in alive if host is not driver)
    assert driver.link.contested == (len(alive) > 1)

    acted = [(host, serial) for _, host, serial in world.writes]
    assert len(set(acted)) == len(acted)
    assert all(set(host.confirmed) <= set(acted) for host in world.hosts)
    # The writer changes only after a silence, and never to a write left over from an earlier turn.
    packets = np.array(world.packets)
    for (then, old, _), (now, new, serial) in itertools.pairwise(world.writes):
        if new != old:
            assert np.diff(packets[(packets >= then) & (packets <= now)]).max() >= 0.25
            began, last_outcome = world.hosts[new - 1].outcomes[serial - 1]
            assert began > then or last_outcome != "drives"
    return driver


@pytest.mark.parametrize("release", [1, 2, 3])
def test_a_second_host_stands_by_and_takes_over_from_one_that_ends(make_world, release):
    world = make_world(library=released_library(release))
    first, second = with_hosts(world, 2)
    assert sole_driver(world, 2) is first and first.since(0) == {"drives"}
    first.stopped_until = 1e6
    assert sole_driver(world, 4) is second


@pytest.mark.parametrize("hosts", [2, 3])
@pytest.mark.parametrize(
    ("first_s", "others_s", "stays"),
    [
        (1, 0, True),
        (2.5, 0, True),
        (5, 0, False),
        (3, 3, True),
        (9, 9, True),
        (9, 7, True),
        (4, 9, True),
        (9, 4, False),
    ],
)
def test_a_cut_leaves_one_driver(make_world, hosts, first_s, others_s, stays):
    world = make_world()
    first, *others = with_hosts(world, hosts)
    first.cut_until = world.now + first_s
    for host in others:
        host.cut_until = world.now + others_s
    world.sleep(max(first_s, others_s))
    assert (sole_driver(world, 3) is first) == stays


@pytest.mark.parametrize("seconds", [0.5, 2.5, 3.6, 3.7, 5])
@pytest.mark.parametrize("before", ["a write", "a read", "an odd poll", "an even poll"])
def test_a_stop_leaves_one_driver(make_world, seconds, before):
    world = make_world()
    first, second = with_hosts(world, 2)
    if "poll" in before:
        while len(first.outcomes) % 2 != (before == "an odd poll"):  # those write
            world.sleep(0.01)
        first.stopped_until = world.now + seconds
    else:
        stop_at(first, seconds, lambda datagram: is_write(world, datagram) == (before == "a write"))
    world.sleep(seconds)
    driver = sole_driver(world, 3)
    assert 3 < seconds < 4 or driver is (first if seconds < 3 else second)


@pytest.mark.parametrize("seed", range(8))
def test_hosts_that_start_together_choose_one(make_world, seed):
    world = make_world(seed)
    for _ in range(2 + seed % 2):
        world.start_host()
    assert sole_driver(world, 2).since(1) == {"drives"}


@pytest.mark.parametrize("clear", [False, True])
@pytest.mark.parametrize("down_s", [0, 4])
def test_the_driver_keeps_a_target_that_restarts(make_world, clear, down_s):
    world = make_world(first_id=500)
    first, *_ = with_hosts(world, 3)
    for host in world.hosts:
        host.cut_until = world.now + down_s
    world.restart_target(clear)
    world.sleep(down_s)
    assert sole_driver(world, 3) is first


@pytest.mark.parametrize("next_id", [0xFFFC, 0xFFFE, 0xFFFF, 1, 2])
def test_a_lone_host_outlasts_a_restart_as_the_ids_wrap(make_world, next_id):
    """The target then seems to have run the host's last packets, but has no replies to them."""
    world = make_world(first_id=0xFFF0)
    host = world.start_host()
    while world.expected_id != next_id:
        world.sleep(0.02)
    world.restart_target()
    assert sole_driver(world) is host


def test_a_host_gives_way_to_one_that_drove_without_a_token(make_world):
    """An IOC of an earlier release writes none."""
    world = make_world()
    (host,) = with_hosts(world, 1)
    host.cut_until = world.now + 4
    for _ in range(160):
        world.sleep(0.05)
        if world.now > host.cut_until - 1.5:
            world.use_ids_until(world.expected_id + 1)
    assert host.since(host.cut_until + 0.2) == {"WindowTakenError"}


def test_the_driver_keeps_a_window_that_is_formatted_afresh(make_world):
    world = make_world()
    first, _ = with_hosts(world, 2)
    world.dsp.window[L.HEADER_WORDS :] = 0
    assert sole_driver(world, 3) is first and first.since(0) == {"drives"}


@pytest.mark.parametrize(
    ("word", "value"), [(L.HEADER_MAGIC, 0), (L.HEADER_VERSION, 99), (L.HEADER_TOTAL_WORDS, 40)]
)
def test_nothing_is_written_to_a_window_that_is_not_understood(make_world, word, value):
    world = make_world()
    sound, world.dsp.window[word] = world.dsp.window[word], value
    before, (host,) = world.dsp.window.copy(), with_hosts(world, 1)
    assert host.since(0) == {"LinkError"} and np.array_equal(world.dsp.window, before)
    world.dsp.window[word] = sound
    assert sole_driver(world, 0.5) is host


@pytest.mark.parametrize("upset", ["restart", "cut", "stop"])
@pytest.mark.parametrize("seed", range(3))
def test_a_lone_host_is_back_at_once(make_world, upset, seed):
    world = make_world(seed)
    world.repeats = 0.3
    (host,) = with_hosts(world, 1)
    if upset == "restart":
        host.stopped_until, host = 1e6, world.start_host()
    else:
        setattr(host, "cut_until" if upset == "cut" else "stopped_until", world.now + 5)
        world.sleep(5)
    assert sole_driver(world, 0.3) is host and "WindowTakenError" not in host.since(0)


@pytest.mark.parametrize("is_decided", [False, True])
def test_ids_that_come_round_again_do_not_give_the_target_back(make_world, is_decided):
    """The first host wakes just as the target expects its id. Only a write in its hand can act."""
    world = make_world()
    first, second = with_hosts(world, 2)
    if is_decided:
        stop_at(first, 6, lambda datagram: is_write(world, datagram))
        world.sleep(0.15)
        held_id = int.from_bytes(first.stopped_before[1:3])
    else:
        count = len(first.confirmed)
        while len(first.confirmed) == count:
            world.sleep(0.01)
        world.sleep(0.06)  # past its next read, so that it wakes to write
        first.stopped_until, held_id = world.now + 5.9, world.expected_id
    world.sleep(5.7)
    second.stopped_until, count = world.now + 1, len(world.writes)
    world.restart_target()
    world.use_ids_until(held_id)
    world.sleep(3)
    assert [host for _, host, _ in world.writes[count:]].count(first.number) == is_decided
    assert first.since(world.now - 1) == {"WindowTakenError"}


def play(world, steps):
    """Upset three hosts at random, on a bad network. The target restarts once at most."""
    chance = world.random
    world.loss, world.repeats = chance.choice([0, 0.05, 0.2]), chance.choice([0, 0.3])
    for _ in range(3):
        world.start_host()
        world.sleep(chance.choice([0, 0.25, 1]))
    restart_step = chance.randrange(2 * steps)
    for step in range(steps):
        seconds = chance.choice([0.3, 1.3, 3.6, 5]) + chance.uniform(-0.1, 0.1)
        for host in chance.sample(world.hosts, chance.randint(1, 3)):
            kind, lasts_s = chance.randrange(3), seconds + chance.choice([0, 0, chance.random()])
            if kind == 0:
                host.cut_until = world.now + lasts_s
            elif kind == 1:
                host.stopped_until = world.now + lasts_s
            else:
                stop_at(host, lasts_s, lambda _: chance.random() < 0.3)
        if step == restart_step:
            world.restart_target(clear=chance.random() < 0.5)
        world.sleep(chance.uniform(0, seconds + 1))
    for host in world.hosts:
        host.stop_when = lambda _: 0
    world.sleep(6)
    sole_driver(world)


@pytest.mark.parametrize("seed", range(10))
def test_any_upsets_leave_one_driver(make_world, seed):
    play(make_world(seed, first_id=2000), steps=8)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(10, 14))
def test_any_upsets_leave_one_driver_as_the_ids_wrap(make_world, seed):
    play(make_world(seed, first_id=0xFFFF - 10 * seed), steps=30)
