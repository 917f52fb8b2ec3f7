"""The emulator, unpaced."""

from rings import bank_for

from fofb_service.cli.gains import design_plane
from fofb_service.config import load_config
from fofb_service.dsp import LocalDsp, LoopState
from fofb_service.emulator import PlaneEmulator, true_machine
from fofb_service.emulator.process import next_frames
from fofb_service.stream import StreamIds
from fofb_service.stream.server import BLOCK_FRAMES

from .common import DIAMOND, DIAMOND2, Row, best_times, paper_sized, sized


def imperfect():
    """Overrides for a ring with errors, lines, a fractional delay and each array's own two lags."""
    keys = {
        "delay_samples": 9.3,
        "slow_corrector_hz": 450,
        "slow_chamber_hz": 3000,
        "fast_chamber_hz": 5000,
        "lines": "[{hz=50, um=0.3, corrector=20}, {hz=100, um=0.1, corrector=95}]",
    }
    errors = ["emulator.realism=false", "emulator.matrix_error=0.002", "emulator.gain_error=0.02"]
    return errors + [f"emulator.{p}.{key}={value}" for p in "xy" for key, value in keys.items()]


def emulator_speed(config, blocks):
    """Seconds of beam for each second, with both loops closed, up to the stream's frames."""
    designs = {plane: design_plane(config, plane) for plane in config.planes}
    shapes = {plane: machine.shape for plane, (machine, _) in designs.items()}
    dsp, planes = LocalDsp(shapes, config.sample_rate_hz), {}
    ids = StreamIds.of(shapes.values(), config.stream.corrector_first_id)
    for plane, (machine, design) in designs.items():
        dsp.port(plane).load(bank_for(config, machine, design, plane))
        dsp.port(plane).post("close")  # on the ring's first sample, not on zeros before it
        true = true_machine(config, plane, machine)
        planes[plane] = PlaneEmulator(dsp, plane, true, config.emulator, machine)
    (seconds,) = best_times(
        lambda: [next_frames(planes, ids, 0)[0, 0, 0] for _ in range(blocks)], rounds=5
    )
    assert all(dsp.port(plane).status().state is LoopState.CLOSED for plane in planes)
    return blocks * BLOCK_FRAMES / config.sample_rate_hz / seconds


def emulator():
    speed = emulator_speed(load_config(DIAMOND, paper_sized() + imperfect()), sized(100, 3))
    unlike = emulator_speed(load_config(DIAMOND, paper_sized()), sized(100, 3))
    large = emulator_speed(load_config(sized(DIAMOND2, DIAMOND)), sized(30, 3))
    return [
        Row(
            "Emulator, both planes of Diamond with errors, lines and chamber lags, unpaced",
            "",
            "real time",
            f"{speed:.1f} ×",
            "at least 3 ×",
            speed >= 3,
        ),
        Row(
            "The same with `realism`",
            "",
            "real time",
            f"{unlike:.1f} ×",
            "at least 2 ×",
            unlike >= 2,
        ),
        Row("Emulator, both planes of Diamond-II, unpaced", "", "real time", f"{large:.3f} ×"),
    ]
