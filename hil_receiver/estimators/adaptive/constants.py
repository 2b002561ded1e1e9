"""The prior's constants, in units of the noise. `scripts/fit_adaptive.py` fits them."""

from typing import NamedTuple


class Constants(NamedTuple):
    # A path must exceed the noise's highest peak, near log(entries), by a margin. That is wider
    # with more parameters, and at high SNR, where saturated converters' errors look like paths.
    margin: float = 5.4
    margin_per_dimension: float = 0.844
    saturated_margin: float = 2.6
    crowding: float = 0.582  # the margin falls by this times the log of the number of paths

    # Evidence of faint rays: each beam's energy above `noise_energy`, and each path, however
    # strong, as path_energy·(entries/256)^path_growth.
    noise_energy: float = 3.44
    path_energy: float = 14.4
    path_growth: float = 0.227
    noise_discount: float = 0.663  # of the evidence that noise alone adds to a profile

    # The power expected in a beam: the product of the axes' profiles, the evidence nearby, and a
    # diffuse part. The first grows with the mean evidence, and is diluted in a larger tensor.
    profile_weight: float = 0.51
    profile_growth: float = 0.342
    knee: float = 0.0244
    dilution: float = 0.114
    nearby_weight: float = 0.084
    diffuse_weight: float = 0.0421

    # A ray's odds and variance, for each unit of expected power.
    ray_odds: float = 0.546
    ray_energy: float = 4.51
    least_ray_energy: float = 0.0995
    prior_leverage: float = 0.853  # the share of the rays' slopes that counts in the belief


FITTED = Constants()
