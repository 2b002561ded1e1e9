"""From observations to the kernel's arrays, and from its arrays to estimates."""

import functools
import itertools
import math
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np

from hil_receiver.estimators.frank_wolfe.layout import layout_of
from hil_receiver.estimators.frank_wolfe.loop import frank_wolfe_batch
from hil_receiver.estimators.measurement import relative_sizes
from hil_receiver.estimators.result import Estimate
from hil_receiver.estimators.settings import Settings
from hil_receiver.estimators.simd import LANES
from hil_receiver.observation import Observation
from hil_receiver.support.array_types import ComplexArray, RealArray
from hil_receiver.training import Training

_LONG_WORK = 10**8  # measurements × iterations: some tenths of a second


def solve(observation: Observation, settings: Settings) -> Estimate:
    """Maximise L(H) over ‖H‖_* ≤ β, stopping once a step gains less than ε·|L|.

    Step t is H ← H + γ·(D − H), with γ = 2/(t + 2) and D the point of the ball that lies furthest
    along ∇L: Algorithm 2 of Myers, Tran and Heath. With taps, ‖·‖_* is the nuclear norm of the
    tensor [taps, num_rx, num_tx], whose ball is the convex hull of the outer products of norm β.
    """
    return _solve_alike([observation], settings)[0]


def solve_batch(observations: Sequence[Observation], settings: Settings) -> list[Estimate]:
    """Do the same for many frames, releasing the GIL once for each run of like ones."""
    if len(observations) == 1:
        return _solve_alike(observations, settings)
    runs = itertools.groupby(
        observations, lambda seen: (seen.training, seen.rx_array, seen.tx_array, seen.adc.bits)
    )
    return [result for _, run in runs for result in _solve_alike(list(run), settings)]


def _solve_alike(observations: Sequence[Observation], settings: Settings) -> list[Estimate]:
    started, first, count = time.perf_counter(), observations[0], len(observations)
    training = first.training
    layout = layout_of(training, first.rx_array, first.tx_array)
    scales = np.array([_scales(seen, settings) for seen in observations])
    phasors = _phasors(observations)
    edges = np.empty((count, 0), np.float32)
    if first.adc.bits > 1:
        edges = np.array(list(map(_edges, observations, scales[:, 0])))
    radius = settings.radius(*first.shape) * math.sqrt(first.power)
    found = np.empty((count, len(first.levels), training.width), complex)
    figures, stop = np.empty((count, 3)), np.zeros(1, np.int64)
    memory = np.zeros(layout.bounds[-1] + LANES, np.float32)
    arguments = (
        *(phasors, edges, scales, *layout, memory),
        *(radius, settings.max_iterations, settings.tolerance),
        *(stop, found.view(float), figures),
    )
    if (phasors.size + layout.pilots.size) * settings.max_iterations < _LONG_WORK:
        frank_wolfe_batch(*arguments)
    else:
        _run_interruptibly(arguments, stop)

    if len(layout.pilots):
        channels = training.unstack(found) * relative_sizes(first.tx_array)
    else:
        channels = training.to_channel(found)
    seconds = (time.perf_counter() - started) / count
    return [
        Estimate(
            channel,
            "frank-wolfe",
            int(iterations),
            value,
            None if math.isnan(gap) else max(gap, 0.0),
            seen.noise_std,
            seconds,
        )
        for seen, channel, (iterations, value, gap) in zip(
            observations, channels, figures.tolist(), strict=True
        )
    ]


def _run_interruptibly(arguments: tuple[Any, ...], stop: Any) -> None:
    """Run the kernel in a thread, since Python handles Ctrl-C only between its own statements."""
    with ThreadPoolExecutor(1) as pool:
        try:
            running = pool.submit(frank_wolfe_batch, *arguments)
            while wait([running], 0.1).not_done:  # on Windows, an endless wait ignores Ctrl-C
                pass
            running.result()
        finally:
            stop[0] = 1


def _scales(seen: Observation, settings: Settings) -> tuple[float, float]:
    return settings.likelihood_std(seen.noise_std or 0.0, seen.adc), seen.adc.step


def _phasors(observations: Sequence[Observation]) -> ComplexArray:
    """Return `Observation.phasors()` in complex64 and in the levels' order, frame by frame."""
    phasors = np.array([seen.signs for seen in observations], np.complex64)
    np.conjugate(phasors, out=phasors)
    phasors *= _rotations(observations[0].training)
    for k, seen in enumerate(observations):
        if seen.phases is not None:
            known = np.empty_like(phasors[k])
            known.real, known.imag = np.cos(seen.phases), np.sin(seen.phases)
            phasors[k] *= known
        if seen.mask is not None:
            phasors[k] *= seen.mask
    return phasors


@functools.lru_cache(maxsize=4)
def _rotations(training: Training) -> ComplexArray:
    return ((0.5 + 0.5j) * np.exp(1j * training.offsets)).astype(np.complex64)


def _edges(observation: Observation, sigma: float) -> RealArray:
    """Return `Observation.intervals()` over σ, flat [num_rx, num_pilots, I or Q, which end]."""
    folded = observation.levels * observation.signs.conj() * (0.5 + 0.5j)
    ends = observation.adc.intervals(folded.view(np.float32))
    return (np.stack(ends, axis=-1) / sigma).astype(np.float32).ravel()
