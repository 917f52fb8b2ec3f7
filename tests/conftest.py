"""Everything that the tests start, and every client, stays on loopback."""

import os

from fofb_service.process_settings import single_threaded_blas

single_threaded_blas()
# An IOC's computing child lowers its own priority, so other tests would starve it. At the lowest
# priority there is, all that the tests start is equal.
os.nice(19)

import network  # noqa: E402

os.environ.update(network.ENVIRONMENT)

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402
from hypothesis.internal.conjecture import providers  # noqa: E402
from reference_data import reference_config  # noqa: E402
from rig import EMULATE_PATIENTLY, Rig, need, run  # noqa: E402
from rings import write_model_configs, write_small_config  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
# Hypothesis also draws the literals of whichever of our modules have been imported. A seed would
# then give other examples after other tests, on another worker, or after any edit of the source.
assert providers._get_local_constants, "Hypothesis now collects those literals elsewhere"
providers._get_local_constants = providers.Constants


@pytest.fixture(scope="session")
def model_configs(tmp_path_factory):
    """A folder with single-array.toml and two-array.toml, on the built-in Diamond. Read only."""
    return write_model_configs(tmp_path_factory.mktemp("model"))


@pytest.fixture(scope="session")
def model_config(model_configs):
    """A ring of the paper's size: 96 BPMs, 96 slow and 64 fast correctors."""
    return model_configs / "two-array.toml"


@pytest.fixture(scope="session")
def config_of(model_configs):
    """A function from a ring's name to its configuration, which lets one test run on both kinds.

    "model-two-array" and "model-single-array" are built in. Any other name is a ring of the
    reference data, and the test is skipped without that.
    """

    def config_of(ring):
        if ring.startswith("model-"):
            return model_configs / f"{ring.removeprefix('model-')}.toml"
        return reference_config(ring)

    return config_of


@pytest.fixture
def offscreen():
    """The environment of a process that runs Qt without a display."""
    qt = run("python", "-c", "import PyQt5.QtWidgets")
    need(qt.returncode == 0, f"Qt lacks a system library: {qt.stderr[-200:]}")
    return os.environ | {"QT_QPA_PLATFORM": "offscreen"}


@pytest.fixture
def small_config(tmp_path):
    return write_small_config(tmp_path)


@pytest.fixture
async def make_rig(tmp_path):
    rigs = []

    def make(config, *overrides, **options):
        overrides = "emulator.seed=1", *overrides  # or each run would have another ring
        rigs.append(Rig(tmp_path / f"rig{len(rigs)}", config, overrides, **options))
        return rigs[-1]

    yield make
    for rig in rigs:
        rig.close()
    for rig in rigs:
        assert "Traceback" not in rig.logs()


@pytest.fixture
def rig(make_rig, small_config):
    """A small ring, with nothing started yet."""
    return make_rig(small_config)


@pytest.fixture
def make_large_rig(make_rig, model_config):
    """For a ring of the paper's size, whose emulator waits a little for an IOC that is behind."""
    return lambda *overrides: make_rig(model_config, *overrides, emulate=EMULATE_PATIENTLY)


@pytest.fixture(params=[1, pytest.param(8, marks=pytest.mark.long)], ids=["one_rate", "two_rates"])
def either_rate(request, monkeypatch):
    """Runs a test's `PlainRing`s with one rate, and again with two."""
    monkeypatch.setattr("plain_ring.PlainRing.decimation", request.param)
