"""Random channels between any two arrays: narrowband or with taps, unrelated or moving."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hil_receiver.antennas import AntennaArray, default_array
from hil_receiver.arrays import ComplexArray, RealArray
from hil_receiver.metrics import normalize
from simulator.channels import nyusim
from simulator.channels.rays import Rays, lead_taps
from simulator.channels.scenes import Stretch, rays_at

DEFAULT_ANTENNAS = 16
DEFAULT_MODEL = "nyusim"
URBAN_MICRO = {
    "nyusim": (nyusim.NLOS, 20e6),
    "nyusim-800mhz": (nyusim.NLOS, 800e6),
    "nyusim-los": (nyusim.LOS, 20e6),
    "nyusim-los-800mhz": (nyusim.LOS, 800e6),
}
MODELS = (*URBAN_MICRO, "few-path", "rayleigh")
_FEW_PATH_SPREAD_S = 100e-9
# These keep channels independent of the noise that is drawn from the same seed.
_CHANNEL_STREAM, _STRETCH_STREAM, _HEADING_STREAM = 0x4348, 0x5354, 0x4844


@dataclass(frozen=True)
class Model:
    """One of `MODELS` between two arrays. Frame k's channel depends only on these and on k.

    bandwidth_hz  taps a second; None is the model's own
    motion        wavelengths a frame through one scene; None gives unrelated channels
    """

    name: str
    rx_array: AntennaArray
    tx_array: AntennaArray
    seed: int = 0
    num_taps: int = 1
    bandwidth_hz: float | None = None
    motion: float | None = None

    @property
    def has_rays(self) -> bool:
        """False for Rayleigh fading, which is also all that two `separate` ends can have."""
        both = self.rx_array.kind == self.tx_array.kind == "separate"
        return self.name != "rayleigh" and not both

    def channel(self, index: int) -> ComplexArray:
        """Return frame `index`'s channel at the nominal norm."""
        if not self.has_rays:
            return self.draw(np.random.default_rng([self.seed, _CHANNEL_STREAM, index]))
        links = functools.partial(self.rays, index)
        return normalize(joined(links, self.rx_array, self.tx_array, self.num_taps), wideband=True)

    def rays(self, index: int, user: int = 0) -> Rays:
        """Return frame `index`'s rays; with a `separate` end, those of one of its antennas."""
        if self.motion is None:
            key = [self.seed, _CHANNEL_STREAM, index, user]
            return self.draw_rays(np.random.default_rng(key if user else key[:3]))
        stretch = functools.partial(_stretch, self, user)
        return rays_at(index * self.motion, _heading(self.seed, user), stretch)

    def draw(self, rng: np.random.Generator) -> ComplexArray:
        """Return one channel from the caller's generator, at the nominal norm."""
        if self.has_rays:
            ends = self.rx_array, self.tx_array
            channel = joined(lambda _: self.draw_rays(rng), *ends, self.num_taps)
        else:
            shape = (self.num_taps, self.rx_array.size, self.tx_array.size)[self.num_taps == 1 :]
            channel = rng.standard_normal(shape) + 1j * rng.standard_normal(shape)
        return normalize(channel, wideband=True)

    def draw_rays(self, rng: np.random.Generator) -> Rays:
        """Elevations and delays are drawn last, so every array sees the same azimuths."""
        ends = self.rx_array, self.tx_array
        elevations = self.num_taps > 1 or any(map(has_elevation, ends))
        if self.name in URBAN_MICRO:
            scenario, own_hz = URBAN_MICRO[self.name]
            rays = nyusim.draw_rays(scenario, self.bandwidth_hz or own_hz, rng, elevations)
        else:
            rays = few_path_rays(rng)
            if elevations:
                rays = self._spread(rays, rng)
        if self.num_taps > 1:  # the receiver's clock does not fall on the first ray
            rays = replace(rays, delays=rays.delays + lead_taps(self.num_taps) + rng.random())
        return seen_by(rays, *ends) if elevations else rays

    def _spread(self, rays: Rays, rng: np.random.Generator) -> Rays:
        """Give paths uniform elevations within 45°, and uniform delays after the first."""
        arrival, departure = rng.uniform(-np.pi / 4, np.pi / 4, (2, len(rays.gains)))
        spread = max(self.num_taps - 2 - 2 * lead_taps(self.num_taps), 0.0)
        if self.bandwidth_hz is not None:
            spread = _FEW_PATH_SPREAD_S * self.bandwidth_hz
        delays = np.append(0, rng.uniform(0, spread, len(rays.gains) - 1))
        return Rays(rays.gains, rays.arrivals, rays.departures, arrival, departure, delays)


def few_path_rays(rng: np.random.Generator, num_paths: int = 3) -> Rays:
    """Draw paths with Gaussian gains and uniform azimuths."""
    gains = rng.standard_normal(num_paths) + 1j * rng.standard_normal(num_paths)
    return Rays(gains, rng.uniform(0, np.pi, num_paths), rng.uniform(0, np.pi, num_paths))


def draw_channel(model: str, num_rx: int, num_tx: int, rng: np.random.Generator) -> ComplexArray:
    """Return one narrowband channel between half-wavelength lines, at the nominal norm."""
    return Model(model, default_array(num_rx), default_array(num_tx)).draw(rng)


def has_elevation(array: AntennaArray) -> bool:
    """A line cannot tell elevation from azimuth, so its rays are taken to be level."""
    return array.kind in ("planar", "at")


def seen_by(rays: Rays, rx: AntennaArray, tx: AntennaArray) -> Rays:
    """Return the rays with elevations only at the ends that have them."""
    return replace(
        rays,
        arrival_elevations=rays.arrival_elevations if has_elevation(rx) else 0.0,
        departure_elevations=rays.departure_elevations if has_elevation(tx) else 0.0,
    )


def joined(
    link: Callable[[int], Rays], rx: AntennaArray, tx: AntennaArray, num_taps: int
) -> ComplexArray:
    """Return the channel of `link(0)`, or of one link for each antenna of a `separate` end.

    Separate antennas get equal power, as users do under power control.
    """
    if tx.kind == "separate":
        users, axis = [link(k).channel(rx, 1, num_taps) for k in range(tx.size)], -1
    elif rx.kind == "separate":
        users, axis = [link(k).channel(1, tx, num_taps) for k in range(rx.size)], -2
    else:
        return link(0).channel(rx, tx, num_taps)
    return np.concatenate([normalize(user, wideband=True) for user in users], axis)


def steering(num_antennas: int, azimuths: RealArray) -> ComplexArray:
    return default_array(num_antennas).response(azimuths)


@functools.lru_cache(maxsize=4096)
def _stretch(model: Model, user: int, number: int) -> Stretch:
    rng = np.random.default_rng([model.seed, _STRETCH_STREAM, number + 1, user])
    return Stretch.draw(number, model.draw_rays(rng), rng)


@functools.lru_cache(maxsize=1024)
def _heading(seed: int, user: int) -> float:
    return np.random.default_rng([seed, _HEADING_STREAM, user]).uniform(0, 2 * np.pi)
