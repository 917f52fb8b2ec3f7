"""The sizes that the published AMC540 firmware has room for, and its settings for an export."""

from dataclasses import dataclass

REVISION = "kmpape/fofb-amc540 at tag v1.0.6-gamma"
PADDED = {"BPMs": 128, "slow correctors": 128, "fast correctors": 64}
RING_BPMS, RING_CORRECTORS = 173, 172  # its buffers and its watchdog are made for these
WORKERS = 4


@dataclass(frozen=True)
class Setting:
    """A macro of the firmware's, and the value that it must have."""

    file: str
    macro: str
    value: int
    unless: str = ""
    """A condition, for the preprocessor, under which another value will do."""

    @property
    def check(self) -> str:
        """Return lines of C that stop the build if the macro has another value.

        They pass where the macro is not defined, as outside the firmware.
        """
        excuse = f" && !({self.unless})" if self.unless else ""
        return (
            f"#if defined({self.macro}) && {self.macro} != {self.value}{excuse}\n"
            f'#error "set {self.macro} to {self.value} in {self.file}"\n#endif\n'
        )


CONTROLLER = (
    Setting("fofb_config.h", "GSVD_CONTROL", 1),
    Setting("fofb_config.h", "IMC_CONTROL", 0),
    Setting("fofb_config.h", "MPC_CONTROL", 0),
    Setting("utils/ipc_utils.h", "NUMSLAVES", WORKERS),
)
"""The settings that select the GSVD controller, for any design. The tag itself selects another
controller, on six workers."""


def design_settings(counts: tuple[int, ...], read_limit_um: float) -> list[Setting]:
    """Return the settings for these counts of BPMs, slow correctors and fast correctors."""
    macros = zip(("GSVD_NY", "GSVD_NS", "GSVD_NF"), counts, strict=True)
    return [
        *(Setting("gsvd/GSVD_ctr.h", macro, count) for macro, count in macros),
        Setting("fofb_config.h", "ORBIT_LIMIT", round(1e3 * read_limit_um)),
    ]


def fixed_settings(ring_shape: tuple[int, int]) -> list[Setting]:
    """Return the settings that are already right at the firmware's tag.

    A port to a smaller ring may have that ring's totals.
    """
    totals = zip(
        ("TOT_NUM_BPM", "TOT_NUM_CM"), (RING_BPMS, RING_CORRECTORS), ring_shape, strict=True
    )
    padded = zip(("GSVD_NY_PAD", "GSVD_NS_PAD", "GSVD_NF_PAD"), PADDED.values(), strict=True)
    return [
        *(
            Setting("fofb_config.h", macro, most, f"{macro} == {ours}" if ours < most else "")
            for macro, most, ours in totals
        ),
        # The firmware derives these from NUMSLAVES, which has a plainer message of its own.
        *(
            Setting("gsvd/GSVD_ctr.h", macro, size, f"defined(NUMSLAVES) && NUMSLAVES != {WORKERS}")
            for macro, size in padded
        ),
    ]
