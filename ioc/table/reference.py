"""PVs of one plane's reference orbit."""

from .kinds import Group, Kind, Pv, command, with_readback

DOUBLE = Kind.DOUBLE


# fmt: off
REFERENCE = Group("The reference orbit", per_plane=True, control=True, version=lambda s: (
    s.plane.dsp.bank, s.plane.dsp.fault, s.plane.reference.nm.tobytes(),
), pvs=[
    *with_readback(
        Pv("REF", DOUBLE, "Reference orbit", lambda s: s.plane.reference.nm / 1e3,
           write=lambda s, um, _: s.plane.reference.set(um),
           length="bpms", units="um", precision=3, limits=(-1e5, 1e5),
           note="It applies at once. With the loop closed, a step is at most half the trip level."),
        lambda s: s.bank.reference_nm / 1e3),
    command("REF:CAPTURE", "Take the present orbit as reference",
            lambda s, _: s.plane.reference.capture()),
    command("REF:UNDO", "Return to the reference before a capture",
            lambda s, _: s.plane.reference.undo_capture()),
])
# fmt: on

GROUPS = (REFERENCE,)
