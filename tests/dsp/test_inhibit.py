"""The enable line, judged on the true beam."""

import numpy as np
import pytest
from beam import GUARDED, Beam, fault
from firmware import excitation

from fofb_service.config.emulator import Fault
from fofb_service.dsp import ExcitationState, LoopState, TripCause
from fofb_service.dsp.native import LAYOUT as L
from fofb_service.errors import FofbError


@pytest.mark.parametrize("seconds", [0.01, 0.1, 1.0])
def test_the_orbit_is_never_further_out_than_with_the_loop_open(model_config, seconds):
    emulator = {"offset_um": 100, "gain_error": 0.02}
    low = fault("inhibit", 1.0, for_s=seconds)
    beam = Beam(model_config, emulator, [low], ramp_s=0.1, capture_um=1000, **GUARDED)
    block = beam.closed(1.0).run(seconds + 0.5)
    closed_um, open_um = (np.abs(nm).max() / 1e3 for nm in (block.beam_nm, block.open_nm))
    print(f"{closed_um:.2f} um, and {open_um:.2f} um with the loop open")
    assert np.abs(block.beam_nm[0, beam.bpms]).max() < 10_000 and closed_um <= open_um + 0.001
    status = beam.status
    assert (status.state, status.holding) == (LoopState.TRIPPED, False) and not block.out_ua.any()
    assert "the enable line went low" in status.trip.describe(beam.machine)


@pytest.mark.parametrize("commands", [[], ["hold"], ["open"], ["open", "hold"]])
def test_it_trips_any_loop_that_has_currents_and_lets_none_start(small_config, commands):
    beam = Beam(small_config, {"offset_um": 30}, ramp_s=0.2, **GUARDED).closed(0.5)
    for command in commands:
        beam.port.command(command)
    beam.ring.add_fault(Fault(kind="inhibit", at_s=0, for_s=0.2))
    beam.run(0.01)
    assert beam.status.trip.cause is TripCause.INHIBIT and beam.status.inhibited
    beam.port.command("reset")
    wave = excitation(beam.machine.shape)
    for attempt in (
        lambda: beam.port.command("close"),
        lambda: beam.port.excite(wave, beam.bank.protection),
    ):
        with pytest.raises(FofbError, match="the enable line is low"):
            attempt()
    assert not beam.run(0.3).out_ua.any() and not beam.status.inhibited
    beam.port.command("close")
    assert beam.run(0.01).out_ua.any()


def test_it_ends_an_excitation_and_a_hold_after_another_trip(small_config):
    beam = Beam(small_config, {"offset_um": 30}, on_trip="hold")
    beam.port.excite(excitation(beam.machine.shape), beam.bank.protection)
    beam.ring.add_fault(Fault(kind="inhibit", at_s=0, for_s=0.001))
    beam.run(0.01)
    assert (beam.status.state, beam.status.trip) == (LoopState.OPEN, None)
    assert beam.status.excitation.state is ExcitationState.TRIPPED
    beam.closed(0.5).ring.add_fault(Fault(kind="frozen", at_s=0, device=2))
    assert beam.run(0.1).out_ua[-1].any() and beam.status.holding
    beam.ring.add_fault(Fault(kind="inhibit", at_s=0, for_s=0.001))
    assert not beam.run(0.1).out_ua.any() and beam.status.trip.cause is TripCause.INHIBIT


def test_the_table_of_causes_is_the_layouts_and_a_newer_one_is_shown_by_its_number(small_config):
    numbers = {name[5:]: n for name, n in vars(L).items() if name.startswith("TRIP_") and n}
    assert {cause.name: cause.value for cause in TripCause} == numbers
    beam = Beam(small_config)
    beam.port.areas.status.write(L.STATUS_TRIP_CAUSE, [99, 4, 7, 1234])
    words = "tripped: cause 99 of newer firmware, at device 5 (7) (sample 1234)"
    assert beam.status.trip.describe(beam.machine) == words
