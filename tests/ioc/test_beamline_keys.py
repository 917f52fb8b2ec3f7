import pytest

from fofb_service.config import load_config
from fofb_service.errors import FofbError
from ioc.site_files import served, site_files


def beamline(**keys):
    keys = {"name": '"I1"', "bpms": [1, 2], "distances_m": [1, 2]} | keys
    return "{" + ", ".join(f"{key} = {value}" for key, value in keys.items()) + "}"


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ([beamline(name='"I 1.a"')], "cannot be part of a PV's name"),
        ([beamline(name=f'"{"I" * 35}"')], "too long, as the prefix leaves it 34"),
        ([beamline(), beamline()], "two are named I1"),
        ([beamline(bpms=[1, 2, 3])], "needs two bpms"),
        ([beamline(bpms=[2, 2])], "more than once"),
        ([beamline(bpms=[8, 9])], "names BPM 9, but plane x has 8"),
        ([beamline(distances_m=[0, 0])], "in one place"),
        ([beamline(distances_m=[-1, -2])], "before the source"),
        ([beamline(size_um=4)], "must be for x and y"),
        ([beamline(divergence_urad=[0, 1])], "greater than 0"),
    ],
)
def test_a_wrong_beamline_is_refused_by_its_cause(small_config, tables, words):
    with pytest.raises(FofbError, match=words):
        served(load_config(small_config, [f"beamlines=[{', '.join(tables)}]"]))


def test_the_alarm_tree_has_no_pv_that_the_configuration_leaves_invalid(small_config):
    overrides = [f"beamlines=[{beamline(size_um='{ y = 4 }')}]", "planes.x.beam_size_um=100"]
    tree = site_files(load_config(small_config, overrides))["alarms.xml"]
    assert "Y:BEAMLINE:I1:FRACTION" in tree and "X:BEAMLINE" not in tree
    assert "X:IBM:FRACTION" in tree and "Y:IBM:FRACTION" not in tree
    assert 'HEADROOM:SLOW"' in tree
    unmonitored = load_config(small_config, ["monitor.correctors=[]"])
    assert "HEADROOM" not in site_files(unmonitored)["alarms.xml"]
