"""The manual's list of what each role may write is the IOC's."""

import re

from rings import ROOT

from ioc.access import WRITABLE
from ioc.table import GROUPS


def test_the_page_on_access_names_the_pvs_that_roles_may_write():
    page = (ROOT / "docs" / "how-to" / "control-access.md").read_text()
    writable = {pv.name for group in GROUPS for pv in group.pvs if pv.write}
    (roles,) = re.findall(r"(?ms)^1\. .*?^2\. ", page)
    assert set(re.findall(r"`(.*?)`", roles)) & writable == set().union(*WRITABLE.values())
