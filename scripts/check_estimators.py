"""Measures the tables of docs/estimators.md, on the channel files or models given as arguments."""

import argparse
import os
from collections.abc import Iterator, Sequence

import numpy as np
from benchmark import table
from threadpoolctl import threadpool_limits

from hil_receiver import Estimate, Training, estimate, quantize
from hil_receiver.arrays import ComplexArray
from hil_receiver.estimators.dispatch import METHODS
from hil_receiver.metrics import decibels, nmse_db
from simulator import open_channels

COUNT = 200
PAIR = ("frank-wolfe", "adaptive")


def draw(spec: str, count: int = COUNT, *size: int) -> ComplexArray:
    source = open_channels(spec, *size)
    return np.array([source[k] for k in range(min(count, source.count or count))])


def run(
    channels: ComplexArray,
    method: str,
    snr_db: float,
    training: Training | None = None,
    blind: bool = False,
) -> tuple[float, list[Estimate]]:
    """Return the NMSE in dB and the estimates. Every method gets the same bits."""
    training = training or Training.zadoff_chu(channels.shape[2], 4 * channels.shape[2])
    clean, sigma = channels @ training.pilots, 10 ** (-snr_db / 20)
    noise = np.random.default_rng(0).normal(0, sigma, (*clean.shape, 2)) @ [1, 1j]
    results = [
        estimate(y, training, None if blind else sigma, method) for y in quantize(clean + noise)
    ]
    return nmse_db(channels, np.array([result.channel for result in results])), results


def accuracy(sets: dict[str, ComplexArray]) -> Iterator[Sequence[str]]:
    for method in METHODS:
        cells = ([run(h, method, snr)[0] for snr in (-10, 0, 10, 20)] for h in sets.values())
        yield [f"`{method}`", *(" / ".join(f"{x:.2f}" for x in cell) for cell in cells)]
    predicted = (
        [10 ** ((r.predicted_nmse_db or 0) / 10) for r in run(h, "adaptive", 0)[1]]
        for h in sets.values()
    )
    yield [
        "`adaptive`'s own prediction at 0 dB",
        *(f"{decibels(float(np.mean(p))):.2f}" for p in predicted),
    ]
    for method in PAIR:
        losses = (
            max(
                run(h, method, snr, blind=True)[0] - run(h, method, snr)[0]
                for snr in (-5, 0, 5, 10)
            )
            for h in sets.values()
        )
        yield [f"`{method}`'s worst loss without σ, −5 to 10 dB", *(f"{x:.2f}" for x in losses)]


def robustness(sets: dict[str, ComplexArray]) -> Iterator[Sequence[str]]:
    rng = np.random.default_rng(1)
    cases: dict[str, tuple[ComplexArray, Training | None]] = {}
    for name, h in sets.items():
        rx, tx = (np.exp(2j * np.pi * rng.random((len(h), n))) for n in h.shape[1:])
        cases[f"{name}, a random phase on every antenna"] = h * rx[:, :, None] * tx[:, None], None
    cases["Rayleigh"] = draw("rayleigh"), None
    for size, count in (((2, 2), 1000), ((8, 32), COUNT), ((64, 64), 20)):
        cases["`nyusim`, {}×{}".format(*size)] = draw("nyusim", count, *size), None
    cases["`nyusim`, DFT training"] = draw("nyusim"), Training.dft(16, 64)
    cases["`nyusim`, 8 pilots"] = draw("nyusim"), Training.zadoff_chu(16, 8)
    for name, (h, training) in cases.items():
        pairs = ([run(h, method, snr, training)[0] for method in PAIR] for snr in range(-10, 21, 5))
        yield [name, *(f"{before - after:.1f}" for before, after in pairs)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("channels", nargs="*", default=["nyusim", "nyusim-800mhz"])
    named = {os.path.basename(spec): draw(spec) for spec in parser.parse_args().channels}
    with threadpool_limits(1):
        table(["NMSE at −10 / 0 / 10 / 20 dB", *named], accuracy(named))
        table(
            ["Gain over Frank-Wolfe", *(f"{snr} dB" for snr in range(-10, 21, 5))],
            robustness(named),
        )
