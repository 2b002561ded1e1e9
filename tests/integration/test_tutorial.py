import re
import shlex

from tests.helpers import ROOT, command


def test_every_command_of_the_tutorial_works(tmp_path):
    lines = re.findall(r"^hil-.*", (ROOT / "docs/tutorial.md").read_text(), re.MULTILINE)
    assert len(lines) >= 5
    for line in lines:
        done = command(*shlex.split(line), cwd=tmp_path)
        assert done.returncode == 0, f"{line}\n{done.stderr}"
    assert (tmp_path / "runs/adaptive/estimates.mat").exists()
