"""Fits the constants of `adaptive`'s prior on the built-in channel models, and prints them.

The loss is the mean, over the cases below, of the pooled NMSE in dB. The search is a seeded
simultaneous-perturbation descent on the logarithms of the constants, with fresh frames each step.
"""

import argparse
import logging
import math
from typing import Any

import numpy as np

from hil_receiver import Observation, estimate, quantize
from hil_receiver.estimators.adaptive import constants
from hil_receiver.metrics import nmse
from hil_receiver.runs.options import TrainingOptions
from hil_receiver.runs.setup import choose_training
from simulator import open_channels

_PANELS = {"rx_array": "4x4", "tx_array": "4x4"}
_WIDE = {"num_taps": 16, "bandwidth_hz": 400e6}
# The model, its options, the taps estimated, the SNR in dB and the frames in each step.
CASES: list[tuple[str, dict[str, Any], int, float, int]] = [
    ("nyusim", {}, 1, 0, 16),
    ("nyusim", {}, 1, -10, 8),
    ("nyusim", {}, 1, 10, 8),
    ("nyusim-800mhz", {}, 1, -10, 8),
    ("nyusim-800mhz", {}, 1, 0, 12),
    ("nyusim-800mhz", {}, 1, 10, 4),
    ("nyusim-los-800mhz", {}, 1, 0, 8),
    ("few-path", {}, 1, 0, 8),
    ("nyusim-800mhz", _PANELS, 1, 0, 8),
    ("nyusim-800mhz", {"num_tx": 4, "tx_array": "separate"}, 1, 0, 12),
    ("nyusim", _WIDE, 16, 0, 2),
    ("nyusim", {**_WIDE, "num_rx": 4, "num_tx": 4}, 16, 0, 4),
    ("nyusim", {}, 16, 0, 3),
]


def errors(trials: list[constants.Constants], seed: int, repeats: int = 1) -> np.ndarray:
    """Return each trial's mean NMSE on each case, [trials, cases], from the same bits."""
    rng, totals = np.random.default_rng(seed), np.zeros((len(trials), len(CASES)))
    for case, (model, options, taps, snr_db, count) in enumerate(CASES):
        source, sigma = open_channels(model, seed=seed, **options), 10 ** (-snr_db / 20)
        training = choose_training(TrainingOptions(taps=taps), source.shape[1])
        for k in range(count * repeats):
            truth = source[k]
            if truth.ndim < 2 + (taps > 1):  # a flat channel, in the first tap
                truth = np.multiply.outer(np.arange(taps) == 0, truth)
            clean = training.receive(truth)
            signs = quantize(clean + rng.normal(0, sigma, (*clean.shape, 2)) @ [1, 1j])
            seen = Observation(
                signs, training, sigma, rx_array=source.rx_array, tx_array=source.tx_array
            )
            for row, constants.FITTED in enumerate(trials):
                found = estimate(seen, method="adaptive").channel
                totals[row, case] += nmse(truth, found, taps > 1) / (count * repeats)
    return totals


def fit(steps: int) -> constants.Constants:
    rng, start = np.random.default_rng(0), constants.Constants()
    typical, logs = errors([start], 0, 4)[0], np.log(start)
    history = []
    for step in range(steps):
        nudge = 0.2 * rng.choice([-1, 1], len(logs))
        pair = [constants.Constants(*np.exp(logs + sign * nudge).tolist()) for sign in (1, -1)]
        up, down = errors(pair, 1 + step) / typical
        logs -= 2 * nudge * np.clip(np.mean(up - down), -0.05, 0.05) / math.sqrt(1 + step / 100)
        history.append(logs.copy())
    return constants.Constants(
        *(float(f"{x:.3g}") for x in np.exp(np.mean(history[steps // 2 :], 0)))
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=400)
    logging.disable(logging.WARNING)  # a few of the wideband draws outlast their taps
    fitted = fit(parser.parse_args().steps)
    print(fitted)
    held_out = 10 * np.log10(errors([constants.Constants(), fitted], 10**6, 12))
    for name, row in zip(("before", "after"), held_out, strict=True):
        print(f"{name:7}", *(f"{x:6.2f}" for x in row), f"mean {row.mean():.2f}")
