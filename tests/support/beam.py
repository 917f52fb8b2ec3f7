"""The emulator's ring round a private runtime, with a port whose waits run that ring."""

from dataclasses import replace

import numpy as np
from rings import bank_for, designed

from fofb_service.config import format_numbers
from fofb_service.dsp import LocalDsp, Room
from fofb_service.emulator import PlaneEmulator, true_machine

GUARDED = {"on_trip": "hold", "on_bad_bpm": "mask", "jump_um": 10}
QUIET = {"vibration": 0, "bpm_noise_um": 0}


def fault(kind, at_s, device=None, um=None, for_s=None, devices=None, **more):
    """A fault as TOML. `devices` is text such as "1-130" or "all"."""
    keys = {"at_s": at_s, "device": device, "um": um, "for_s": for_s, **more}
    keys["devices"] = devices and f'"{devices}"'
    given = "".join(f", {key} = {value}" for key, value in keys.items() if value is not None)
    return f'{{ kind = "{kind}"{given} }}'


class Beam:
    """`emulator` has keys of [emulator], and `keys` those of the plane. It starts open."""

    def __init__(self, path, emulator=(), faults=(), plane="y", ramp_s=0.0, **keys):
        settings = {"seed": 1, **dict(emulator), f"{plane}.faults": f"[{', '.join(faults)}]"}
        keys["overrides"] = [f"emulator.{key}={value}" for key, value in settings.items()]
        self.path, self.plane, self._keys, self._ramp = path, plane, keys, round(ramp_s * 1e4)
        self.config, self.machine, self.design = designed(path, plane, **keys)
        self.bank = bank_for(self.config, self.machine, self.design, plane, self._ramp)
        self.bpms = self.bank.gains.selection.bpms
        self.restart(self.config.emulator)

    def restart(self, settings, disturbance=None):
        self.dsp = LocalDsp(
            {self.plane: self.machine.shape}, 1e4, rooms={self.plane: Room.of(self.machine)}
        )
        self.dsp.port(self.plane).load(self.bank)
        true = true_machine(self.config, self.plane, self.machine)
        self.ring = PlaneEmulator(self.dsp, self.plane, true, settings, self.machine, disturbance)
        self.port = self.dsp.port(self.plane, lambda: self.run(0.005))
        self._blocks = []
        return self

    def closed(self, seconds=0.0):
        """Close at the next sample, which is then the faults' time 0."""
        self.port.post("close")
        self.run(0.0001)
        if seconds:
            self.run(seconds)
        return self

    def run(self, seconds):
        self._blocks.append(block := self.ring.play(round(seconds * 1e4)))
        return block

    def take(self):
        """The true orbit in µm, and the outputs in µA, since the last call."""
        blocks, self._blocks = self._blocks, []
        return np.vstack([b.beam_nm for b in blocks]) / 1e3, np.vstack([b.out_ua for b in blocks])

    @property
    def status(self):
        return self.port.status()

    def redesigned(self, **keys):
        return bank_for(
            *designed(self.path, self.plane, **self._keys | keys), self.plane, self._ramp
        )

    def without(self, kind, device):
        """A bank that leaves a zero-based device out of `bpms`, `slow` or `fast`."""
        devices = self.bank.gains.selection.named
        devices[kind] = np.setdiff1d(devices[kind], device)
        return self.redesigned(**{k: f'"{format_numbers(v + 1)}"' for k, v in devices.items()})

    def steer(self, reference_um):
        reference_nm = np.rint(1e3 * np.asarray(reference_um)).astype(np.int32)
        self.port.load(replace(self.bank, reference_nm=reference_nm))
