"""The receive antennas' amplitudes, where no geometry ties them together.

The other priors let each antenna fade on its own. But one wave reaches all of them equally, and
signs measure an amplitude far worse than a phase. So the spread of the true amplitudes is inferred
from the frame, and each is drawn towards their mean by as much as its own error warrants.
"""

import numpy as np

from hil_receiver.estimators.adaptive.evidence import Evidence
from hil_receiver.support.array_types import RealArray

# Variances of a relative amplitude, each as likely as the others beforehand. The last is that of
# Rayleigh fading.
_SPREADS = np.array([1e-4, 1e-3, 1e-2, 0.1, 0.3])[:, None]
_ASSUMED = 0.1  # about the spread that the other priors have already allowed for
_FEWEST = 2  # antennas that can show a spread
# A weak antenna's phases are the least sure, so in strong noise it is best left weak. The drawing
# ends at an NMSE of one over this.
_UNSURE_PHASES = 1.5


def evening_factors(
    amplitudes: RealArray,
    evidence: Evidence,
    saturation: float,
    nmse: float,
    share: float,
    sharpened: float,
) -> RealArray:
    """Return the factor for each antenna's estimate, which has these `amplitudes` and this `nmse`.

    `share` of the estimate is free of geometry. It has `sharpened` times the information of the
    frame behind the `evidence`.
    """
    factors, (score, information) = np.ones(len(amplitudes)), evidence.own_gain
    heard = (information > 1e-9) & (amplitudes > 0)
    if np.count_nonzero(heard) < _FEWEST:
        return factors
    found, information = (
        amplitudes[heard] / amplitudes[heard].mean(),
        sharpened * information[heard],
    )
    # The error is alike for all: of an amplitude in strong noise, and of its logarithm in weak.
    exponent = max(1 - saturation, 1e-3)
    slope = found**exponent
    likeliest = (slope - 1) / exponent + slope * score[heard] / information
    errors = slope**2 / information
    weights = 1 / (errors + _SPREADS)
    totals = weights.sum(axis=1)
    apart = likeliest - (weights @ likeliest / totals)[:, None]
    logs = (np.log(weights) - weights * apart**2).sum(axis=1) - np.log(totals)
    chances = np.exp((logs - logs.max()) / 2)
    kept = chances @ np.minimum(_SPREADS * weights * (1 + errors / _ASSUMED), 1) / chances.sum()
    factors[heard] = found ** ((kept - 1) * share * max(1 - _UNSURE_PHASES * nmse, 0))
    return factors
