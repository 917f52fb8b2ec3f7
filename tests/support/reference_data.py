"""Files that the project may not redistribute, and where each one can be had.

They are looked for in ../shared. CONTRIBUTING.md lists the same sources.
"""

import os

import pytest
from rig import need
from rings import SHARED

CODEGEN, MML = "kmpape/fofb-amc540-codegen", "atcollab/MML"
BESSY, SIRIUS = "hz-b/MSc_FOFB-Simulation", "lnls-dig/fofb"

PUBLISHED = {
    "data/diamond_GoldenBPMResp_I04.mat": (CODEGEN, "ORMS/GoldenBPMResp_I04.mat"),
    "data/als_GoldenBPMResp_TopOff.mat": (
        MML,
        "machine/ALS/StorageRingOpsData/TopOff/GoldenBPMResp_TopOff.mat",
    ),
    "data/nsls2_GoldenBPMResp_v73.mat": (
        MML,
        "machine/NSLS2/StorageRingOpsData/User/GoldenBPMResp.mat",
    ),
    "data/bessy2_SmatX.npy": (BESSY, "data/SmatX.npy"),
    "data/bessy2_SmatY.npy": (BESSY, "data/SmatY.npy"),
    "data/sirius_sofb_respmat.txt.gz": (SIRIUS, "machine/SIRIUS/SI.21.04/sofb_respmat.txt"),
    "data/sirius_fofb_respmat.txt": (SIRIUS, "machine/SIRIUS/SI.21.04/fofb_respmat.txt"),
}
"""The GitHub repository that has each file, and the file's path there."""

_OF_DIAMOND = f"the matrix that it names is in https://github.com/{CODEGEN}"
_OF_SIRIUS = f"the matrices that it names are in https://github.com/{SIRIUS}"
_FROM_SOURCES = f"its numbers are those of the C sources in https://github.com/{CODEGEN}"

UNPUBLISHED = {
    "data/diamond_two_array_2022.npz": f"{_FROM_SOURCES}, under GSVD_IMC/out",
    "data/diamond_single_array_2022.npz": f"{_FROM_SOURCES}, under IMC/out",
    "configs/diamond-two-array.toml": _OF_DIAMOND,
    "configs/diamond-single-array.toml": _OF_DIAMOND,
    "configs/sirius.toml": _OF_SIRIUS,
    "configs/sirius-48khz.toml": _OF_SIRIUS,
    "configs/diamond2.toml": "deploy/diamond2-two-rates.toml describes the same ring",
    "inputs": "the other tests in tests/formats write files of the same kinds",
}
"""The nearest thing that is public, for each file that is not."""


def reference_file(name):
    """Return the path of a file in ../shared. Without the file, skip the test and say why."""
    if name in PUBLISHED:
        repository, path = PUBLISHED[name]
        copy = "a gzipped copy" if name.endswith(".gz") else "a copy"
        source = f"{copy} of {path} in https://github.com/{repository}"
    else:
        source = f"which is not published; {UNPUBLISHED[name]}"
    reason = f"needs ../shared/{name}, {source}"
    if os.getenv("FOFB_WITHOUT_DATA"):  # for a CI that cannot have the files
        pytest.skip(reason)
    need((SHARED / name).exists(), reason)
    return SHARED / name


def reference_config(ring):
    """Return the path of a ring's configuration in ../shared, or skip the test."""
    return reference_file(f"configs/{ring}.toml")
