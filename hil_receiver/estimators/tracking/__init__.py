"""`track()`: a causal estimate from each frame and those before it."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from time import perf_counter
from typing import Any

from hil_receiver.estimators.dispatch import load_method
from hil_receiver.estimators.request import subject_of
from hil_receiver.estimators.result import Estimate
from hil_receiver.estimators.settings import Settings
from hil_receiver.observation import Captured, Observation
from hil_receiver.support.checks import real_number
from hil_receiver.support.errors import InputError

TRACKING_METHOD = "adaptive"

Step = Callable[[Observation, float, bytes | None, Settings], tuple[Estimate, bytes]]
Item = Observation | Captured | None


def track(
    observations: Iterable[Item], *, times: Iterable[float] | None = None, **options: Any
) -> Iterator[Estimate | None]:
    """Yield an `Estimate` for each Observation or Frame, from it and from the earlier ones.

    There is nothing to tune. Each frame may have its own unknown common phase, and a change of
    scene starts the track afresh. Pass None, or a Frame without lock, for a lost frame; None is
    yielded in its place.

    Args:
        times: when each was taken, in any unit. By default a Frame has its `time_s`, or else its
            index, and anything else its place in `observations`.
        options: those of `adaptive`
    """
    return follow(observations, times, Settings.from_options(TRACKING_METHOD, options), step)


def follow(
    observations: Iterable[Item], times: Iterable[float] | None, settings: Settings, step: Step
) -> Iterator[Estimate | None]:
    """Do that with any `step`, such as one that asks a service."""
    if not isinstance(observations, Iterable) or not isinstance(times, Iterable | None):
        raise InputError("track takes a list of frames, and perhaps a list of their times.")

    def estimates() -> Iterator[Estimate | None]:
        memory, clock = None, itertools.count() if times is None else iter(times)
        for item in observations:
            when = next(clock, None)
            if when is None:
                raise InputError("times ends before the frames do. Give a time for every frame.")
            if item is None or getattr(item, "observation", item) is None:
                yield None
                continue
            subject = subject_of(item)
            if times is None and subject.frame is not None:
                seconds = getattr(item, "time_s", None)
                when = subject.frame.index if seconds is None else seconds
            result, memory = step(subject.observation, when, memory, settings)
            yield subject.finished(result)

    return estimates()


def step(
    observation: Observation, time: float, memory: bytes | None, settings: Settings
) -> tuple[Estimate, bytes]:
    """Return one frame's estimate, and the memory for the next. They depend on nothing else."""
    if settings.method != TRACKING_METHOD:
        raise InputError(
            f"tracking follows the paths that {TRACKING_METHOD} finds, so it cannot use "
            f"{settings.method_name}. Leave the method out."
        )
    load_method(TRACKING_METHOD)
    from hil_receiver.estimators.tracking.tracker import advance

    started = perf_counter()
    result, memory = advance(observation, real_number("a frame's time", time), memory, settings)
    noise_std = result.noise_std if observation.noise_std is None else observation.noise_std
    seconds = perf_counter() - started
    return replace(result, method=TRACKING_METHOD, noise_std=noise_std, seconds=seconds), memory
