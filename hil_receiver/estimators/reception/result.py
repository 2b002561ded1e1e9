"""What `receive` returns."""

from dataclasses import dataclass, replace
from typing import Self

from hil_receiver.estimators.detection.result import Detection
from hil_receiver.estimators.result import Estimate
from hil_receiver.observation import Captured


@dataclass(frozen=True, eq=False)
class Reception:
    """The channel and the data of one frame, each found with the help of the other.

    Attributes:
        estimate: the channel, from the pilots and the data
        detection: the data. Its soft bits allow for the estimate's error.
        pilot_estimate: what `adaptive` gives from the pilots alone
        pilot_detection: the data as detected with that estimate
        data_used: false if the data could not help, so that the pilots' results were kept
    """

    estimate: Estimate
    detection: Detection
    pilot_estimate: Estimate
    pilot_detection: Detection
    data_used: bool

    def calibrated(self, frame: Captured | None) -> Self:
        """Return this with the frame's calibration applied to both estimates. @private"""
        if frame is None:
            return self
        both = frame.calibrated(self.estimate), frame.calibrated(self.pilot_estimate)
        return replace(self, estimate=both[0], pilot_estimate=both[1])
