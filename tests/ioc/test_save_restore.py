from ioc.save_restore import NOT_RESTORED
from ioc.table import GROUPS


def test_what_is_left_out_of_a_restore_is_a_writable_pv():
    assert set(NOT_RESTORED) <= {pv.name for group in GROUPS for pv in group.pvs if pv.write}
