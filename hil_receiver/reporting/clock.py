"""The clock offset of a run, and how sure it is."""

import math

from hil_receiver.reporting.pooling import NORMAL_REACH, PooledMean

_ERROR_RANGE_PPM = (1e-3, 1e6)
_SHARED_ERROR_PPM = 0.3  # from interpolating between samples, which no averaging removes


class ClockOffset:
    """Weighs each frame's offset by its standard error, where the frame states one."""

    def __init__(self) -> None:
        self._pooled, self._stated = PooledMean(), True

    def add(self, offset_ppm: float, error_ppm: float | None) -> None:
        self._stated &= error_ppm is not None
        least, most = _ERROR_RANGE_PPM
        weight = min(max(error_ppm or 1.0, least), most) ** -2
        self._pooled.add(weight * min(max(offset_ppm, -most), most), weight)

    def describe(self) -> str:
        """Return the mean with its 95% interval: the frames' own or their scatter's, if wider."""
        pooled = self._pooled
        if not pooled.count:
            return ""
        reach = pooled.reach()
        if self._stated:
            reach = max(reach or 0.0, NORMAL_REACH * max(pooled.size**-0.5, _SHARED_ERROR_PPM))
        if reach is None:
            return f"clock {pooled.mean:+.0f} ppm, of unknown precision"
        digits = int(reach < 10)
        reach = math.ceil(reach * 10**digits) / 10**digits
        return f"clock {pooled.mean:+z.{digits}f} ± {reach:.{digits}f} ppm (95%)"
