"""The prior's constants, in units of the noise. `scripts/fit_adaptive.py` fits them."""

from typing import NamedTuple


class Constants(NamedTuple):
    # A path must exceed the noise's highest peak, near log(entries), by a margin. That is wider
    # with more parameters, and at high SNR, where saturated converters' errors look like paths.
    margin: float = 6.0
    margin_per_dimension: float = 0.7
    saturated_margin: float = 3.0
    crowding: float = 0.5  # the margin falls by this times the log of the number of paths

    noise_energy: float = 3.0  # a beam's energy counts as evidence of rays above this
    path_energy: float = 12.0  # a path counts as this much evidence, however strong it is
    path_growth: float = 0.2  # at 256 entries, and more with this power of their number
    noise_discount: float = 0.5
    dilution: float = 0.1
    profile_weight: float = 0.6
    profile_growth: float = 0.3
    knee: float = 0.03
    nearby_weight: float = 0.1
    diffuse_weight: float = 0.05
    ray_odds: float = 0.7
    ray_energy: float = 5.0
    least_ray_energy: float = 0.1
    prior_leverage: float = 1.15  # the prior follows the noise too, which the slopes leave out


FITTED = Constants()
