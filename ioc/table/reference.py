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
           note="With the loop closed it is ramped in, and the put completes when it has arrived."),
        lambda s: s.bank.reference_nm / 1e3),
    command("REF:CAPTURE", "Take the present orbit as reference",
            lambda s, _: s.plane.reference.capture()),
    command("REF:UNDO", "Return to the reference before a capture",
            lambda s, _: s.plane.reference.undo_capture()),
])
RAMP = Group("The reference's ramp", per_plane=True, control=True, pvs=[
    Pv("REF:PENDING", DOUBLE, "How far the reference has still to move",
       lambda s: s.status.pending_nm / 1e3, units="um", precision=1,
       note="At the BPM that has furthest to go. Drawing in an orbit counts too."),
])
# fmt: on

GROUPS = (REFERENCE, RAMP)
