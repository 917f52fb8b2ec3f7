"""The service's right to the card's UIO device. No container or systemd unit is started."""

import os
import re
import shutil
import subprocess

from rig import need
from rings import ROOT


def test_a_unit_loads_the_module_of_each_device_group_that_it_allows():
    """systemd.resource-control(5): a group that is unknown when the unit starts is dropped."""
    unit = (ROOT / "deploy" / "fofb-ioc.service").read_text()
    head = unit[: unit.index("[Service]")]
    (module,) = re.findall(r"(?m)^DeviceAllow=char-(\w+) rw$", unit)
    for key in ("Wants", "After"):
        assert re.search(rf"(?m)^{key}=.*\bmodprobe@{module}\.service", head)


def test_the_containers_user_gets_the_devices_group(tmp_path):
    """The printed command, for a file that has the rights which the manual's udev rule gives."""
    as_root = ["sudo", "-n"] if os.geteuid() and os.getenv("CI") else []  # as .ci/run has it
    can_change = (as_root or os.geteuid() == 0) and shutil.which("setpriv")
    need(can_change, "becoming another user needs root, and setpriv")
    (device := tmp_path / "uio0").touch()
    device.chmod(0o660)
    subprocess.run([*as_root, "chown", "0:4321", device], check=True)
    tmp_path.chmod(0o755)
    text = (ROOT / "deploy" / "Containerfile").read_text().replace("\\\n#", "")
    options = re.search(r"podman run (.*)", text)[1].replace("/dev/uio0", "uio0")
    words = subprocess.check_output(["sh", "-c", f"echo {options}"], cwd=tmp_path, text=True)
    groups = ",".join(["999", *re.findall(r"--group-add=(\d+)", words)])
    user = [*as_root, "setpriv", "--reuid=999", "--regid=999", f"--groups={groups}"]
    assert subprocess.run([*user, "sh", "-c", ": <> uio0"], cwd=tmp_path).returncode == 0
