"""What became of one frame."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hil_receiver.arrays import ComplexArray
from hil_receiver.estimators.result import Estimate
from hil_receiver.frames import Frame, LinkStatus
from hil_receiver.metrics import decibels, nmse

ESTIMATED, NO_LOCK, DROPPED = "estimated", "no lock", "dropped"
_ESTIMATE_FIELDS = (
    "iterations",
    "log_likelihood",
    "duality_gap",
    "noise_std",
    "seconds",
    "predicted_nmse_db",
)


@dataclass(frozen=True, eq=False)
class Outcome:
    """A frame and its estimate, which is None if it had no lock or was dropped."""

    frame: Frame
    estimate: Estimate | None

    @property
    def status(self) -> str:
        if self.estimate is not None:
            return ESTIMATED
        return DROPPED if self.frame.link.locked else NO_LOCK

    @cached_property
    def channel(self) -> ComplexArray | None:
        """The estimate with the calibration applied."""
        if self.estimate is None:
            return None
        correction = self.frame.correction
        return self.estimate.channel if correction is None else self.estimate.channel * correction

    @cached_property
    def record(self) -> dict[str, Any]:
        """The frame's line of frames.jsonl."""
        paths = self.estimate.paths if self.estimate else ()
        return {
            "frame": self.frame.index,
            "status": self.status,
            "nmse_db": self._nmse_db(self.frame.truth),
            "nmse_vs_reference_db": self._nmse_db(self.frame.reference),
            **{name: _finite(getattr(self.estimate, name, None)) for name in _ESTIMATE_FIELDS},
            **link_record(self.frame.link),
            "paths": [
                {"aoa_deg": p.aoa_deg, "aod_deg": p.aod_deg, "gain": [p.gain.real, p.gain.imag]}
                for p in paths
            ],
        }

    def _nmse_db(self, yardstick: ComplexArray | None) -> float | None:
        if self.channel is None or yardstick is None or not yardstick.any():
            return None
        if yardstick.size == 1:  # the best scale makes any one number exact
            return None
        return _finite(decibels(float(nmse(yardstick, self.channel))))


def link_record(link: LinkStatus) -> dict[str, Any]:
    return {name: _finite(value) for name, value in vars(link).items()}


def _finite(value: Any) -> Any:
    """JSON has no NaN, infinity or NumPy scalar."""
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not abs(value) < 1e308 else value
