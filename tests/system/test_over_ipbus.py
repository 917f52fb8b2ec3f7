"""The whole service, with its windows behind IPbus targets."""

import asyncio
import random
import re
import signal

import aioca
import pytest
from ipbus_peers import BadNetwork, Onlooker, writes_to
from network import CA_PORTS, free_ports
from rig import run, until
from rings import BPMS

from fofb_service.dsp import LoopState
from fofb_service.dsp.native import LAYOUT as L


async def start_behind(rig, network, port):
    """The emulator serves `port`, and the IOC reaches it through `network`."""
    await rig.start_emulator(f"dsp.window=ipbus://127.0.0.1:{port}")
    await rig.start_ioc(f"dsp.window={network.url}")
    await rig.await_value("Y:STATE", "Open")
    await rig.load()
    return Onlooker(port).port()


@pytest.mark.long
async def test_commands_on_a_bad_network_take_effect_once_or_not_at_all_as_reported(rig):
    (port,), chance = free_ports(1), random.Random(1)
    with BadNetwork(port) as network:
        dsp = await start_behind(rig, network, port)
        command = dsp.areas.command.start
        kinds = "LOOP", "LOAD", "REFERENCE"
        is_ticket = [writes_to(command + getattr(L, f"COMMAND_{kind}_TICKET")) for kind in kinds]
        network.loss = network.repeats = 0.05
        state, reference_nm, outcomes = LoopState.OPEN, 0, []

        async def took_effect(name, value):
            try:
                await rig.put(name, value)
            except aioca.CANothing:
                if "undecided" not in (reason := await rig.get("MESSAGE")) and not network.cut:
                    assert "offline" in reason or "is down" in reason
                    return False
                network.cut_when, network.cut = lambda _: None, False
                verdict = await rig.await_value("MESSAGE", lambda text: "was undecided" in text)
                outcomes.append("undecided")
                return "took effect" in verdict
            return True

        def tickets():
            words = dsp.mailboxes[0].status_words()
            return sum(words[getattr(L, f"STATUS_{kind}_TICKET")] for kind in kinds)

        for number in range(1, 201):
            await rig.await_value("Y:STATE", lambda shown: shown != "Offline")
            if number % 50 == 0:  # the link goes down with the request on it
                when = "after" if number % 100 else "before"
                network.cut_when = lambda sent, when=when: any(t(sent) for t in is_ticket) and when
            name, value, then = chance.choice(
                [
                    ("Y:LOOP", "Open", LoopState.OPEN),
                    ("Y:LOOP", "Closed", LoopState.CLOSED),
                    ("Y:HOLD", 1, state if state is LoopState.OPEN else LoopState.HELD),
                    ("Y:REF", [number / 1000] * BPMS, state),
                ]
            )
            before = tickets()
            if done := await took_effect(name, value):
                state, reference_nm = then, number if name == "Y:REF" else reference_nm
            outcomes.append(done)
            await until(lambda: dsp.status().state not in (LoopState.CLOSING, LoopState.OPENING))
            status = dsp.status()
            assert (status.state, dsp.read_bank(status).reference_nm[0]) == (state, reference_nm)
            assert tickets() - before in ([1] if done else [0, 1])
        print(
            {each: outcomes.count(each) for each in set(outcomes)}, network.lost, network.repeated
        )
        assert outcomes.count("undecided") >= 4 and outcomes.count(True) > 180
        assert min(network.lost, network.repeated) > 200


@pytest.mark.long
async def test_a_cut_link_takes_one_plane_offline_and_its_loop_is_taken_up_again(rig):
    x_port, y_port = free_ports(2)
    rig.overrides += [f"dsp.x.window=ipbus://127.0.0.1:{x_port}", "dsp.x.window_offset=4096"]
    with BadNetwork(y_port) as network:
        dsp = await start_behind(rig, network, y_port)
        await rig.put("Y:LOOP", "Closed")
        gains, before = await rig.get("Y:GAINS_RBV"), dsp.mailboxes[0].status_words()[2:]
        network.cut = True
        await rig.await_value("Y:STATE", "Offline")
        assert re.search(r"link to ipbus://\S+ is down", await rig.await_value("Y:ALARM:DSP", bool))
        await rig.refused("Y:LOOP", "Open", "offline")
        await rig.load("X")
        await rig.put("X:LOOP", "Closed")
        network.cut = False
        await rig.await_value("Y:STATE", "Closed")
        await rig.await_value("ALARMS", "")
        assert await rig.get("Y:GAINS_RBV") == gains
        assert dsp.mailboxes[0].status_words()[2:] == before

        await rig.put("Y:MEASURE:SECONDS", 3)
        await rig.put("Y:MEASURE:RESPONSE", 1)
        assert await rig.get("Y:MEASURE:DELAY") == pytest.approx(9, abs=0.2)

        rig.stop(rig.emulator, signal.SIGKILL)
        await rig.await_value("X:STATE", "Offline")
        await rig.start_emulator(f"dsp.window=ipbus://127.0.0.1:{y_port}")
        await rig.await_value("Y:ALARM:LOOP", lambda text: "the DSP restarted" in text)
        await rig.await_value("Y:GAINS_RBV", lambda shown: shown == gains and shown.severity == 0)


@pytest.mark.long
async def test_a_second_ioc_stands_by_and_both_raise_the_alarm(rig, make_rig, small_config):
    window = f"dsp.window=ipbus://127.0.0.1:{free_ports(1)[0]}"
    await rig.start_closed(window)
    second = make_rig(small_config, window, f"stream.port={rig.stream_port}", ca_port=CA_PORTS[1])
    await second.start_ioc()
    await second.await_value("Y:ALARM:DSP", lambda text: "another IOC is using" in text)
    await second.refused("Y:LOOP", "Open", "another IOC")
    await rig.await_value("Y:ALARM:DSP", lambda text: "another IOC is also on" in text)
    await rig.put("Y:HOLD", 1)
    second.stop(second.ioc)
    await rig.await_value("Y:ALARM:DSP", "")
    assert await rig.get("Y:STATE") == "Held"


@pytest.mark.long
async def test_one_of_two_iocs_drives_after_a_cut_and_after_a_stop(rig, make_rig, small_config):
    (port,) = free_ports(1)
    second = make_rig(small_config, f"stream.port={rig.stream_port}", ca_port=CA_PORTS[1])

    async def sole_driver():
        """Wait until one stands by and the other knows of it, and try a command on each."""

        async def settled():
            alarms = {each: await each.get("Y:ALARM:DSP") for each in (rig, second)}
            drivers = [each for each in alarms if "another IOC is also on" in alarms[each]]
            standbys = [each for each in alarms if "another IOC is using" in alarms[each]]
            return drivers and standbys and drivers + standbys

        driver, standby = await until(settled, "one IOC to stand by")
        await standby.refused("Y:LOOP", "Open", "another IOC")
        await driver.put("Y:LOOP", "Open")
        assert await standby.get("Y:STATE") == "Offline"
        return driver

    with BadNetwork(port) as network:
        await rig.start_emulator(f"dsp.window=ipbus://127.0.0.1:{port}")
        await rig.start_ioc(f"dsp.window={network.url}")
        await rig.await_value("Y:STATE", "Open")
        await second.start_ioc(f"dsp.window={network.url}")
        driver = await sole_driver()

        network.cut = True
        for each in (rig, second):
            await each.await_value("Y:ALARM:DSP", lambda text: "is down" in text)
        await asyncio.sleep(3)
        network.cut = False
        assert await sole_driver() is driver

        other = second if driver is rig else rig
        driver.ioc.send_signal(signal.SIGSTOP)
        await asyncio.sleep(5)
        await other.await_value("Y:STATE", "Open")
        driver.ioc.send_signal(signal.SIGCONT)
        assert await sole_driver() is other


async def test_the_emulator_and_the_demo_keep_to_loopback(rig):
    """Both refuse by the name alone, before any socket is made."""
    for command in (["fofb", "emulate"], ["fofb-ioc", "demo"]):
        arguments = rig.arguments("dsp.y.window=ipbus://card.invalid:50001")
        result = await asyncio.to_thread(run, *command, *arguments, timeout=60)
        assert result.returncode == 2 and "loopback" in result.stderr
