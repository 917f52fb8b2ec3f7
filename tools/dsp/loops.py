"""Reads loops.txt, and knows what each of its instructions asks of the C674x."""

import re
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

SOURCE = Path(__file__).with_name("loops.txt")
BYTES = {"int": 4, "index": 4, "float": 4, "short": 2, "double": 8, "long": 8}
BYTES |= {"target": 8, "input": 8}
"""The types. An index is an integer that is not negative, and is below the arrays' length. The
last two are bpm_target and bpm_input."""
RESULTS = {"any": ("or", 0), "all": ("and", 1)}
"""The variables that a loop may return: how they are joined, and what they start from."""


class Timing(NamedTuple):
    """An instruction's use of the core, as in GCC's description of it (c6x-sched.md)."""

    units: str
    """The units that can run it."""
    latency: int = 1
    """The cycles until its result can be read."""
    busy: int = 1
    """The cycles for which it holds its unit, and goes on reading its operands."""
    is_wide: bool = False
    """Whether its result is a pair of registers. Arithmetic writes the low one a cycle sooner."""


TIMINGS = {
    name: timing
    for names, timing in {
        "mv mvk add sub and andn or xor": Timing("lsd"),
        "abs ssub cmpeq cmpgt cmplt cmpltu": Timing("l"),
        "shru abssp cmpeqsp cmpgtsp cmpltsp": Timing("s"),
        "addsp subsp": Timing("sl", 4),
        "intsp sptrunc dpsp dptrunc": Timing("l", 4),
        "mvd mpy32 mpysp": Timing("m", 4),
        "absdp": Timing("s", 2, is_wide=True),
        "cmpltdp": Timing("s", 2, busy=2),
        "adddp subdp": Timing("sl", 7, busy=2, is_wide=True),
        "mpyspdp": Timing("m", 7, busy=3, is_wide=True),  # a cycle longer than GCC allows for
        "mpydp": Timing("m", 10, busy=4, is_wide=True),
        "ldh ldw": Timing("d", 5),
        "lddw": Timing("d", 5, is_wide=True),
        "stw stdw": Timing("d"),
    }.items()
    for name in names.split()
}


class Argument(NamedTuple):
    type: str
    is_array: bool
    name: str


@dataclass(frozen=True, eq=False)
class Step:
    """One instruction of a loop."""

    mnemonic: str
    result: str | None
    operands: tuple[str, ...]
    """Variables, their halves, arguments and constants. An array is not among them."""
    array: str | None
    index: str | None
    """The variable that picks the array's element, if that is not the loop's own."""
    condition: str | None
    is_negated: bool

    @property
    def timing(self) -> Timing:
        return TIMINGS[self.mnemonic]

    @property
    def immediate(self) -> str | None:
        """The constant that is part of the instruction. Any other is kept in a register."""
        return self.operands[-1] if self.mnemonic in ("mvk", "shru") else None

    @property
    def reads(self) -> list[str]:
        operands = self.operands[:-1] if self.immediate else self.operands
        return [name for name in (*operands, self.index, self.condition) if name]


@dataclass(frozen=True)
class Loop:
    name: str
    arguments: tuple[Argument, ...]
    steps: tuple[Step, ...]

    @property
    def result(self) -> str | None:
        return next((step.result for step in self.steps if step.result in RESULTS), None)

    @property
    def variables(self) -> dict[str, bool]:
        """Each variable that belongs to one element, and whether it is a pair of registers."""
        found: dict[str, bool] = {}
        for step in self.steps:
            if step.result and step.result not in RESULTS:
                name, _, half = step.result.partition(".")
                found.setdefault(name, bool(half) or step.timing.is_wide)
        return found


def constant_words(text: str) -> tuple[int, ...] | None:
    """The words of a constant, the low one first, or None if the text is a name."""
    if not text[0].isdigit():
        return None
    if text.startswith("0x") or text.isdigit():
        return (int(text, 0),)
    packed = struct.pack(f"<{text[-1]}", float(text[:-1]))
    return struct.unpack(f"<{len(packed) // 4}I", packed)


def _step(line: str) -> Step:
    match = re.fullmatch(r"(?:\[(!?)(\w+)\] )?(?:([\w.]+) = )?(\w+) (.+)", line)
    if not match or match[4] not in TIMINGS:
        raise ValueError(f"loops.txt: cannot read `{line}`")
    negated, condition, result, mnemonic, listed = match.groups()
    operands, array, index = listed.split(", "), None, None
    if mnemonic[:2] in ("ld", "st"):
        array, _, index = operands.pop().rstrip("]").partition("[")
    return Step(mnemonic, result, tuple(operands), array, index or None, condition, bool(negated))


def read_loops(text: str) -> list[Loop]:
    loops = []
    for name, listed, body in re.findall(r"(?m)^(\w+)\((.*)\)\n((?:    .*\n)+)", text):
        declared = re.findall(r"(\w+) (\*?)(\w+)", listed)
        arguments = tuple(Argument(kind, bool(star), called) for kind, star, called in declared)
        loops.append(Loop(name, arguments, tuple(_step(s.strip()) for s in body.splitlines())))
    return loops


def calls(loops: list[Loop]) -> str:
    """A line of C for each loop, for compare_loops.c. It has the types, and then the arguments."""
    lines = []
    for loop in loops:
        types = [f"{a.type}_type{'*' * a.is_array}" for a in loop.arguments]
        values = [
            f"{a.type}_array({i})" if a.is_array else f"some_{a.type}()"
            for i, a in enumerate(loop.arguments)
        ]
        listed = f"({', '.join(types)}, size_t), ({', '.join(values)}, count)"
        lines.append(f"COMPARE({loop.name}, {int(bool(loop.result))}, {listed})\n")
    return "".join(lines)
