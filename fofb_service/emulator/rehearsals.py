"""The emulator's end of `fofb rehearse`: it takes requests, and turns them into faults."""

import logging
import os
import socket
import struct
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from pydantic import ValidationError

from ..config import Plane
from ..config.emulator import Fault
from ..errors import FofbError
from ..machine import RingPlane
from ..rehearsal import MOST_BYTES, REFUSED, Name, Request, address
from .simulation import PlaneEmulator

log = logging.getLogger(__name__)

_CREDENTIALS = struct.Struct("iII")  # process, user and group
LINE_SHARE = 0.03
"""A line's default frequency as a share of the sample rate, where Diamond's loop amplifies."""


@dataclass(frozen=True)
class _Scene:
    kind: str
    """The kind of `Fault`."""
    words: str
    options: tuple[str, ...]
    """The options that the scene takes, beside --plane and --seconds."""
    um: float | None = None
    """The fault's default size. Those of a jump and a line are past the default `trip_um`."""
    both_planes: bool = False
    """Whether the fault strikes every plane, unless one is named."""


_SCENES: dict[Name, _Scene] = {
    "jumping-bpm": _Scene("jump", "{device} reads {um:+g} um off", ("device", "um"), 200),
    "stuck-buffer": _Scene("stale", "the last 0.1 s of {device} are replayed", ("device",)),
    "dead-corrector": _Scene("dead_corrector", "{device} does not act", ("device",)),
    "line": _Scene(
        "line", "a line of {um:g} um at {hz:g} Hz kicks at {device}", ("device", "um", "hz"), 150
    ),
    "injection": _Scene(
        "injection", "an injection kicks the beam by {um:g} um", ("device", "um"), 300, True
    ),
    "beam-loss": _Scene("fade", "the readings of {device} fade to zero", (), both_planes=True),
}


def play(
    request: Request, planes: Mapping[Plane, PlaneEmulator], models: Mapping[Plane, RingPlane]
) -> str:
    """Start or end faults from the next sample, and say what was done. A refusal does nothing."""
    scene = _SCENES.get(request.name)
    taken = (*scene.options, "seconds") if scene else ()
    for option in ("device", "um", "hz", "seconds"):
        if getattr(request, option) is not None and option not in taken:
            raise FofbError(f"{request.name} does not take --{option}")
    if request.plane and request.plane not in planes:
        raise FofbError(f"the emulator has no plane {request.plane}")
    names = [request.plane] if request.plane else list(planes)
    if scene is None:
        count = sum(planes[name].end_added_faults() for name in names)
        return f"ended {count} fault{'s' * (count != 1)}" if count else "no fault was playing"
    names = names if scene.both_planes else names[-1:]
    faults = {name: _fault(scene, request, models[name]) for name in names}
    for name, (fault, _) in faults.items():
        planes[name].add_fault(fault)
    told = "; ".join(f"{name}: {words}" for name, (_, words) in faults.items())
    if request.seconds:
        return f"{told}, for {request.seconds:g} s"
    return told if scene.kind == "injection" else f"{told}, until `fofb rehearse end`"


def _fault(scene: _Scene, request: Request, model: RingPlane) -> tuple[Fault, str]:
    """Return the fault and its words. The default device is halfway round those in use."""
    keys: dict[str, Any] = {"at_s": 0, "kind": scene.kind, "for_s": request.seconds}
    is_bpm = scene.kind in ("jump", "stale", "fade")
    if scene.kind in ("stale", "fade") and request.device is None:
        keys["devices"], device = "all", "every BPM"
    else:
        selection, count = model.select()[0], model.shape[not is_bpm]
        in_use = selection.bpms if is_bpm else selection.slow
        number = keys["device"] = request.device or int(in_use[len(in_use) // 2]) + 1
        if number > count:
            raise FofbError(f"the ring has only {count} {'BPMs' if is_bpm else 'correctors'}")
        device = (model.name_bpms if is_bpm else model.name_correctors)([number - 1])
    keys["um"] = scene.um if request.um is None else request.um
    if scene.kind == "line":
        keys["hz"] = request.hz or LINE_SHARE * model.sample_rate_hz
        if keys["hz"] >= model.sample_rate_hz / 2:
            raise FofbError(f"--hz must be below {model.sample_rate_hz / 2:g}")
    return Fault(**keys), scene.words.format(device=device, um=keys["um"], hz=keys.get("hz"))


class Rehearsals:
    """This class listens for this user's requests.

    It never blocks, so no client can hold up the beam.
    """

    def __init__(
        self,
        stream_port: int,
        planes: Mapping[Plane, PlaneEmulator],
        models: Mapping[Plane, RingPlane],
    ) -> None:
        self._planes, self._models = planes, models
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_PASSCRED, 1)
        try:
            self._socket.bind(address(stream_port))
        except OSError as error:
            log.warning("`fofb rehearse` cannot reach this emulator: %s", error.strerror)

    def close(self) -> None:
        self._socket.close()

    def serve(self) -> None:
        """Answer one request, if any is waiting. Call it between blocks."""
        try:
            room = socket.CMSG_SPACE(_CREDENTIALS.size)
            message, extras, _, sender = self._socket.recvmsg(MOST_BYTES, room)
        except OSError:
            return
        try:
            words = play(_checked(message, extras), self._planes, self._models)
            log.info("rehearsal: %s", words)
        except FofbError as error:
            words = f"{REFUSED}{error}"
        if sender:
            with suppress(OSError):  # the sender has gone
                self._socket.sendto(words.encode(errors="replace"), sender)


def _checked(message: bytes, extras: list[tuple[int, int, bytes]]) -> Request:
    users = [
        _CREDENTIALS.unpack(data)[1] for _, kind, data in extras if kind == socket.SCM_CREDENTIALS
    ]
    if users != [os.getuid()]:
        raise FofbError("the emulator is another user's")
    try:
        request = Request.model_validate_json(message)
    except ValidationError:
        raise FofbError("the emulator does not understand the request") from None
    if time.monotonic() > request.deadline:
        raise FofbError("the emulator was too busy to play it in time")
    return request
