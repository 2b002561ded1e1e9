"""`track()`: a causal estimate from each frame and those before it."""

from collections.abc import Iterable, Iterator
from time import perf_counter
from typing import TYPE_CHECKING, Any

from hil_receiver.estimators.dispatch import load_method
from hil_receiver.estimators.following import Item, TrackMemory, follow
from hil_receiver.estimators.result import Estimate, amended
from hil_receiver.estimators.settings import Settings
from hil_receiver.estimators.traits import traits_of
from hil_receiver.observation import Observation
from hil_receiver.support.checks import real_number
from hil_receiver.support.errors import InputError

if TYPE_CHECKING:
    from hil_receiver.estimators.tracking.memory import Memory

TRACKING_METHOD = "adaptive"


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
    settings = Settings.from_options(TRACKING_METHOD, options)
    kept = None  # the memory never leaves this process, so it need not be packed and checked

    def advance(seen: Observation, time: float, _packed: TrackMemory) -> Estimate:
        nonlocal kept
        result, kept = _step(seen, time, kept, settings)
        return result

    return follow(observations, times, advance)


def step(
    observation: Observation, time: float, memory: bytes | None, settings: Settings
) -> tuple[Estimate, bytes]:
    """Return one frame's estimate, and the memory for the next. They depend on nothing else."""
    result, kept = _step(observation, time, memory, settings)
    return result, kept.to_bytes()


def _step(
    observation: Observation, time: float, memory: "Memory | bytes | None", settings: Settings
) -> tuple[Estimate, "Memory"]:
    if not traits_of(settings.method).tracks:
        raise InputError(
            f"tracking follows the paths that {TRACKING_METHOD} finds, so it cannot use "
            f"{settings.method_name}. Leave the method out."
        )
    load_method(TRACKING_METHOD)
    from hil_receiver.estimators.tracking.tracker import advance, warm_up

    warm_up()
    started = perf_counter()
    result, kept = advance(observation, real_number("a frame's time", time), memory, settings)
    seconds = perf_counter() - started
    return amended(result, method=TRACKING_METHOD, seconds=seconds), kept
