"""The arguments of `estimate()` and `Client.estimate()`, as an observation and its settings."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from hil_receiver.estimators.checking import checked_later
from hil_receiver.estimators.result import Estimate
from hil_receiver.estimators.settings import Settings
from hil_receiver.estimators.traits import DEFAULT_METHOD
from hil_receiver.observation import Captured, Observation
from hil_receiver.support.errors import InputError


class Subject(NamedTuple):
    """What to estimate from, and the frame that it came in, if any."""

    observation: Observation
    frame: Captured | None = None

    def finished(self, estimate: Estimate) -> Estimate:
        """Return the estimate with the frame's calibration applied, and its warnings."""
        calibrated = estimate if self.frame is None else self.frame.calibrated(estimate)
        return checked_later(self.observation, estimate, calibrated)


def subject_of(item: Any) -> Subject:
    """Accept an Observation, or a Frame that has one."""
    if isinstance(item, Observation):
        return Subject(item)
    if not _is_frame(item):
        raise InputError(
            f"expected a Frame or an Observation(signs, training, noise_std), not {item!r:.60}."
        )
    if item.observation is None:
        raise InputError(
            f"frame {item.index} did not lock, so it has nothing to estimate from. "
            "Leave out the frames whose `observation` is None."
        )
    return Subject(item.observation, item)


def read_arguments(
    signs: Any,
    training: Any,
    noise_std: Any,
    method: str | Callable[..., Any],
    options: Mapping[str, Any],
    **details: Any,
) -> tuple[Subject, Settings]:
    """Read either form of `estimate()`. `details` are the keywords of `Observation`, or None."""
    if not isinstance(signs, Observation) and not _is_frame(signs):
        settings = Settings.from_options(method, options)
        return Subject(Observation(signs, training, noise_std, **details)), settings

    if isinstance(training, str) or callable(training):  # estimate(frame, "adaptive")
        if method not in (DEFAULT_METHOD, training):
            raise InputError(f"two methods are given, {training!r:.60} and {method!r:.60}.")
        method, training = training, None
    subject = subject_of(signs)
    details.update(training=training, noise_std=noise_std)
    if changes := {name: value for name, value in details.items() if value is not None}:
        subject = Subject(subject.observation.replace(**changes), subject.frame)
    return subject, Settings.from_options(method, options)


def _is_frame(item: Any) -> bool:
    return hasattr(item, "calibrated")  # isinstance with a Protocol takes several microseconds
