"""Runs described by hand, so that each figure has a known right answer."""

import json

import numpy as np

from hil_receiver import Training
from hil_receiver.estimators.settings import Settings
from hil_receiver.pipeline.info import RunInfo
from hil_receiver.reporting.summary import result_rows, setup_rows
from hil_receiver.reporting.tally import Tally


def info(size=2, bench=None, settings=None, taps=1, **more):
    training = Training.zadoff_chu(size, 4 * size * taps, num_taps=taps)
    return RunInfo("bench", size, training, settings or Settings(), bench or {}, **more)


def record(frame=0, status="estimated", **values):
    return {
        "frame": frame,
        "status": status,
        "multibit_steps": [],
        "warnings": [],
        "paths": [],
    } | values


def summary(records, run=None):
    """Return the text of each label; several rows with one label are joined."""
    run, found = run or info(), {}
    for label, text in setup_rows(run) + result_rows(run, Tally.of(records)):
        found[label] = f"{found[label]} | {text}" if label in found else text
    return found


def write_folder(path, records, run=None, estimates=None):
    run = run or info()
    path.mkdir(parents=True)
    (path / "run.json").write_text(json.dumps({"format_version": 1, "run": run.to_json()}))
    (path / "frames.jsonl").write_text("".join(json.dumps(line) + "\n" for line in records))
    ones = np.ones((len(records), *run.channel_shape), complex)
    np.savez(path / "estimates.npz", H_hat=ones if estimates is None else estimates)
    return path
