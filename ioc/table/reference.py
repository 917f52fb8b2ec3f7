"""The PVs of one plane's reference orbit."""

from .kinds import Group, Kind, Pv, command, with_readback

DOUBLE = Kind.DOUBLE
LONG_RAMP_S = 0.5
"""A write of REF shows in BUSY only after this long, so a slow feedback's writes never do."""


# fmt: off
REFERENCE = Group("The reference orbit", per_plane=True, control=True, version=lambda s: (
    s.plane.dsp.bank, s.plane.dsp.fault, s.plane.reference.nm.tobytes(),
), pvs=[
    *with_readback(
        Pv("REF", DOUBLE, "Reference orbit", lambda s: s.plane.reference.nm / 1e3,
           write=lambda s, um, op: s.plane.reference.set(op, um), busy_after_s=LONG_RAMP_S,
           length="bpms", units="um", precision=3, limits=(-1e5, 1e5),
           note="With the loop closed, the DSP ramps to a new reference. The put completes when "
                "the ramp has ended, or when a later write has taken over."),
        lambda s: s.bank.reference_nm / 1e3),
    command("REF:CAPTURE", "Take the present orbit as reference",
            lambda s, op: s.plane.capture.capture(op)),
    command("REF:UNDO", "Return to the reference before a capture",
            lambda s, op: s.plane.capture.undo(op),
            note="Each write goes back by one capture, for up to 20 captures."),
], introduction=(
    "The loop holds the beam on the reference orbit. See [how to set the "
    "reference](../how-to/set-the-reference.md)."
))
RAMP = Group("The ramp to a new reference", per_plane=True, control=True, pvs=[
    Pv("REF:PENDING", DOUBLE, "How far the reference has still to move",
       lambda s: s.status.pending_nm / 1e3, units="um", precision=1,
       note="The distance is that of the BPM with the furthest to go. It also counts down while "
            "the loop draws in a distant orbit."),
])
# fmt: on

GROUPS = (REFERENCE, RAMP)
