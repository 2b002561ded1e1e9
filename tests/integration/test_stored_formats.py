"""What a release stored must open in every later one. Never regenerate tests/fixtures."""

import shutil

import numpy as np
import pytest

from hil_receiver.metrics import nmse_db
from tests.helpers import ROOT, command, read_run

FIXTURES = ROOT / "tests" / "fixtures"


@pytest.mark.parametrize("name", ["run_v1_twin", "run_v1_bench"])
def test_recordings_replay(tmp_path, name):
    assert (
        command("hil-rx", "replay", FIXTURES / name, "--out", tmp_path).stderr.count("damaged") == 0
    )
    (old, old_lines), (new, new_lines) = read_run(FIXTURES / name), read_run(tmp_path)
    assert new.keys() == old.keys()
    for key in old.keys() - {"H_hat"}:
        np.testing.assert_array_equal(new[key], old[key])
    assert nmse_db(old["H_hat"], new["H_hat"]) < -20  # rounding differs between processors
    for key in ("frame", "status", "noise_std", "carrier_offset_hz", "multibit_steps"):
        assert [line[key] for line in new_lines] == [line[key] for line in old_lines]


def test_recorded_samples_replay(tmp_path):
    samples = FIXTURES / "run_v1_bench" / "samples.sigmf-meta"
    command("hil-rx", "replay", samples, "--profile", "pluto_2x2", "--snr-db", 5, "--out", tmp_path)
    assert [line["status"] for line in read_run(tmp_path)[1]] == ["estimated"] * 2


@pytest.mark.parametrize("name", ["run_v1_twin", "run_v1_killed"])
def test_run_folders_open(tmp_path, name):
    folder = shutil.copytree(FIXTURES / name, tmp_path / "run")
    assert "3 of 3 estimated" in command("hil-rx", "report", folder).stdout
    np.testing.assert_equal(read_run(folder), read_run(FIXTURES / "run_v1_twin"))
    assert "median frame" in (folder / "report.html").read_text()


@pytest.mark.parametrize(
    ("file", "damage", "words"),
    [
        ("frames.jsonl", lambda data: data[:-40], "2 of 2 estimated"),
        ("H_hat.npy", lambda data: data[:-40], "2 of 2 estimated"),
        ("H_hat.npy", lambda data: data[:40], "missing or damaged"),
        ("run.json", lambda data: data[:-40], "is damaged"),
        (
            "run.json",
            lambda data: data.replace(b'"format_version": 1', b'"format_version": 3'),
            "Upgrade",
        ),
    ],
)
def test_damaged_run_folders_give_what_is_whole(tmp_path, file, damage, words):
    folder = shutil.copytree(FIXTURES / "run_v1_killed", tmp_path / "run")
    (folder / file).write_bytes(damage((folder / file).read_bytes()))
    done = command("hil-rx", "report", folder)
    assert words in done.stdout + done.stderr
    assert done.stderr.startswith("error" if done.returncode else "warning")
