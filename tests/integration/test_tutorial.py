"""The README, the tutorial and its notebook print what they say that they will."""

import copy
import re
import shlex

import nbformat
import pytest
from nbclient import NotebookClient

from tests.helpers import ROOT, command

NUMBER = re.compile(r"-?\d[\d,]*\.?\d*")


def matches(shown, printed):
    """The same words, and figures within what another processor's rounding can move them."""

    def figures(line):
        return [float(figure.replace(",", "")) for figure in NUMBER.findall(line)]

    same_words = NUMBER.sub("#", shown).split() == NUMBER.sub("#", printed).split()
    return same_words and figures(printed) == pytest.approx(figures(shown), rel=0.03, abs=2e-4)


def test_after_the_readme_each_command_prints_the_lines_shown(tmp_path):
    readme = (ROOT / "README.md").read_text("utf-8")
    for flags in re.findall(r"^scripts/run (.*?)#", readme, re.MULTILINE):
        if "--live" not in flags:  # which runs until it is stopped
            done = command("hil-rx", "run", *shlex.split(flags), cwd=tmp_path)
            assert done.returncode == 0, f"{flags}\n{done.stderr}"
    assert (tmp_path / "runs/first/report.html").exists()

    text = (ROOT / "docs/tutorial.md").read_text("utf-8")
    steps = re.findall(r"^\$ (.*)\n((?:[^$`].*\n)*)", text, re.MULTILINE)
    assert len(steps) >= 9
    for line, shown in steps:
        done = command(*shlex.split(line), cwd=tmp_path)
        assert done.returncode == 0, f"{line}\n{done.stderr}"
        for wanted in shown.splitlines():
            assert any(matches(wanted, got) for got in done.stdout.splitlines()), done.stdout
    assert (tmp_path / "runs/adaptive/estimates.mat").exists()


def test_the_notebook_gives_its_stored_outputs(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    stored = nbformat.read(ROOT / "docs/tutorial.ipynb", 4)
    again = NotebookClient(copy.deepcopy(stored), resources={"metadata": {"path": str(tmp_path)}})
    fresh = again.execute()

    def outputs(notebook):
        parts = [part for cell in notebook.cells for part in cell.get("outputs", [])]
        text = "".join(part.text for part in parts if part.get("name") == "stdout")
        kinds = [sorted(part.data) for part in parts if "data" in part]
        return text.splitlines(), kinds

    (shown, pictures), (printed, drawn) = outputs(stored), outputs(fresh)
    assert drawn == pictures and sum("image/png" in kinds for kinds in drawn) >= 3
    assert len(shown) >= 8
    for wanted, got in zip(shown, printed, strict=True):
        assert matches(wanted, got), got
