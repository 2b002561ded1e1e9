"""What became of one frame."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hil_receiver.arrays import ComplexArray
from hil_receiver.estimators.detection import Detection
from hil_receiver.estimators.result import Estimate
from hil_receiver.frames import Frame, LinkStatus
from hil_receiver.metrics import decibels, nmse
from hil_receiver.pipeline.payload import Received

ESTIMATED, NO_LOCK, DROPPED = "estimated", "no lock", "dropped"
_ESTIMATE_FIELDS = (
    "iterations",
    "log_likelihood",
    "duality_gap",
    "noise_std",
    "seconds",
    "predicted_nmse_db",
    "geometry_fits",
)


@dataclass(frozen=True, eq=False)
class Outcome:
    """A frame and its calibrated estimate, which is None if it had no lock or was dropped."""

    frame: Frame
    estimate: Estimate | None
    received: Received | None = None

    @property
    def status(self) -> str:
        if self.estimate is not None:
            return ESTIMATED
        return DROPPED if self.frame.link.locked else NO_LOCK

    @property
    def channel(self) -> ComplexArray | None:
        return None if self.estimate is None else self.estimate.channel

    @property
    def detection(self) -> Detection | None:
        return None if self.received is None else self.received.detection

    @cached_property
    def record(self) -> dict[str, Any]:
        """The frame's line of frames.jsonl."""
        frame, estimate = self.frame, self.estimate
        record = {
            "frame": frame.index,
            "status": self.status,
            "nmse_db": self._nmse_db(frame.truth),
            "nmse_vs_reference_db": self._nmse_db(frame.reference),
            **{name: _finite(getattr(estimate, name, None)) for name in _ESTIMATE_FIELDS},
            **link_record(frame.link),
            "paths": [path.to_json() for path in estimate.paths] if estimate else [],
        }
        if estimate is not None and estimate.channel.size == 1:  # the best scale makes it exact
            record.update(nmse_db=None, nmse_vs_reference_db=None, predicted_nmse_db=None)
        if frame.time_s is not None:
            record["time_s"] = frame.time_s
        if self.received is not None:
            record["payload_bits"] = self.received.detection.bits.size
            record["bit_errors"] = self.received.bit_errors
        return record

    def _nmse_db(self, yardstick: ComplexArray | None) -> float | None:
        if self.estimate is None or yardstick is None or not yardstick.any():
            return None
        ratio = nmse(yardstick, self.estimate.channel, wideband=yardstick.ndim == 3)
        return _finite(decibels(float(ratio)))


def link_record(link: LinkStatus) -> dict[str, Any]:
    return {name: _finite(value) for name, value in vars(link).items()}


def _finite(value: Any) -> Any:
    """JSON has no NaN, infinity, tuple or NumPy scalar."""
    if value is None:
        return None
    if isinstance(value, tuple):
        return list(value)
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not abs(value) < 1e308 else value
