"""Measures figures of docs/adaptive.md and results.md, on channel files or models."""

import argparse
import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import hil_receiver as hil
from hil_receiver.metrics import decibels, nmse_db
from hil_receiver.support.array_types import ComplexArray
from simulator import open_channels

_CALIBRATION_FRAMES, _TRACK, _SETTLING = 50, 100, 12


def draw(spec: str, count: int, **options: Any) -> ComplexArray:
    source = open_channels(spec, **options)
    return np.array([source[k] for k in range(source.count or count)])


def observe(
    channels: ComplexArray, snr_db: float, kind: str = "zc", seed: int = 0, **arrays: Any
) -> list[hil.Observation]:
    training = hil.Training.of_kind(kind, channels.shape[2], 4 * channels.shape[2])
    clean, sigma = training.receive(channels), 10 ** (-snr_db / 20)
    noise = np.random.default_rng(seed).normal(0, sigma, (*clean.shape, 2)) @ [1, 1j]
    return [hil.Observation(y, training, sigma, **arrays) for y in hil.quantize(clean + noise)]


def alone(frames: list[hil.Observation]) -> ComplexArray:
    return np.array([result.channel for result in hil.estimate_many(frames, "adaptive")])


def prediction(spec: str) -> Iterator[str]:
    """The NMSE, and in brackets the pooled prediction, by training and SNR."""
    channels = draw(spec, 100)
    for kind in ("zc", "dft"):
        for snr_db in range(-10, 31, 10):
            results = list(hil.estimate_many(observe(channels, snr_db, kind), "adaptive"))
            given = [r.predicted_nmse_db for r in results if r.predicted_nmse_db is not None]
            ratios = 10 ** (np.array(given) / 10)
            pooled = f"{decibels(float(ratios.mean())):.1f}" if given else "none"
            yield f"{nmse_db(channels, np.array([r.channel for r in results])):.1f} ({pooled})"


def calibration(spec: str) -> Iterator[str]:
    """At 0 and 10 dB: ideal arrays, uncalibrated, self-calibrated, and ideal ones calibrated."""
    channels = draw(spec, 200)
    first, later = np.split(channels, [_CALIBRATION_FRAMES])
    for snr_db in (0, 10):
        errors = []
        for seed in range(4):
            size_db, phase = np.random.default_rng(seed).uniform(-1, 1, (2, sum(later.shape[1:])))
            chains = np.split(10 ** (size_db / 10) * np.exp(1j * np.pi * phase), [later.shape[1]])
            gains = np.outer(*chains) / np.sqrt(np.mean(np.abs(np.outer(*chains)) ** 2))
            row = []
            for factor, calibrated in ((1, False), (gains, False), (gains, True), (1, True)):
                arrays = {}
                if calibrated:
                    found = hil.self_calibrate(observe(first * factor, snr_db, seed=100 + seed))
                    arrays = dict(zip(("rx_array", "tx_array"), found, strict=True))
                frames = observe(later * factor, snr_db, "zc", seed, **arrays)
                row.append(nmse_db(later * factor, alone(frames)))
            errors.append(row)
        yield " / ".join(f"{error:.2f}" for error in np.mean(errors, axis=0))


def tracking(spec: str) -> Iterator[str]:
    """At 0 dB: alone; the gain once settled; that with random phases; the gain at each start.

    A file holds tracks of 100 frames. MODEL@X is a scene that moves X wavelengths a frame.
    """
    model, _, motion = spec.partition("@")
    channels = draw(model, 1000, motion=float(motion) if motion else None)
    place = np.arange(len(channels)) % _TRACK
    phases = np.exp(2j * np.pi * np.random.default_rng(1).random((len(channels), 1, 1)))
    errors = []
    for truth in (channels, channels * phases):
        frames = observe(truth, 0)
        tracked = np.array([result.channel for result in hil.track(frames) if result])
        for found in (alone(frames), tracked):
            errors.append([nmse_db(truth[k], found[k]) for k in (place >= _SETTLING, place < 2)])
    gains = np.array(errors[::2]) - errors[1::2]
    yield from (f"{x:.2f}" for x in (errors[0][0], *gains[:, 0], gains[0, 1]))


def main(arguments: Sequence[str] | None = None) -> None:
    tables = {table.__name__: table for table in (prediction, calibration, tracking)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("channels", nargs="+")
    args = parser.parse_args(arguments)
    print(tables[args.table].__doc__)
    for spec in args.channels:
        with threadpool_limits(1):
            print("|", " | ".join([os.path.basename(spec), *tables[args.table](spec)]), "|")


if __name__ == "__main__":
    main()
