import csv
import os
import signal

import pytest

from simulator.sweeps.state import read_state
from tests.helpers import command, start, wait_until

SWEEP = ["sweep", "--snr-db", "-5,5", "--size", "4x6", "--trials", 25, "--channels", "few-path"]
SWEEP += ["--method", "frank-wolfe,bussgang"]


def results(folder):
    with (folder / "results.csv").open() as file:
        return [{**row, "seconds": None} for row in csv.DictReader(file)]


def sweep(folder, *words):
    done = command("hil-sim", *words, "--out", folder)
    assert done.returncode == 0, done.stderr
    return results(folder)


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    rows = sweep(folder, *SWEEP, "--workers", 1)
    assert (folder / "nmse.png").read_bytes().startswith(b"\x89PNG")
    return rows


def test_local_workers_change_nothing_and_a_cut_sweep_resumes(tmp_path, alone):
    assert sweep(tmp_path, *SWEEP, "--workers", 2) == alone
    errors = {(row["snr_db"], row["method"]): float(row["nmse_db"]) for row in alone}
    assert errors["5", "cramer-rao"] < errors["5", "frank-wolfe"] < errors["-5", "frank-wolfe"]
    assert all(
        float(r["nmse_db_low"]) < float(r["nmse_db"]) < float(r["nmse_db_high"]) for r in alone
    )
    state = tmp_path / "state.jsonl"
    state.write_bytes(state.read_bytes()[: state.stat().st_size // 2])
    assert sweep(tmp_path, *SWEEP, "--workers", 1) == alone
    assert "other settings" in command("hil-sim", *SWEEP, "--seed", 1, "--out", tmp_path).stderr


def test_ctrl_c_keeps_finished_trials(tmp_path):
    state = tmp_path / "state.jsonl"
    with start("hil-sim", *SWEEP, "--trials", 100_000, "--workers", 2, "--out", tmp_path) as run:
        try:
            wait_until(lambda: state.exists() and state.read_bytes().count(b"\n") > 3)
        finally:
            os.killpg(run.pid, signal.SIGINT)
        assert "Traceback" not in run.communicate(timeout=120)[1]
    assert len(read_state(state.read_bytes(), state)[1]) >= 3


def test_dask_gives_the_same_results(tmp_path, alone):
    import distributed

    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        local_directory=tmp_path / "dask",
    ) as cluster:
        assert sweep(tmp_path, *SWEEP, "--scheduler", cluster.scheduler_address) == alone
        assert cluster.scheduler.n_tasks >= 6


def test_an_impairment_sweep_goes_through_the_twin(tmp_path):
    words = ["sweep", "--size", "4", "--snr-db", 10, "--trials", 10, "--method", "frank-wolfe"]
    clean, noisy = sweep(tmp_path, *words, "--impairment", "chain_phase_deg=0,90", "--workers", 1)
    assert float(clean["nmse_db"]) < float(noisy["nmse_db"]) - 3


def test_the_papers_figures(tmp_path):
    done = command(
        "hil-sim", "paper", "--trials", 3, "--method", "bussgang", "--workers", 1, "--out", tmp_path
    )
    peaks = [
        float(line.split()[-2]) for line in done.stdout.splitlines() if "peak-to-average" in line
    ]
    assert peaks[0] + 6 < peaks[1]
    assert {"nmse_vs_snr.png", "nmse_vs_pilots.png", "rate_vs_pilots.png"} <= set(
        os.listdir(tmp_path)
    )
