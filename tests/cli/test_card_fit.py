"""What `analyse` and `export --runtime` say about the card, and whether their advice holds."""

import json
import re
import shutil

import pytest
from reference_data import reference_config
from rings import ROOT

from fofb_service.cli.fofb import main

TEN_TIMES_AS_FAST = ["sample_rate_hz=100000"]


@pytest.fixture
def fofb(capsys, tmp_path):
    """Runs a command, and returns its exit status and all that it printed."""

    def run(command, config, keys=(), *flags):
        output = ["--runtime", "-o", str(tmp_path / "out")] * (command == "export")
        status = main([command, str(config), *output, *(f"--set={k}" for k in keys), *flags])
        printed = capsys.readouterr()
        return status, json.loads(printed.out) if "--json" in flags else printed.out + printed.err

    return run


def advised_keys(text):
    return [f"{key}={n}" for key, n in re.findall(r"(dsp\.cores|planes\S+) = (\d+)", text)]


def test_a_design_that_fits(fofb, small_config):
    status, results = fofb("analyse", small_config, ["dsp.clock_mhz=1250"], "--json")
    card = results["y"]["card"]
    assert status == 0 and card["fits"] and card["advice"] is None
    assert 0 < card["cycles"] < card["budget"] == 125_000
    for command in ("analyse", "export"):
        _, output = fofb(command, small_config)
        assert f"fits one core, with an estimated {card['cycles']:,} cycles" in output


@pytest.mark.long
def test_the_experiment_at_100_khz_is_refused_with_advice_that_works(fofb, model_config, tmp_path):
    status, refusal = fofb("export", model_config, TEN_TIMES_AS_FAST)
    assert status == 2 and "cycles in a sample of 10,000" in refusal
    assert refusal.endswith("would pass the gate\n") and not (tmp_path / "out").exists()

    keys = TEN_TIMES_AS_FAST + advised_keys(refusal)
    assert fofb("analyse", model_config, keys)[0] == 0
    status, results = fofb("export", model_config, keys, "--json")
    assert status == 0 and results["x"]["card"]["fits"] and results["y"]["card"]["fits"]
    assert results["cores"] > 1 and results["firmware"] is None
    assert not (tmp_path / "out" / "fofb_glue.c").read_text().count("GSVD")


def test_analyse_passes_a_design_that_does_not_fit_and_advises_on_both_planes(fofb, small_config):
    keys = ["dsp.cores=3", "planes.x.slow_decimation=8"]
    status, results = fofb("analyse", small_config, keys, "--json")
    x, y = results["x"]["card"], results["y"]["card"]
    assert status == 0 and x["fits"] and not y["fits"]
    assert x["advice"] == {"cores": 3, "slow_decimation": 8, "passes_gate": True}
    assert y["advice"] == {"cores": 3, "slow_decimation": 2, "passes_gate": True}
    assert "does not fit: 3 cores can share the work only" in fofb("analyse", small_config, keys)[1]


def test_advice_goes_back_to_one_rate_if_only_that_passes_the_gate(fofb, small_config):
    def low_peak_db(decimation):
        keys = [f"planes.{p}.slow_decimation={decimation}" for p in "xy"]
        results = fofb("analyse", small_config, keys, "--json")[1]
        return max(each["low_peak_db"] for each in results.values())

    one_rate, two_rates = low_peak_db(1), low_peak_db(2)
    assert one_rate < two_rates
    keys = ["dsp.cores=3", f"limits.low_peak_db={(one_rate + two_rates) / 2}"]
    advice = fofb("analyse", small_config, keys, "--json")[1]["y"]["card"]["advice"]
    assert advice == {"cores": 1, "slow_decimation": 1, "passes_gate": True}


def test_advice_that_would_fail_the_gate_says_so(fofb, small_config):
    status, refusal = fofb("export", small_config, ["dsp.cores=3", "limits.peak_db=0.5"])
    assert status == 2 and "but would fail the gate: in plane x, " in refusal


def test_no_advice_is_made_up_where_nothing_would_do(fofb, small_config):
    status, results = fofb("analyse", small_config, ["dsp.clock_mhz=1"], "--json")
    assert status == 0 and results["y"]["card"]["advice"] is None
    status, refusal = fofb("export", small_config, ["dsp.clock_mhz=1"])
    assert status == 2 and "no cores and slow_decimation would do" in refusal


@pytest.mark.long
def test_gains_too_large_for_a_cores_memory_are_refused(fofb, model_configs):
    status, refusal = fofb("export", model_configs / "single-array.toml", ["dsp.clock_mhz=5000"])
    assert status == 2 and "kB of the 470 kB there is" in refusal and advised_keys(refusal)


def test_no_text_of_the_users_is_exported(fofb, small_config, tmp_path):
    config = shutil.copy(small_config, tmp_path / "HOSTILE.toml")
    assert fofb("export", config, ["prefix=HOSTILE:", "dsp.window=HOSTILE*/"])[0] == 0
    assert not any("HOSTILE" in path.read_text() for path in (tmp_path / "out").iterdir())


def test_planes_share_a_window_only_if_the_configuration_says_so(fofb, small_config, tmp_path):
    def windows(*keys):
        assert fofb("export", small_config, keys)[0] == 0
        return re.findall(r"GLUE_SETUP {{(.*?)}", (tmp_path / "out/fofb_glue_sizes.h").read_text())

    assert windows() == ["8, 12, 8, 12"] * 2
    assert windows("dsp.y.window=ipbus://127.0.0.1") == ["8, 12, 0, 0", "0, 0, 8, 12"]


@pytest.mark.long
@pytest.mark.parametrize(
    "name", ["ioc/demo.toml", *sorted(f"deploy/{p.name}" for p in ROOT.glob("deploy/*.toml"))]
)
def test_our_configurations_export_as_they_are(fofb, model_configs, tmp_path, name):
    (tmp_path / "matrices").mkdir()  # the site's example leaves its matrix to the site
    shutil.copy(model_configs / "GoldenBPMResp.mat", tmp_path / "matrices")
    status, output = fofb("export", shutil.copy(ROOT / name, tmp_path))
    assert status == 0, output


def cores_in_the_guide(folder):
    return set(re.findall(r"fofb_glue_main\((\d)\)", (folder / "STEPS.md").read_text()))


def test_the_guide_names_each_core_that_is_used(fofb, small_config, tmp_path):
    keys = ["dsp.cores=3", "planes.x.slow_decimation=8", "planes.y.slow_decimation=8"]
    status, output = fofb("export", small_config, keys)
    assert status == 0, output
    assert cores_in_the_guide(tmp_path / "out") == set("765")


@pytest.mark.long
@pytest.mark.parametrize(("name", "cores"), [("diamond2", 7), ("sirius-48khz", 5)])
def test_the_large_rings_export_as_they_are(fofb, tmp_path, name, cores):
    status, output = fofb("export", reference_config(name))
    assert status == 0, output
    assert cores_in_the_guide(tmp_path / "out") == set("76543210"[:cores])
