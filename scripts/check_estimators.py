"""Measures the tables of docs/results.md, on the channel files or models given as arguments.

A set's arrays follow an @, the receiver's first: planar.npz@4x4,4x4 or users.npz@linear,separate.
"""

import argparse
import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from benchmark import table
from threadpoolctl import threadpool_limits

from hil_receiver import Adc, AntennaArray, Observation, Training, estimate_many
from hil_receiver.estimators.dispatch import METHODS
from hil_receiver.metrics import nmse_db
from hil_receiver.runs.options import TrainingOptions
from hil_receiver.runs.setup import choose_training
from hil_receiver.support.array_types import ComplexArray
from simulator import open_channels

COUNT, FEWER = 200, 40
PAIR = ("frank-wolfe", "adaptive")
Sets = dict[str, ComplexArray]
Rows = Iterator[Sequence[str]]


def draw(spec: str, count: int = COUNT, *size: int) -> ComplexArray:
    source = open_channels(spec, *size)
    return np.array([source[k] for k in range(min(count, source.count or count))])


def error(
    channels: ComplexArray,
    method: str,
    snr_db: float,
    training: Training | None = None,
    bits: int = 1,
    spread_db: float = 0,
    blind: bool = False,
    arrays: Sequence[str] = ("linear", "linear"),
) -> float:
    """Return the NMSE in dB. Every method gets the same levels.

    `spread_db` gives each receive chain a known gain within ± that, and any phase.
    """
    *_, num_rx, num_tx = channels.shape
    taps = channels.shape[1] if channels.ndim == 4 else 1
    usual = choose_training(TrainingOptions(taps=taps), num_tx)
    training, rng, sigma = training or usual, np.random.default_rng(0), 10 ** (-snr_db / 20)
    noise = rng.normal(0, sigma, (len(channels), num_rx, training.num_pilots, 2)) @ [1, 1j]
    gains = np.ones((len(channels), num_rx), complex)
    if spread_db:
        gains = 10 ** (rng.uniform(-spread_db, spread_db, gains.shape) / 20 + 0j)
        gains *= np.exp(2j * np.pi * rng.random(gains.shape))
        gains /= np.sqrt(np.mean(np.abs(gains) ** 2, axis=1, keepdims=True))
    adc = Adc.for_rms(bits, np.sqrt(0.5 + sigma**2))
    levels = adc.quantize(gains[:, :, None] * training.receive(channels) + noise)
    rx, tx = map(AntennaArray.parse, arrays, (num_rx, num_tx))
    known = None if blind else sigma
    observations = (
        Observation(y, training, known, adc=adc, rx_array=rx.with_gains(g), tx_array=tx)
        for y, g in zip(levels, gains, strict=True)
    )
    results = zip(estimate_many(observations, method), gains, strict=True)
    found = np.array([result.channel / g[:, None] for result, g in results])
    return nmse_db(channels, found, wideband=taps > 1)


def cell(figures: Iterator[float]) -> str:
    return " / ".join(f"{x:.1f}".replace("-0.0", "0.0").replace("-", "−") for x in figures)


def accuracy(sets: Sets, methods: Sequence[str]) -> Rows:
    yield ["NMSE at 0 / 10 dB", *(f"`{method}`" for method in methods)]
    for name, h in sets.items():
        arrays = (name.partition("@")[2] or "linear,linear").split(",")
        yield [name, *(cell(error(h, m, snr, arrays=arrays) for snr in (0, 10)) for m in methods)]


def changes(sets: Sets, methods: Sequence[str]) -> Rows:
    """Change one thing at a time, on a part of the first set."""
    first = next(iter(sets.values()))
    h, num_tx = first[:: max(len(first) // FEWER, 1)], first.shape[-1]
    qpsk = 1j ** np.random.default_rng(1).integers(0, 4, (num_tx, 4 * num_tx))
    cases: dict[str, dict[str, Any]] = {
        "Nothing": {},
        "σ not given": {"blind": True},
        **{f"{bits} bits": {"bits": bits} for bits in (2, 3, 4)},
        "Random QPSK pilots": {"training": Training.from_pilots(qpsk)},
        "DFT pilots": {"training": Training.dft(num_tx, 4 * num_tx)},
        "Known receive gains, ±4 dB": {"spread_db": 4},
    }
    yield ["Changed", *(f"`{method}`" for method in methods)]
    for name, change in cases.items():
        yield [name, *(cell(error(h, m, snr, **change) for snr in (0, 10)) for m in methods)]
    yield ["SNR −10 / 20 dB", *(cell(error(h, m, snr) for snr in (-10, 20)) for m in methods)]


def robustness(sets: Sets, _methods: Sequence[str]) -> Rows:
    name, first = next(iter(sets.items()))
    rng = np.random.default_rng(1)
    rx, tx = (np.exp(2j * np.pi * rng.random((len(first), n))) for n in first.shape[-2:])
    scrambled = np.einsum("k...rt,kr,kt->k...rt", first, rx, tx)
    cases: dict[str, tuple[ComplexArray, Training | None]] = {
        f"{name}, an unknown phase on every antenna": (scrambled, None),
        "Rayleigh": (draw("rayleigh"), None),
        "`nyusim`, 8 pilots": (draw("nyusim"), Training.zadoff_chu(16, 8)),
    }
    for size, count in (((2, 2), 1000), ((8, 32), COUNT), ((64, 64), 20)):
        cases["`nyusim`, {}×{}".format(*size)] = draw("nyusim", count, *size), None
    yield ["`adaptive`'s gain over Frank-Wolfe, dB", "At −10 / 0 / 10 / 20 dB"]
    for name, (h, training) in cases.items():
        pairs = ([error(h, method, snr, training) for method in PAIR] for snr in (-10, 0, 10, 20))
        yield [name, cell(before - after for before, after in pairs)]


if __name__ == "__main__":
    parts = {part.__name__: part for part in (accuracy, changes, robustness)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("channels", nargs="*", default=["nyusim", "nyusim-800mhz"])
    parser.add_argument("--only", choices=parts, help="measure one table")
    parser.add_argument("--method", choices=METHODS, action="append", help="may be repeated (all)")
    args = parser.parse_args()
    named = {os.path.basename(spec): draw(spec.partition("@")[0]) for spec in args.channels}
    with threadpool_limits(1):
        for part in [parts[args.only]] if args.only else parts.values():
            rows = part(named, args.method or list(METHODS))
            table(next(rows), rows)
