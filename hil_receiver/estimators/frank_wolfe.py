"""Frank-Wolfe over the nuclear-norm ball, compiled. Read `frank_wolfe_reference` first."""

import itertools
import time
from collections.abc import Sequence

import numpy as np

from hil_receiver.arrays import ComplexArray
from hil_receiver.estimators.frank_wolfe_kernel import frank_wolfe_batch
from hil_receiver.estimators.result import Estimate
from hil_receiver.estimators.settings import Settings
from hil_receiver.observation import Observation


def solve(observation: Observation, settings: Settings) -> Estimate:
    """Maximise L(G) over ‖G‖_* ≤ β, stopping once a step gains less than ε·|L|."""
    return solve_batch([observation], settings)[0]


def solve_batch(observations: Sequence[Observation], settings: Settings) -> list[Estimate]:
    """Do the same for many frames, releasing the GIL once for each run of like ones."""
    runs = itertools.groupby(observations, lambda seen: (seen.training, seen.shape))
    return [result for _, run in runs for result in _solve_alike(list(run), settings)]


def _solve_alike(observations: Sequence[Observation], settings: Settings) -> list[Estimate]:
    started = time.perf_counter()
    training, shape = observations[0].training, observations[0].shape
    pseudo_channels = np.empty((len(observations), *shape), complex)
    figures = frank_wolfe_batch(
        np.array([_turned_back(seen) for seen in observations]),
        training.columns,
        training.offsets,
        np.array([settings.likelihood_std(seen.noise_std or 0.0) for seen in observations]),
        settings.radius(*shape),
        settings.max_iterations,
        settings.tolerance,
        pseudo_channels,
    )
    channels = training.to_channel(pseudo_channels)
    seconds = (time.perf_counter() - started) / len(observations)
    return [
        Estimate(
            channels[k], "frank-wolfe", int(count), value, gap, observations[k].noise_std, seconds
        )
        for k, (count, value, gap) in enumerate(figures.tolist())
    ]


def _turned_back(observation: Observation) -> ComplexArray:
    signs = observation.signs
    if observation.phases is not None:
        turns = np.empty_like(signs)
        turns.real, turns.imag = np.cos(observation.phases), -np.sin(observation.phases)
        signs = signs * turns
    return signs if observation.mask is None else signs * observation.mask
