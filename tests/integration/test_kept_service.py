"""The service that a process keeps between its runs."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

import hil_receiver as hil
from hil_receiver.service import kept
from tests.helpers import wait_until

SMALL = {"frames": 2, "num_rx": 2, "num_tx": 2, "method": "bussgang"}


@pytest.fixture
def services(monkeypatch):
    """Start without a kept service, and return a function that lists those that now run."""
    keeper, others = kept._ServiceKeeper(), psutil.Process().children()
    monkeypatch.setattr(kept, "_keeper", keeper)
    yield lambda: [child for child in psutil.Process().children() if child not in others]
    keeper.close()


def test_runs_and_threads_share_one_service_and_outlive_its_death(services):
    with ThreadPoolExecutor(3) as threads:
        runs = list(threads.map(lambda seed: hil.run(seed=seed, **SMALL), range(3)))
    (first,) = services()
    np.testing.assert_array_equal(hil.run(seed=2, **SMALL).channels, runs[2].channels)
    assert services() == [first] and not np.allclose(runs[0].channels, runs[1].channels)
    first.kill()
    np.testing.assert_array_equal(hil.run(seed=1, **SMALL).channels, runs[1].channels)
    assert len(services()) == 1 and services() != [first]


def test_an_interrupted_run_ends_the_service_once_no_other_needs_it(services):
    with kept.kept_service("bussgang") as endpoint, hil.Client(endpoint) as client:
        with pytest.raises(KeyboardInterrupt), kept.kept_service("gamp") as same:
            raise KeyboardInterrupt
        assert same == endpoint and client.status()[endpoint]
    assert not services()


def test_an_edited_method_is_read_again(services, tmp_path):
    (tmp_path / "mine.py").write_text("from part import solve\n")
    path = os.pathsep.join([str(tmp_path), *sys.path])
    for row in ([1, 2], [3, 4, 0]):  # of another length, since Python's cache goes by the second
        (tmp_path / "part.py").write_text(f"def solve(seen, settings):\n    return [{row}[:2]] * 2")
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("PYTHONPATH", path)
            patch.syspath_prepend(tmp_path)
            run = hil.run(**SMALL | {"method": f"{tmp_path / 'mine.py'}:solve"})
        assert run.channels[0, 0].tolist() == row[:2] and not services()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fork_has_its_own_service_and_each_ends_with_its_own_process():
    script = (
        "import os, sys, time, psutil, hil_receiver as hil\n"
        "def run():\n"
        f"    hil.run(**{SMALL})\n"
        "    children = psutil.Process().children()\n"
        "    print(*(c.pid for c in children if '-m' in c.cmdline()), flush=True)\n"
        "run()\n"
        "if not os.fork():\n    run()\n    sys.exit()\n"
        "os.wait()\n"
        "run()\n"
        "if not os.fork():\n    print(os.getpid(), flush=True)\n"
        "time.sleep(120)\n"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as parent:
        try:
            first, forked, again, sleeper = (int(parent.stdout.readline()) for _ in range(4))
        finally:
            parent.kill()
    try:
        assert first == again != forked and not psutil.pid_exists(forked)
        wait_until(lambda: has_ended(first), 30)
    finally:
        os.kill(sleeper, signal.SIGKILL)


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
