"""From observations to the kernel's arrays, and from its arrays to estimates."""

import functools
import itertools
import math
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np

from hil_receiver.antennas import AntennaArray
from hil_receiver.estimators.frank_wolfe.loop import frank_wolfe_batch
from hil_receiver.estimators.frank_wolfe.ordering import in_order
from hil_receiver.estimators.frank_wolfe.packing import packing_of, row_powers
from hil_receiver.estimators.measurement import relative_sizes
from hil_receiver.estimators.result import Estimate
from hil_receiver.estimators.scale import (
    channel_scale,
    likelihood_sigma,
    pilot_amplitude,
    silent_columns,
)
from hil_receiver.estimators.settings import Settings
from hil_receiver.estimators.simd import LANES
from hil_receiver.observation import Observation, Sigma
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
    runs = itertools.groupby(observations, _what_is_shared)
    return [result for _, run in runs for result in _solve_alike(list(run), settings)]


def _what_is_shared(seen: Observation) -> tuple[Any, ...]:
    alone = seen.antenna_noise_std is not None and id(seen)  # its rows have weights of their own
    return seen.training, seen.rx_array, seen.tx_array, _has_edges(seen), alone


def _has_edges(seen: Observation) -> bool:
    return seen.adc.bits > 1 or seen.thresholds is not None


def _solve_alike(given: Sequence[Observation], settings: Settings) -> list[Estimate]:
    started, count = time.perf_counter(), len(given)
    observations, factor = in_order(given)
    first = observations[0]
    training, unequal = first.training, first.antenna_noise_std is not None
    packing = packing_of(training, len(first.levels), first.tx_array, unequal)
    if unequal or _has_edges(first) or any(seen.noise_std != first.noise_std for seen in given):
        sigmas, scales = zip(*(_scales(seen, settings, factor) for seen in given), strict=True)
    else:  # signs do not show their scale, so one frame speaks for all
        sigmas, scales = ((part,) * count for part in _scales(given[0], settings, factor))
    phasors, powers = _phasors(observations), _powers(first.rx_array)
    edges, adc_steps = np.empty((count, 0), np.float32), np.empty((count, 1))
    if _has_edges(first):
        edges = np.array(list(map(_edges, observations, sigmas)))
        steps = [seen.adc.step / sigma for seen, sigma in zip(observations, sigmas, strict=True)]
        adc_steps = np.reshape(steps, (count, -1))
    if unequal:  # a quiet antenna is one with more gain
        noisiness = sigmas[0] / scales[0][0]
        powers = row_powers(relative_sizes(first.rx_array) / noisiness[:, 0])
    found = np.empty((count, len(first.levels), training.width), complex)
    figures, stop = np.empty((count, 3)), np.zeros(1, np.int64)
    memory = np.zeros(packing.bounds[-1] + LANES, np.float32)
    arguments = (
        *(phasors, edges, np.array(scales), powers, adc_steps, *packing, memory),
        *(settings.max_iterations, settings.tolerance, stop, found.view(float), figures),
    )
    if (phasors.size + packing.pilots.size) * settings.max_iterations < _LONG_WORK:
        frank_wolfe_batch(*arguments)
    else:
        _run_interruptibly(arguments, stop)

    if unequal:
        found *= noisiness
    if len(packing.pilots):
        channels = training.unstack(found) * relative_sizes(first.tx_array)
    else:
        channels = training.to_channel(found)
    if given[0].training.own is not None:
        channels /= factor
        figures[:, 1] += list(map(_likelihood_of_silence, given, sigmas))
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


def _scales(seen: Observation, settings: Settings, factor: float) -> tuple[Any, tuple[float, ...]]:
    """Return the likelihood's σ, which may be each antenna's, and the kernel's `scales`."""
    scale, amplitude = channel_scale(seen), pilot_amplitude(seen.training)
    common = sigma = likelihood_sigma(seen, settings, scale)
    if not isinstance(common, float):
        common = float(np.mean((relative_sizes(seen.rx_array)[:, None] / sigma) ** 2) ** -0.5)
    radius = settings.radius(*seen.shape, scale) * math.sqrt(seen.power)
    return sigma, (common, radius * factor, amplitude / factor)


def _likelihood_of_silence(seen: Observation, sigma: Sigma) -> float:
    """Return the part of L that no channel changes. The kernel leaves it out."""
    silent = silent_columns(seen.training)
    if not silent.any():
        return 0.0
    from hil_receiver.estimators.likelihood import Likelihood  # SciPy is slow to import

    return Likelihood(seen).value(np.zeros(1, complex), sigma, silent)


@functools.lru_cache(maxsize=4)
def _powers(rx_array: AntennaArray) -> RealArray:
    return row_powers(relative_sizes(rx_array))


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
    sent = ~silent_columns(training)[training.columns]
    return ((0.5 + 0.5j) * np.exp(1j * training.offsets) * sent).astype(np.complex64)


def _edges(observation: Observation, sigma: Sigma) -> RealArray:
    """Return `Observation.intervals()` over σ, flat [num_rx, num_pilots, I or Q, which end]."""
    turns = observation.signs.conj() * (0.5 + 0.5j)
    ends = np.stack(observation.adc.intervals((observation.levels * turns).view(np.float32)), -1)
    if observation.thresholds is not None:
        ends += (turns * observation.thresholds.reshape(len(turns), -1)).view(np.float32)[..., None]
    return (ends.reshape(len(turns), -1) / sigma).astype(np.float32).ravel()
