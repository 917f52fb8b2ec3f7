"""Refuses to put limits on a closed loop that it is already beyond.

A load carries the configuration's limits, which may have been edited since the last one.
"""

import numpy as np

from ...arrays import Floats, Indices, Int32s
from ...dsp import Bank, Protection
from ...errors import FofbError
from ...monitor import PlaneView
from ...monitor.snapshot import Channels


async def check_tighter_limits(
    running: Bank, new: Protection, setpoints_ua: Int32s, view: PlaneView
) -> None:
    """Raise if a device may already be past a limit that `new` lowers.

    The devices are judged by the stream. One that is not on the stream could be anywhere within the
    old limits.
    """
    old, selection = running.protection, running.gains.selection
    bpms, correctors = selection.bpms, selection.correctors
    lowered = (new.corrector_limit_ua < old.corrector_limit_ua)[correctors]
    array_of = np.repeat(np.arange(len(selection.arrays)), selection.counts)
    old_clips_ua, new_clips_ua = old.clips_ua(array_of), new.clips_ua(array_of)
    clip_lowered = new_clips_ua < old_clips_ua
    trip_lowered = new.trip_nm < old.trip_nm
    if not (lowered.any() or clip_lowered.any() or trip_lowered):
        return
    try:
        spectra = await view.await_current()
    except FofbError as error:
        raise FofbError(
            f"the limits are lower than those that run, and {error}: open the loop"
        ) from error

    outputs = _extremes(spectra.correctors, correctors, 0, old_clips_ua)
    currents = np.abs(setpoints_ua[correctors] - outputs).max(axis=0)
    reference = running.reference_nm[bpms]
    offsets = np.abs(_extremes(spectra.bpms, bpms, reference, old.trip_nm) - reference).max(axis=0)
    name_correctors, name_bpms = view.machine.name_correctors, view.machine.name_bpms
    too_high = lowered & (currents >= new.corrector_limit_ua[correctors])
    clipped = clip_lowered & (np.abs(outputs).max(axis=0) > new_clips_ua)
    too_far = trip_lowered & (offsets >= new.trip_nm)
    for key, name, devices in [
        ("corrector_limit_amps", name_correctors, correctors[too_high]),
        ("output_limit_amps", name_correctors, correctors[clipped]),
        ("trip_um", name_bpms, bpms[too_far]),
    ]:
        if len(devices):
            raise FofbError(
                f"{key} has been lowered, and {name(devices)} may be past it already: open the "
                "loop for this load, or raise the limit"
            )


def _extremes(
    channels: Channels, devices: Indices, centre: Int32s | int, reach: Int32s | int
) -> Floats:
    """Return the lowest and highest values, as 2 x devices.

    Those not on the stream are centre ± reach.
    """
    seen = np.array([channels.over_ring(channels.lowest), channels.over_ring(channels.highest)])
    possible = np.array([[-1.0], [1.0]]) * reach + centre
    return np.where(np.isin(devices, channels.devices), seen[:, devices], possible)
