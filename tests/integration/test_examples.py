import re
import subprocess
import sys

import pytest

from tests.helpers import ROOT

EXAMPLES = sorted((ROOT / "docs" / "examples").glob("*.py"))


def run_python(*words, cwd):
    done = subprocess.run([sys.executable, *words], capture_output=True, text=True, cwd=cwd)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize(
    "path", [p for p in EXAMPLES if p.stem.startswith("own_")], ids=lambda p: p.stem
)
def test_example_estimates_a_channel(path, tmp_path):
    figures = re.findall(r"(-?\d+\.\d+) dB", run_python(path, cwd=tmp_path))
    assert figures
    assert all(float(figure) < -1 for figure in figures)


def test_the_fixtures_work_in_somebody_elses_project(tmp_path):
    (tmp_path / "test_mine.py").write_text((ROOT / "docs/examples/test_with_twin.py").read_text())
    assert "2 passed" in run_python("-m", "pytest", "-q", cwd=tmp_path)
