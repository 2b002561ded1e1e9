import re
import subprocess
import sys

import pytest

from tests.helpers import ROOT

EXAMPLES = ROOT / "docs" / "examples"
# The examples are seeded, so each figure is known: (value, tolerance), in the order printed.
FIGURES = {
    "own_bits.py": [(-5.7, 0.3), (-15.8, 1.0)],
    "own_estimator.py": [(-9.8, 0.3), (-7.1, 0.3), (-7.7, 0.3)],
    "own_radio.py": [(25_000, 20), (-10.9, 0.8)],
}


def run_python(*words, cwd):
    done = subprocess.run([sys.executable, *words], capture_output=True, text=True, cwd=cwd)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("name", sorted(path.name for path in EXAMPLES.glob("own_*.py")))
def test_an_example_prints_its_known_figures(name, tmp_path):
    printed = re.findall(r"(-?[\d,.]+) (?:dB|Hz)", run_python(EXAMPLES / name, cwd=tmp_path))
    expected = [pytest.approx(value, abs=tolerance) for value, tolerance in FIGURES[name]]
    assert [float(figure.replace(",", "")) for figure in printed] == expected


def test_the_code_in_the_python_guide_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text("utf-8"), re.S
    ):
        exec(code, names)
    assert names["run"].nmse_db < names["again"].nmse_db < -8
    assert len(names["estimates"]) >= 8


def test_the_fixtures_work_in_somebody_elses_project(tmp_path):
    (tmp_path / "test_mine.py").write_text((ROOT / "docs/examples/test_with_twin.py").read_text())
    assert "2 passed" in run_python("-m", "pytest", "-q", cwd=tmp_path)
