"""Write the runtime's fofb_c6000_loops.c, which is the loops of loops.txt as C6000 assembly."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from .loops import BYTES, RESULTS, SOURCE, Loop, Step, constant_words, read_loops
from .schedule import Schedule, schedule

OUTPUT = Path(__file__).parents[2] / "fofb_service" / "dsp" / "runtime" / "fofb_c6000_loops.c"
HEAD = """\
/* Written by `python -m tools.dsp.pipeline` from tools/dsp/loops.txt. Do not edit.
 *
 * These are the PIPELINED loops for GCC on a C674x or C66x. Side A of the core works up from the
 * first element, and side B does the same work down from the last. If the count is odd, both do the
 * middle element in the same cycles, and so store the same value. Each line is one instruction of
 * each side, and `||` joins it to the cycle of the line before. */
#include "fofb_private.h"

#ifdef WITH_ASSEMBLY
"""
SIDES = {"A": 1, "B": 2}
ARGUMENTS = [(side, number) for number in range(4, 14, 2) for side in SIDES]
"""The registers in which the arguments come. A double also has the next one."""
CONDITIONS, SCRATCH, HIGH = range(3), (4, 5, 6, 7, 8, 9), range(16, 32)
"""The registers of each side that a function may change. B3 has its return address."""
COUNT_CYCLES = 7  # until the count is in ILC, and SPLOOP may read it
OFFSETS = {4: "B0", 8: "B2"}  # of an array's last element, by its size
OFFSETS_CYCLE = 3  # in which those are ready


class Registers:
    """Each name's register, which has the same number on both sides."""

    def __init__(self, loop: Loop, plan: Schedule) -> None:
        self.numbers: dict[object, int] = {}
        self.pairs: set[object] = set()
        self._busy: dict[int, set[int]] = defaultdict(set)
        self._interval, always = plan.interval, range(plan.interval)
        sizes = {a.name: 4 if a.is_array else BYTES[a.type] for a in loop.arguments}
        names = [
            name.removesuffix(".hi").removesuffix(".lo") for s in loop.steps for name in s.reads
        ]
        names += [step.array for step in loop.steps if step.array and step.index]
        self.fixed = [name for name in dict.fromkeys(names) if name not in loop.variables]
        """The constants, the scalar arguments, the result, and the arrays that are indexed."""
        self.streams = [step for step in loop.steps if step.array and not step.index]
        """The loads and stores that each have a pointer of their own."""

        wide = {n: sizes.get(n) == 8 or len(constant_words(n) or ()) == 2 for n in self.fixed}
        for name in sorted(self.fixed, key=lambda name: not wide[name]):
            self._give(name, wide[name], always, list(HIGH))
        for step in self.streams:
            self._give(step, False, always, list(HIGH))
        conditions = {step.condition for step in loop.steps}
        variables = loop.variables
        for name in sorted(variables, key=lambda n: (n not in conditions, not variables[n])):
            choices = [*CONDITIONS] if name in conditions else [*SCRATCH, *HIGH, *CONDITIONS]
            self._give(name, variables[name], plan.lives[name], choices)

    def _give(self, name: object, is_pair: bool, life: range, choices: list[int]) -> None:
        cycles = {cycle % self._interval for cycle in life}
        for number in choices:
            wanted = range(number, number + 1 + is_pair)
            aligned = not is_pair or (number % 2 == 0 and number + 1 in choices)
            if aligned and not any(self._busy[n] & cycles for n in wanted):
                for n in wanted:
                    self._busy[n] |= cycles
                self.numbers[name] = number
                self.pairs |= {name} if is_pair else set()
                return
        raise ValueError(f"no register is free for {name}")

    def text(self, name: str, side: str) -> str:
        if name[-3:] in (".hi", ".lo"):
            return f"{side}{self.numbers[name[:-3]] + name.endswith('.hi')}"
        number = self.numbers[name]
        return f"{side}{number + 1}:{side}{number}" if name in self.pairs else f"{side}{number}"


def _instruction(step: Step, unit: str, side: str, registers: Registers) -> str:
    def named(name: str) -> str:
        return name if name == step.immediate else registers.text(name, side)

    operands, unit = [named(name) for name in step.operands], f".{unit}{SIDES[side]}"
    if step.array:
        unit += f"t{SIDES[side]}"
        if step.index:
            operands.append(f"*+{named(step.array)}[{named(step.index)}]")
        else:
            operands.append(f"*{side}{registers.numbers[step]}{'++' if side == 'A' else '--'}[1]")
    if step.result:
        operands.append(named(step.result))
    condition = f"[{'!' * step.is_negated}{named(step.condition)}] " if step.condition else ""
    return f"{condition}{step.mnemonic} {unit} {', '.join(operands)}"


class Move(NamedTuple):
    """An instruction that sets a register up before the loop."""

    mnemonic: str
    side: str
    operands: str
    crosses: bool = False
    """Whether it reads a register of the other side."""
    earliest: int = 0


def _moves(loop: Loop, registers: Registers, side: str) -> Iterator[Move]:
    places = {a.name: ARGUMENTS[i] for i, a in enumerate(loop.arguments)}
    sizes = {a.name: BYTES[a.type] for a in loop.arguments}
    for name in registers.fixed:
        number = registers.numbers[name]
        words = (RESULTS[name][1],) if name in RESULTS else constant_words(name)
        for k, word in enumerate(words or ()):
            yield Move("mvkl", side, f"{word:#x}, {side}{number + k}")
            if word > 0x7FFF:  # it waits for the same unit, and so comes later
                yield Move("mvkh", side, f"{word:#x}, {side}{number + k}")
        for k in range(0 if words else 1 + (name in registers.pairs)):
            source, at = places[name]
            yield Move("mv", side, f"{source}{at + k}, {side}{number + k}", source != side)
    for step in registers.streams:
        array, to = str(step.array), f"{side}{registers.numbers[step]}"
        source, at = places[array]
        if side == "A":
            yield Move("mv", side, f"{source}{at}, {to}", source != side)
        else:
            operands = f"{OFFSETS[sizes[array]]}, {source}{at}, {to}"
            yield Move("add", side, operands, source != side, OFFSETS_CYCLE)


def _preamble(loop: Loop, registers: Registers) -> list[list[str]]:
    """The instructions of each cycle before the loop. ILC gets half the count, rounded up."""
    source, at = ARGUMENTS[len(loop.arguments)]
    x = "x" * (source == "A")
    cycles: dict[int, dict[str, str]] = defaultdict(dict)
    cycles[0] = {"l2": f"add .l2{x} -1, {source}{at}, B0", "x2": ""}
    cycles[1] = {"l2": "add .l2 2, B0, B1", "s2": "shl .s2 B0, 2, B0"}
    cycles[2] = {"l2": "add .l2 B0, B0, B2", "s2": "shru .s2 B1, 1, B1"}
    cycles[3] = {"s2": "mvc .s2 B1, ILC"}
    for move in (move for side in SIDES for move in _moves(loop, registers, side)):
        n = SIDES[move.side]
        units = "s" if move.mnemonic.startswith("mvk") else "ls" if move.crosses else "dls"
        cycle, unit = next(
            (cycle, f"{unit}{n}")
            for cycle in range(move.earliest, 99)
            for unit in units
            if f"{unit}{n}" not in cycles[cycle] and not (move.crosses and f"x{n}" in cycles[cycle])
        )
        cycles[cycle][unit] = f"{move.mnemonic} .{unit}{'x' * move.crosses} {move.operands}"
        cycles[cycle] |= {f"x{n}": ""} if move.crosses else {}
    count = max(COUNT_CYCLES, *(cycle + 1 for cycle in cycles if cycles[cycle]))
    return [[text for text in cycles[cycle].values() if text] for cycle in range(count)]


def _lines(cycles: list[list[str]]) -> Iterator[str]:
    """Two instructions to a line. The last cycle never follows a NOP of several cycles."""
    idle = 0
    for number, packet in enumerate(cycles):
        idle += not packet
        if idle and (packet or number >= len(cycles) - 3 or idle == 9):
            yield f"nop {idle}"
            idle = 0
        if packet and packet[0].startswith("spkernel"):
            yield packet[0]
            packet = ["|| " + packet[1], *packet[2:]]
        for at in range(0, len(packet), 2):
            yield "|| " * (at > 0) + r"\n|| ".join(packet[at : at + 2])


def assembly(loop: Loop) -> str:
    """One function, as a statement of C."""
    plan = schedule(loop)
    registers = Registers(loop, plan)
    body: list[list[str]] = [[] for _ in range(max(plan.times) + 1)]
    for step, time, unit in zip(loop.steps, plan.times, plan.units, strict=True):
        body[time] += [_instruction(step, unit, side, registers) for side in SIDES]
    # What follows the loop waits until its last element is done.
    body[-1].insert(0, "spkernel {}, {}".format(*divmod(len(body) - plan.interval, plan.interval)))
    ending = ["nop 1", "bnop .s2 B3, 5"]
    if name := loop.result:
        both = ", ".join(registers.text(name, side) for side in SIDES)
        ending = ["nop 1", "bnop .s2 B3, 4", f"{RESULTS[name][0]} .l1x {both}, A4"]
    symbol = f"fofb_pipelined_{loop.name}"
    lines = [r".text\n.balign 32", f".globl {symbol}", f"{symbol}:"]
    lines += [
        *_lines(_preamble(loop, registers)),
        f"sploop {plan.interval}",
        *_lines(body),
        *ending,
    ]
    title = f"/* {loop.name}: cycles for each pair of elements: {plan.interval}. */"
    return f"{title}\n__asm__(\n" + "\n".join(rf'    "{line}\n"' for line in lines) + ");\n"


def c_file() -> str:
    loops = read_loops(SOURCE.read_text())
    return "\n".join([HEAD, *map(assembly, loops), "#endif\n"])


if __name__ == "__main__":
    OUTPUT.write_text(c_file())
