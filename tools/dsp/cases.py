"""The rings and cards whose cycles are counted."""

from dataclasses import dataclass, replace


@dataclass(frozen=True, kw_only=True)
class Case:
    """The sizes of a design and of its card. The count does not depend on the matrices' values."""

    name: str
    shape: tuple[int, int]
    """The whole ring's BPMs and correctors."""
    used: tuple[int, int, int]
    """The BPMs, slow correctors and fast correctors in use."""
    rate_hz: int = 10_000
    cores: int = 1
    decimation: int = 1
    delays: tuple[int, int] = (9, 9)
    """The slow array's and the fast one's, in samples."""
    lines: int = 0
    long_models: bool = False
    """Whether the models are of fourth order, where the runtime allows that, or else of first."""
    plain_c: bool = False
    target: float | None = None
    """The share of a sample that the worst core may take, without an excitation."""

    @property
    def budget(self) -> int:
        """The cycles in a sample, at 1 GHz."""
        return 10**9 // self.rate_hz


DIAMOND = 173, 172
EXPERIMENT = Case(name="The experiment", shape=DIAMOND, used=(96, 96, 64), lines=2, target=1)
DEMO = Case(name="The demo", shape=DIAMOND, used=(116, 115, 57), cores=4, decimation=4, target=0.7)
SINGLE_ARRAY = replace(DEMO, name="Diamond's single array", used=(173, 172, 0))
SIRIUS = Case(
    name="Sirius",
    shape=(160, 240),
    used=(160, 160, 80),
    rate_hz=48_193,
    cores=5,
    decimation=48,
    delays=(100, 3),
    target=0.8,
)
DIAMOND_2 = Case(
    name="Diamond-II",
    shape=(252, 432),
    used=(252, 252, 144),
    rate_hz=100_000,
    cores=7,
    decimation=32,
    delays=(10, 10),
    target=1,
)


def _in_plain_c(case: Case, target: float | None) -> Case:
    return replace(case, name=f"{case.name}, in plain C", plain_c=True, target=target)


SHIPPED = (
    EXPERIMENT,
    DEMO,
    SINGLE_ARRAY,
    SIRIUS,
    DIAMOND_2,
    _in_plain_c(EXPERIMENT, None),
    _in_plain_c(DEMO, 1),
    _in_plain_c(SINGLE_ARRAY, 1),
)
"""The rings that docs/explanations/cycles.md has figures for."""

OTHERS = (
    replace(EXPERIMENT, name="The experiment at 100 kHz", rate_hz=100_000, target=None),
    replace(EXPERIMENT, name="The experiment with six lines", lines=6, long_models=True),
    replace(EXPERIMENT, name="The experiment with two rates", decimation=8),
    replace(SINGLE_ARRAY, name="Diamond's single array on one core", cores=1, target=1),
    Case(name="A small ring", shape=(40, 36), used=(37, 33, 0), rate_hz=20_000),
    Case(name="A wide ring", shape=(60, 200), used=(45, 110, 60), rate_hz=15_000, lines=4),
    Case(name="Unequal delays", shape=(120, 150), used=(64, 64, 41), delays=(30, 4), lines=1),
    Case(name="One lane", shape=(90, 100), used=(80, 30, 70), cores=2, decimation=16, lines=3),
    Case(name="Two lanes", shape=(128, 96), used=(128, 96, 0), cores=3, decimation=16),
    Case(name="Seven lanes", shape=(98, 140), used=(98, 84, 56), cores=8, decimation=8),
)
"""Further cases that the estimate is checked on. Its numbers were not fitted to any of them."""
