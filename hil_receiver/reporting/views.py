"""What the report and the live page draw for one frame."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hil_receiver.arrays import ComplexArray, RealArray
from hil_receiver.metrics import best_scale, normalize

BEAMSPACE_FLOOR_DB = -30.0


@dataclass(frozen=True, eq=False)
class View:
    """One labelled channel at the nominal norm, or scaled onto one that is."""

    label: str
    channel: ComplexArray

    def singular_values(self) -> RealArray:
        return np.linalg.svd(self.channel, compute_uv=False)

    def beamspace_db(self) -> RealArray:
        """Return |a(aoa)ᴴ H a(aod)|² in dB below one path with all the power.

        Rows and columns step evenly through cos θ, from −1 to just under 1.
        """
        rows, columns = (max(64, min(4 * n, 256), n + n % 2) for n in self.channel.shape)
        beams = np.fft.ifft(np.fft.fft(self.channel, rows, axis=0), columns, axis=1, norm="forward")
        power = np.abs(np.fft.fftshift(beams) / self.channel.size) ** 2
        return 10 * np.log10(np.maximum(power, 10 ** (BEAMSPACE_FLOOR_DB / 10)))


def frame_views(
    estimate: ComplexArray, truth: ComplexArray | None, reference: ComplexArray | None
) -> list[View]:
    """Return the best yardstick at hand, if any, and then the estimate at its best scale."""
    for label, yardstick in (("True", truth), ("12-bit reference", reference)):
        if yardstick is not None and np.isfinite(yardstick).all() and yardstick.any():
            yardstick = normalize(yardstick)
            scaled = best_scale(yardstick, estimate) * estimate
            return [View(label, yardstick), View("Estimated", scaled)]
    return [View("Estimated", normalize(estimate))]


def path_points(record: dict[str, Any]) -> tuple[list[float], list[float]]:
    """Return the cosines of the departure and of the arrival angles of the paths found."""
    departures, arrivals = (
        [math.cos(math.radians(path[key])) for path in record["paths"]]
        for key in ("aod_deg", "aoa_deg")
    )
    return departures, arrivals
