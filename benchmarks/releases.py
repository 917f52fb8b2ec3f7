"""The emulator and `fofb replay`, against released versions that are built from git's history."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from rings import ROOT, paper_devices

from .common import DIAMOND, QUICK, Row, sized

TWO_RATES = ROOT / "deploy" / "diamond2-two-rates.toml"
SECOND_RELEASE, THIRD_RELEASE = "7aba344", "c594328"
FLAGS = "-std=c99", "-O3", "-ffp-contract=fast", "-fno-trapping-math"
"""These are setup.py's in both of those releases."""
LIBRARIES = {
    "dsp/_libfofb": "dsp/runtime",
    "emulator/_libring": "emulator",
    "monitor/_libtiles": "monitor",
}


def built(commit, folder):
    """That version's tree in `folder`, with its C libraries. A smoke run takes this one instead."""
    if QUICK:
        return ROOT
    (tree := folder / commit).mkdir()
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(f"this benchmark needs a git clone that has the release {commit}")
    subprocess.run(["tar", "-x"], cwd=tree, input=archive.stdout, check=True)
    for library, sources in LIBRARIES.items():
        if files := sorted((tree / "fofb_service" / sources).glob("*.c")):
            output = tree / "fofb_service" / f"{library}.so"
            subprocess.run(["cc", "-shared", "-fPIC", *FLAGS, *files, "-o", output], check=True)
    return tree


def microseconds(job, count, *versions):
    """The least time for one sample in each (tree, configuration's text). They take turns."""

    def once(tree, text):
        with tempfile.TemporaryDirectory() as folder:
            (config := Path(folder) / "fofb.toml").write_text(text)
            path = os.pathsep.join([str(tree), str(tree / "tests" / "support")])
            script = Path(__file__).with_name("timed_jobs.py")
            command = sys.executable, "-P", script, job, config, str(count)
            environment = os.environ | {"PYTHONPATH": path}
            return 1e6 * float(subprocess.check_output(command, env=environment))

    times = [[once(*version) for version in versions] for _ in range(sized(3, 1))]
    return [min(each) for each in zip(*times, strict=True)]


def releases():
    two_rates = TWO_RATES.read_text()
    later_keys = "cores|slow_decimation|output_limit_amps|corrector_limit_amps|correction_limit_um"
    one_rate = re.sub(rf"(?m)^({later_keys}) = .*\n", "", two_rates)
    if QUICK:
        two_rates = one_rate = DIAMOND.read_text().replace("[stream]", "[stream]\ndecimation = 10")
    experiment = (
        '[planes.x]\nresponse = "model:diamond"\ndelay_samples = 9\nslow_corrector_hz = 500\n'
        "fast_corrector_hz = 500\nbandwidth_hz = 176\nslow_bandwidth_hz = 10\n"
    ) + "".join(f'{key} = "{numbers}"\n' for key, numbers in paper_devices().items())
    with tempfile.TemporaryDirectory() as folder:
        second, third = (built(commit, Path(folder)) for commit in (SECOND_RELEASE, THIRD_RELEASE))
        emulated, before = microseconds(
            "emulate", sized(100, 3), (ROOT, two_rates), (third, one_rate)
        )
        replayed, then = microseconds(
            "replay", sized(200_000, 2000), (ROOT, experiment), (second, experiment)
        )
    return [
        Row(
            f"An emulated sample of one plane of Diamond-II, against {THIRD_RELEASE}",
            f"{emulated:.1f} µs",
            f"{before:.1f} µs",
            f"{before / emulated:.2f} × as fast",
            "at least 2.4 ×",
            before / emulated >= 2.4,
        ),
        Row(
            f"A sample of `fofb replay`, against {SECOND_RELEASE}",
            f"{replayed:.2f} µs",
            f"{then:.2f} µs",
            f"{then / replayed:.2f} × as fast",
            "at least 1 ×",
            replayed <= then,
        ),
    ]
