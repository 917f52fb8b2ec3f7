"""What can be tested of `make dsp` without the DSP's compiler."""

import pytest

from tools.dsp import meter
from tools.dsp.inputs import DESIGNS, scene_inputs

pytestmark = pytest.mark.long

# Sums the five words at address 0, with a pipelined loop, as the hash of the phase named at 20.
SUM = """\
scene:
or .D2 0,b3,b10
callp .S2 <sample_begins>,b3
mvk .S2 5,b0
|| mvk .S1 0,a5
|| mvk .L2 0,b4
mvc .S2 b0,ilc
nop 3
sploop 2
ldw .D1T2 *a5++[1],b5
nop 4
spkernel 2,0
|| add .L2 b4,b5,b4
callp .S2 <sample_ends>,b3
mvk .S1 20,a4
callp .S2 <phase_ends>,b3
bnop .S2 b10,5
sample_begins:
bnop .S2 b3,5
sample_ends:
bnop .S2 b3,5
phase_ends:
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
    (tmp_path / "image").write_bytes(words + b"sum\0")
    meter.build_simulator(tmp_path, "-O0")
    (phase,) = meter.simulate(tmp_path)
    # A return; the loop's start; four intervals and one whole iteration; and a call.
    assert (phase["name"], phase["hash"], phase["worst"]) == ("sum", 54321, 6 + 6 + 4 * 2 + 6 + 6)


def test_every_phase_of_the_scene_does_what_it_says(tmp_path):
    meter.write_inputs(tmp_path, scene_inputs(DESIGNS[1]))
    phases = meter.play_on_pc(tmp_path)
    assert phases[-1]["name"] == "opening"
    assert [phase["name"] for phase in phases if not phase["hash"]] == []
