"""A sweep does not pass off an older method's results as those of the present one."""

import sys

import pytest

import simulator
from hil_receiver import InputError

METHOD = """
import numpy as np
def guess(observation, settings):
    from lab.tuning import WEIGHT
    return np.eye(2) + WEIGHT
"""


@pytest.fixture
def lab(tmp_path, monkeypatch):
    (tmp_path / "lab").mkdir()
    (tmp_path / "lab/__init__.py").touch()
    (tmp_path / "lab/method.py").write_text(METHOD)
    (tmp_path / "lab/tuning.py").write_text("from .values import WEIGHT")
    (tmp_path / "lab/values.py").write_text("WEIGHT = 0")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("simulator.sweeps.study.plot_metric", lambda *_: None)
    yield tmp_path / "lab"
    for name in [name for name in sys.modules if name.partition(".")[0] == "lab"]:
        del sys.modules[name]


@pytest.mark.parametrize("method", ["lab/method.py:guess", "lab.method:guess"])
@pytest.mark.parametrize("edited", ["method.py", "values.py"])
def test_a_change_in_the_method_or_in_what_it_imports_is_noticed(lab, method, edited):
    def sweep(**more):
        ones = [[[1, 1], [1, 1]]]
        return simulator.sweep(method=method, channels=ones, snr_db=0, workers=1, out="s", **more)

    first, again = sweep(), sweep()
    assert first.rows[0]["nmse_db"] == pytest.approx(-3.0103)
    assert "reused" in again.summary and "reused" not in first.summary
    text = (lab / edited).read_text()
    (lab / edited).write_text(text.replace("+ WEIGHT", "+ 1").replace("= 0", "= 1.0"))
    with pytest.raises(InputError, match=f"method has changed.*{edited[:-3]}"):
        sweep()
    assert sweep(restart=True).rows[0]["nmse_db"] == pytest.approx(-10)
