"""The check that a plane's firmware can run a bank, with plain words for why it cannot."""

from ..errors import FofbError
from .bank import Bank
from .bank_filters import ArrayFilters
from .capabilities import Capabilities
from .native import LAYOUT as L

_REBUILD = "start the DSP's runtime, or the emulator, for this configuration"


def check_bank(bank: Bank, can: Capabilities, status: list[int], room: tuple[int, int]) -> None:
    """Raise FofbError unless the firmware with these words in its status area can run the bank.

    `room` is the most BPMs, and the most correctors, that gains may use.
    """
    if lacking := bank.beyond_layout_2:
        can.require(can.unequal_arrays, f"run {lacking}")
    if lacking := bank.beyond_layout_1:
        can.require(can.long_filters, f"run {lacking}")
    selection = bank.gains.selection
    used = len(selection.bpms), len(selection.correctors)
    if used[0] > room[0] or used[1] > room[1]:
        raise FofbError(
            "the gains use {} BPMs and {} correctors, but the DSP's firmware has room for {} "
            "and {}".format(*used, *room)
        )
    if can.unequal_arrays:
        _check_rates(bank, status)
        _check_delays(bank, status)


def _check_rates(bank: Bank, status: list[int]) -> None:
    decimation, running = bank.gains.decimation, status[L.STATUS_DECIMATION]
    if decimation != running:
        raise FofbError(
            f"the gains are designed for a slow_decimation of {decimation}, but the DSP runs with "
            f"{running}: start the IOC and the DSP's runtime with the same slow_decimation, and "
            "then COMPUTE"
        )
    used = bank.gains.counts_by_rate
    room = status[L.STATUS_MAX_SLOW], status[L.STATUS_MAX_FAST]
    if decimation > 1 and (used[0] > room[0] or used[1] > room[1]):
        raise FofbError(
            "the gains drive {} correctors once a block and {} in every sample, but the DSP's "
            "firmware has room for {} and {}".format(*used, *room)
        )


def _check_delays(bank: Bank, status: list[int]) -> None:
    slow, fast = ArrayFilters.pair(bank.gains)
    if (longest := max(slow.delay, fast.delay)) > (most := status[L.STATUS_MAX_DELAY]):
        raise FofbError(
            f"the gains allow for a delay of {longest} samples, but the DSP's firmware has room "
            f"for {most}: {_REBUILD}"
        )
    if fast.late_delay > (most := status[L.STATUS_MAX_LATE_DELAY]):
        raise FofbError(
            f"the slow array acts {fast.late_delay} samples after the fast one, but the DSP's "
            f"firmware has room for {most}: {_REBUILD}"
        )
