"""What can be tested of `make dsp` without the DSP's compiler."""

import re

import pytest

from tools.dsp import meter, pipeline
from tools.dsp.cases import Case
from tools.dsp.inputs import scene_inputs
from tools.dsp.loops import SOURCE, read_loops

pytestmark = pytest.mark.long

# Sums the five words at address 120, with a pipelined loop, as the hash of the phase named at 140.
SUM = """\
scene:
or .D2 0,b3,b10
callp .S2 <work_begins>,b3
mvk .S2 5,b0
|| mvk .S1 120,a5
|| mvk .L2 0,b4
mvc .S2 b0,ilc
nop 3
sploop 2
ldw .D1T2 *a5++[1],b5
nop 4
spkernel 2,0
|| add .L2 b4,b5,b4
callp .S2 <work_ends>,b3
mvk .S1 140,a4
callp .S2 <phase_ends>,b3
bnop .S2 b10,5
work_begins:
bnop .S2 b3,5
work_ends:
bnop .S2 b3,5
phase_ends:
bnop .S2 b3,5
leave_uncached:
bnop .S2 b3,5
invalidate:
bnop .S2 b3,5
write_back:
bnop .S2 b3,5
"""


def as_objdump_prints(source):
    lines, address = [], 0
    labels = {}
    for line in source.splitlines():
        if line.endswith(":"):
            labels[line[:-1]] = address
            lines.append(f"{address:08x} <{line[:-1]}>:")
        else:
            lines.append(f"{address:8x}:\t{line}")
            address += 4
    listing = "\n".join(lines)
    for name, at in labels.items():
        listing = listing.replace(f"<{name}>,", f"{at:x} <{name}>,")
    return listing


def test_the_simulator_runs_and_counts_a_pipelined_loop(tmp_path):
    (tmp_path / "listing").write_text(as_objdump_prints(SUM))
    words = b"".join(n.to_bytes(4, "little") for n in (1, 20, 300, 4000, 50000))
    (tmp_path / "image").write_bytes(bytes(120) + words + b"sum\0")
    (phase,) = meter.simulate(tmp_path, meter.build_simulator(tmp_path, "-O0"))
    (work,) = phase["longest"]
    assert (phase["name"], phase["hash"]) == ("sum", 54321)
    # A return; the loop's start; four intervals and one whole iteration; and a call.
    assert work["cycles"] == 6 + 6 + 4 * 2 + 6 + 6
    assert work["cache_misses"] == 2  # a line begins at 128


def test_every_phase_of_the_scenes_does_what_it_says(tmp_path):
    objects = meter.compile_for_pc(tmp_path / "objects", "-O0")
    for cores, decimation in (1, 1), (1, 8), (4, 8):
        sizes = {"shape": (50, 70), "used": (45, 40, 21), "lines": 2}
        case = Case(name="small", cores=cores, decimation=decimation, **sizes)
        meter.write_inputs(tmp_path, scene_inputs(case))
        phases = meter.play_on_pc(tmp_path, objects)
        assert phases[-1]["name"] == "opening"
        assert [phase["name"] for phase in phases if not phase["hash"]] == []


def test_every_pipelined_kernel_has_a_loop_with_its_arguments():
    sources = "".join(path.read_text() for path in meter.RUNTIME.glob("*.[ch]"))
    declared = re.findall(r"(?m)^PIPELINED\(\w+, (\w+),([^)]*)\)", sources)
    in_c = {name: re.findall(r"(\w+)(?:,|$)", listed) for name, listed in declared}
    loops = read_loops(SOURCE.read_text())
    assert in_c == {loop.name: [*(a.name for a in loop.arguments), "count"] for loop in loops}


def test_the_assembly_is_what_the_loops_give():
    assert pipeline.OUTPUT.read_text() == pipeline.c_file(), "run python -m tools.dsp.pipeline"
