"""Shared by many tests: the paper's measurement model written out, and the commands."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parents[1]
BIN = Path(sys.executable).parent


def measure(channel, training, noise_std, rng, phases=0.0):
    """Return sign bits by the paper's equation, without the package's twin."""
    clean = np.exp(1j * np.asarray(phases)) * (channel @ training.pilots)
    noisy = clean + noise_std * (rng.normal(size=clean.shape) + 1j * rng.normal(size=clean.shape))
    return np.where(noisy.real >= 0, 1, -1) + 1j * np.where(noisy.imag >= 0, 1, -1)


def command(program, *words, timeout=180, **kwargs):
    """Run an installed command, and return its CompletedProcess. A traceback fails the test."""
    done = subprocess.run(
        [BIN / program, *map(str, words)], capture_output=True, text=True, timeout=timeout, **kwargs
    )
    assert "Traceback" not in done.stderr, done.stderr
    return done


def start(program, *words, **kwargs):
    """Start a command as a terminal would: in a process group of its own, with Ctrl-C enabled."""
    return subprocess.Popen(
        [BIN / program, *map(str, words)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        **{"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL), **kwargs},
    )


def wait_until(condition, timeout=120):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)


def read_run(folder):
    """Return a run folder's arrays and records, as a user would read them."""
    with np.load(folder / "estimates.npz") as arrays:
        lines = (folder / "frames.jsonl").read_text().splitlines()
        return dict(arrays), [json.loads(line) for line in lines]


def require(present, what):
    """Skip for want of a system package, except in CI."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed")
