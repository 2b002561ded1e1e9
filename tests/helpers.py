"""Shared by many tests: the paper's measurement model written out, and the commands."""

import subprocess
import sys
from pathlib import Path

import numpy as np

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
