"""The emulator, unpaced."""

from rings import bank_for

from fofb_service.cli.gains import design_plane
from fofb_service.config import load_config
from fofb_service.dsp import LocalDsp, LoopState
from fofb_service.emulator import Simulation
from fofb_service.emulator.process import next_frames
from fofb_service.stream import StreamIds
from fofb_service.stream.server import BLOCK_FRAMES

from .common import DIAMOND, DIAMOND2, Row, best_times, paper_sized


def emulator_speed(config, blocks):
    """Seconds of beam for each second, with both loops closed, up to the stream's frames."""
    designs = {plane: design_plane(config, plane) for plane in config.planes}
    shapes = {plane: machine.shape for plane, (machine, _) in designs.items()}
    dsp, planes = LocalDsp(shapes, config.sample_rate_hz), {}
    ids = StreamIds.of(shapes.values(), config.stream.corrector_first_id)
    for plane, (machine, design) in designs.items():
        dsp.port(plane).load(bank_for(config, machine, design, plane))
        dsp.port(plane).command("close")
        planes[plane] = Simulation(dsp, plane, machine, config)
    (seconds,) = best_times(
        lambda: [next_frames(planes, ids, 0)[0, 0, 0] for _ in range(blocks)], rounds=5
    )
    assert all(dsp.port(plane).status().state is LoopState.CLOSED for plane in planes)
    return blocks * BLOCK_FRAMES / config.sample_rate_hz / seconds


def emulator():
    speed = emulator_speed(load_config(DIAMOND, paper_sized()), 100)
    large = emulator_speed(load_config(DIAMOND2), 30)
    return [
        Row(
            "Emulator, both planes of Diamond, unpaced",
            "",
            "real time",
            f"{speed:.1f} ×",
            "at least 3 ×",
            speed >= 3,
        ),
        Row("Emulator, both planes of Diamond-II, unpaced", "", "real time", f"{large:.3f} ×"),
    ]
