"""How well levels fit the pilots: the evidence for one reading of a file over another."""

import functools
import math

import numpy as np

from hil_receiver.support.array_types import ComplexArray
from hil_receiver.training import Training

CLEAR = 4.0  # standard deviations
_TESTED_LEVELS = 2**16


def clearly_better(score: float, other: float) -> bool:
    return score > max(1.25 * other, other + CLEAR / 2, CLEAR)


def first_frames(frames: ComplexArray) -> ComplexArray:
    """Return as many frames as a test needs."""
    return frames[: -(-_TESTED_LEVELS // frames[0].size)]


@functools.lru_cache(maxsize=8)
def rank_of(training: Training) -> int:
    return training.width if training.unitary else int(np.linalg.matrix_rank(training.block))


def explained(rows: ComplexArray, training: Training) -> ComplexArray:
    """Return the part of each row [rows, num_pilots] that some channel could have made."""
    sums = np.zeros((training.num_columns, len(rows)), complex)
    np.add.at(sums, training.columns, (rows * np.exp(-1j * training.offsets)).T)
    sums /= np.maximum(np.bincount(training.columns, minlength=len(sums)), 1)[:, None]
    return training.receive(training.to_channel(sums.T))


def fit_score(frames: ComplexArray, training: Training) -> float:
    """Return how far above chance the levels lie in the pilots' row space, in standard deviations.

    For noise, an antenna's share of energy there is Beta(w, P − w), for P pilots of rank w.
    """
    width, count = rank_of(training), training.num_pilots
    if count <= width:
        return 0.0
    rows = np.nan_to_num(first_frames(frames).reshape(-1, count)[: -(-_TESTED_LEVELS // count)])
    energies = np.sum(np.abs(rows.astype(complex)) ** 2, axis=1)
    fitted = np.sum(np.abs(explained(rows, training)) ** 2, axis=1)
    excess = fitted[energies > 0] / energies[energies > 0] - width / count
    deviation = math.sqrt(width * (count - width) / (count + 1)) / count
    return float(excess.sum() / deviation / math.sqrt(max(len(excess), 1)))


def misfit_notes(frames: ComplexArray, training: Training) -> list[str]:
    """Return a note if the levels look like the answer to other pilots. One block fits any."""
    count, own, fit = training.num_pilots, training.width, fit_score(frames, training)
    swapped = "with I and Q swapped; check their order"
    if training.own is not None:
        swapped = (
            "with the pilots conjugated. Pass --convention hermitian if Y = H·Pᴴ; otherwise I and "
            "Q may be swapped"
        )
    rivals = {swapped: fit_score(frames.conj(), training)}
    # An offset looks like a very short block, and other lengths say nothing of the user's pilots.
    varying = np.nan_to_num(first_frames(frames))
    varying = varying - varying.mean(axis=-1, keepdims=True)
    widths = range(max(1, own // 4), min(4 * own, count - 1, 256) + 1)
    for width in widths if training.own is None else ():
        if count % width == 0 and width != own:
            other = Training.zadoff_chu(width, count)
            rival = fit_score(frames, other)
            if fit_score(varying, other) < rival / 2:
                continue
            # One path makes the pilots a tone, much of which a shorter block also holds. So a
            # rival must explain as much of the signal, which is fit·√(w/(P − w)) up to a factor.
            if rival * math.sqrt(width * max(count - own, 0) / (own * (count - width))) > fit - 2:
                doubt = ", though a single still path can look so too" * (width < own)
                fix = "check --num-tx, --taps and --training"
                rivals[f"as blocks of {width} pilots{doubt}; {fix}"] = rival
    advice = max(rivals, key=rivals.__getitem__)
    if clearly_better(rivals[advice], fit):
        return [f"its levels fit better {advice}"]
    if fit < CLEAR / 2 and count > rank_of(training):
        return [
            "its levels fit these pilots no better than noise would. Check --num-tx, --training "
            "and --axes; few bits at a low SNR also look so"
        ]
    return []
