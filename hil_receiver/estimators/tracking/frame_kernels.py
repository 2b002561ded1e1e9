"""The passes over all of a track's remembered frames. Compiled."""

import math

import numpy as np

from hil_receiver.estimators.adaptive.beamspace import power
from hil_receiver.estimators.tracking.constants import PRECISION_SLACK, SCALE_PRECISION, SCALE_STEP
from hil_receiver.support.array_types import ComplexArray, RealArray
from hil_receiver.support.compiled import compiled, in_place


@compiled
def factor_weights(
    weights: RealArray, sizes: tuple[int, int, int], shape: RealArray, precisions: RealArray
) -> RealArray:
    """Write one `shape` for all frames' weights, axis after axis, and a precision for each frame.

    Return the share of that which each frame does know, along the same axes.
    """
    frames, known, start = len(weights), np.empty(weights.shape), 0
    for f in range(frames):
        precisions[f] = 1.0
    for size in sizes:
        for f in range(frames):
            level = 1e-90
            for n in range(start, start + size):
                level += weights[f, n] * weights[f, n] / size
            precisions[f] *= level
            for n in range(start, start + size):
                known[f, n] = weights[f, n] * weights[f, n] / level
        start += size
    for n in range(start):
        usual = 0.0
        for f in range(frames):
            usual += known[f, n] / frames
        shape[n] = math.sqrt(usual)
        for f in range(frames):
            if known[f, n] > 0:
                known[f, n] = min(known[f, n] / usual + PRECISION_SLACK, 1.0)
    return known


@compiled
@in_place
def join_frames(
    frames: tuple[ComplexArray, ComplexArray],
    known: RealArray,
    shape: RealArray,
    levels: RealArray,
    sizes: tuple[int, int, int],
    results: tuple[ComplexArray, RealArray],
) -> None:
    """Write z [entries, frames] from the raw frames, and what the last one knows of each entry.

    A frame that knows less of an entry than the others fills the rest in from its estimate.
    """
    (raw, estimates), (z, last_known), n = frames, results, 0
    for i in range(sizes[0]):
        for j in range(sizes[0], sizes[0] + sizes[1]):
            for k in range(sizes[0] + sizes[1], len(shape)):
                weight = shape[i] * shape[j] * shape[k]
                for f in range(len(levels)):
                    share = last_known[n] = known[f, i] * known[f, j] * known[f, k]
                    own, rest = weight * levels[f] * share, weight * levels[f] * (1 - share)
                    a, b = raw[f, n], estimates[f, n]
                    z[n, f] = complex(own * a.real + rest * b.real, own * a.imag + rest * b.imag)
                n += 1


@compiled
def realign(raw: ComplexArray, estimates: ComplexArray, precisions: RealArray) -> ComplexArray:
    """Bring each raw frame to the phase and scale of its estimate. Return what each was over."""
    frames, entries = raw.shape
    scales, energies, matched, total = (
        np.empty(frames, np.complex128),
        np.empty(frames),
        0.0,
        1e-100,
    )
    for f in range(frames):
        inner, energy = np.complex64(0), np.float32(0)
        for n in range(entries):
            inner += estimates[f, n].conjugate() * raw[f, n]
            energy += power(estimates[f, n])
        scales[f], energies[f] = precisions[f] * inner, precisions[f] * energy
        matched, total = matched + abs(scales[f]), total + energies[f]
    gain = matched / total  # estimates are shrunk, all alike
    for f in range(frames):
        match = abs(scales[f])
        size = (match * gain + SCALE_PRECISION) / (energies[f] * gain * gain + SCALE_PRECISION)
        size = min(max(size, 1 / SCALE_STEP), SCALE_STEP)
        scales[f] = scales[f] * (size / match) if match > 1e-200 else size + 0j
        inverse = np.complex64(scales[f].conjugate() * (1 / size**2))
        for n in range(entries):
            raw[f, n] *= inverse
    return scales


@compiled
def turned(gains: ComplexArray, places: RealArray, elapsed: float) -> ComplexArray:
    """Return the gains after so much more time."""
    later = np.empty(len(gains), np.complex128)
    for k in range(len(gains)):
        phase = places[k, 3, 0] * elapsed
        later[k] = gains[k] * complex(math.cos(phase), math.sin(phase))
    return later
