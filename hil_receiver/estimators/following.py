"""Takes frames through a track in order, wherever each step is computed."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from hil_receiver.estimators.request import subject_of
from hil_receiver.estimators.result import Estimate
from hil_receiver.observation import Captured, Observation
from hil_receiver.support.errors import InputError

Item = Observation | Captured | None


@dataclass(eq=False)
class TrackMemory:
    """What a track knows of its earlier frames. Whoever computes a step reads and renews it.

    A step on a copy leaves the track as it was.
    """

    packed: bytes | None = None


def time_of(frame: Captured) -> float:
    """Return a frame's place on a track: its time in seconds, or else its index."""
    seconds = getattr(frame, "time_s", None)
    return float(frame.index if seconds is None else seconds)


def follow(
    observations: Iterable[Item],
    times: Iterable[float] | None,
    step: Callable[[Observation, float, TrackMemory], Estimate],
) -> Iterator[Estimate | None]:
    """Yield each frame's `step` on one new track, and None for a lost frame."""
    if not isinstance(observations, Iterable) or not isinstance(times, Iterable | None):
        raise InputError("track takes a list of frames, and perhaps a list of their times.")

    def estimates() -> Iterator[Estimate | None]:
        memory, clock = TrackMemory(), itertools.count() if times is None else iter(times)
        for item in observations:
            when = next(clock, None)
            if when is None:
                raise InputError("times ends before the frames do. Give a time for every frame.")
            if item is None or getattr(item, "observation", item) is None:
                yield None
                continue
            subject = subject_of(item)
            if times is None and subject.frame is not None:
                when = time_of(subject.frame)
            yield subject.finished(step(subject.observation, when, memory))

    return estimates()
