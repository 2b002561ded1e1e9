"""The script for a Pluto's own shell, against stand-ins for its boot environment's tools."""

import shutil
import subprocess

import pytest

from tests.helpers import ROOT, require

TOOLS = """
fw_printenv() { printf '%s\\n' "$BOOT"; }
fw_setenv() { echo "$1=$2"; }
reboot() { echo reboot=yes; }
"""
FAULTY = "adi_loadvals=if test ${compatible} = ad9364 || test -n ${attr_val} = ad9364; then"
SOUND = "adi_loadvals=if test -n ${attr_name} && test -n ${attr_val}; then"


@pytest.mark.parametrize(
    ("boot", "name", "value"), [(FAULTY, "", ""), (SOUND, "compatible", "ad9361")]
)
def test_2r2t_avoids_the_variables_that_a_faulty_boot_script_misreads(boot, name, value):
    require(shutil.which("sh"), "a POSIX shell")
    script = TOOLS + (ROOT / "firmware_configs/enable_2r2t.sh").read_text("utf-8")
    printed = subprocess.check_output(
        [shutil.which("sh")], input=script, text=True, env={"BOOT": boot}
    )
    assert dict(line.split("=") for line in printed.split()) == {
        "attr_name": name,
        "attr_val": value,
        "compatible": "ad9361",
        "mode": "2r2t",
        "reboot": "yes",
    }
