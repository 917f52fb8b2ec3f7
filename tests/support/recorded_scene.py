"""A run with everything in it, on an emulated ring, recorded for the programs in dsp/cores/."""

from dataclasses import replace

import numpy as np
from firmware import excitation
from judged_history import CONFIG, DEVICES
from rings import bank_for, designed, small_lattice_matrix
from several_cores import divert_samples

from fofb_service.config.emulator import Fault
from fofb_service.dsp import ExcitationState, LocalDsp, LoopState, Room, TripCause
from fofb_service.dsp.native import LAYOUT as L
from fofb_service.emulator import PlaneEmulator, true_machine

BLOCK = 8
SHAPE = DEVICES, DEVICES
KEYS = {"slow_decimation": BLOCK, "jump_um": 10, "reference_um_per_s": 1000, "pause_ms": 5}
ARRAYS = {
    "two arrays": {"delay_samples": "{ slow = 30, fast = 9 }", "lines": [50]},
    "one array": {"fast": '""', "input_compensator": '"none"'},
}


class RecordingDsp(LocalDsp):
    """It notes its readings and outputs, and what the host writes between blocks."""

    def __init__(self, room):
        super().__init__({"y": SHAPE}, 1e4, rooms={"y": room})
        self.room, self.rows, self.outputs, self.writes = room, [], [], []
        self._samples, self._inhibited, self._seen = 0, False, self.window.copy()
        divert_samples(self, "y", self._run_and_record)

    def inhibit(self, plane, on):
        self._inhibited = on
        super().inhibit(plane, on)

    def _run_and_record(self, bpm_nm):
        for address in np.flatnonzero(self.window != self._seen):
            assert self._samples % BLOCK == 0
            self.writes.append((self._samples // BLOCK, address, self.window[address]))
        out_ua = np.empty((len(bpm_nm), DEVICES), np.int32)
        LocalDsp.bind(self, "y", bpm_nm, out_ua)(0, len(bpm_nm))
        self._samples, self._seen = self._samples + len(bpm_nm), self.window.copy()
        self.rows.append(np.insert(bpm_nm, 0, self._inhibited, axis=1))
        self.outputs.append(out_ua)
        return out_ua

    def save(self, path):
        """Write the file that dsp/cores/scene.h describes."""
        setup, counts = [0, 0, *SHAPE, 10_000, 1, 0, 0], [self._samples // BLOCK, len(self.writes)]
        head = np.array([*setup, *self.room.words, *counts], np.uint32)
        parts = head, np.vstack(self.rows), np.array(self.writes, np.uint32)
        path.write_bytes(b"".join(part.tobytes() for part in parts))


class Scene:
    """Each act checks that what it is for has really happened."""

    def __init__(self, folder, arrays):
        np.save(folder / "y.npy", small_lattice_matrix())
        (folder / "ring.toml").write_text(CONFIG)
        self._path, self._keys = folder / "ring.toml", KEYS | ARRAYS[arrays]
        config, machine, _ = designed(self._path, **self._keys, overrides=["emulator.offset_um=3"])
        self.dsp = RecordingDsp(Room.of(machine))
        true = true_machine(config, "y", machine)
        self._ring = PlaneEmulator(self.dsp, "y", true, config.emulator, machine)
        self._port = self.dsp.port("y", lambda: self._run(1))
        self._load_and_steer()
        self._mask_and_pause()
        self._excite()
        self._trip()
        self.path = folder / "scene"
        self.dsp.save(self.path)
        self.outputs = np.vstack(self.dsp.outputs)

    def _run(self, blocks):
        self._ring.play(blocks * BLOCK)
        return self._port.status()

    def _load(self, **keys):
        self._bank = bank_for(*designed(self._path, **self._keys | keys), ramp_samples=80)
        self._port.load(self._bank)

    def _command(self, *commands):
        for command in commands:
            self._port.command(command)
        return self._run(14)

    def _fault(self, kind, blocks, **keys):
        self._ring.add_fault(Fault(at_s=3e-4, kind=kind, **keys))
        status = self._run(blocks)
        self._ring.end_added_faults()
        self._run(10)
        return status

    def _load_and_steer(self):
        self._load()
        self._port.setpoints_ua = np.arange(DEVICES, dtype=np.int32) * 1000
        self._run(130)  # for the guards to hear the noise
        assert self._command("close").state is LoopState.CLOSED
        self._load(bandwidth_hz=80)
        self._port.set_reference(np.full(DEVICES, 3000, np.int32))
        assert self._run(1).pending_nm and not self._run(20).pending_nm
        fewer = ",".join(map(str, range(3, DEVICES, 2)))
        self._load(bpms=f'"{fewer}"', slow=f'"{fewer}"')
        self._run(10)
        self._load()
        assert self._command("hold").held and self._command("close").state is LoopState.CLOSED

    def _mask_and_pause(self):
        assert self._fault("jump", 14, device=19, um=50).masked == {18: TripCause.JUMP}
        assert not self._command("unmask").masked
        assert self._fault("frozen", 40, device=11).masked == {10: TripCause.FROZEN}
        pauses = self._command("unmask").pauses
        status = self._fault("injection", 50, um=40)
        assert status.pauses > pauses and status.state is LoopState.CLOSED

    def _excite(self):
        for seed, target in enumerate(["correctors", "reference"]):
            signal = excitation(SHAPE, target, seed=seed, samples=100, fade_samples=20)
            self._port.excite(signal, self._bank.protection)
            assert self._run(22).excitation.state is ExcitationState.FINISHED
        limits_ua = np.where(np.arange(DEVICES) == 3, 3050, 10**6).astype(np.int32)
        tight = replace(self._bank.protection, corrector_limit_ua=limits_ua)
        self._port.excite(excitation(SHAPE, amplitudes=np.full(DEVICES, 300.0)), tight)
        ended = self._run(25).excitation
        assert (ended.state, ended.device) == (ExcitationState.CLIPPED, 3)

    def _trip(self):
        for on_trip in ("hold", "zero"):
            self._load(on_trip=f'"{on_trip}"', jump_um=1e6)
            self._run(70)
            status = self._fault("jump", 6, device=21, um=400)
            assert status.trip.cause is TripCause.BPM and status.holding == (on_trip == "hold")
            assert self._command("reset", "unmask", "close").state is LoopState.CLOSED
        assert self._fault("inhibit", 4, for_s=2e-4).trip.cause is TripCause.INHIBIT
        assert self._command("reset", "close").state is LoopState.CLOSED
        assert self._fault("inhibit", 4).inhibited
        assert self._command("reset", "close").state is LoopState.CLOSED
        assert self._command("open").state is LoopState.OPEN

    def results_in(self, path):
        """The outputs that a program has saved, and each block's status.

        One core hears of an inhibit within a block, and then gives one more revision.
        """
        outputs, words = np.split(np.fromfile(path, np.int32), [self.outputs.size])
        statuses = words.reshape(-1, L.STATUS_ALL_WORDS)
        statuses[:, [L.STATUS_REVISION, L.STATUS_INHIBITED]] = 0
        return outputs.reshape(self.outputs.shape), statuses
