"""Random narrowband channels between half-wavelength linear arrays."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hil_receiver.arrays import ComplexArray, RealArray
from hil_receiver.metrics import normalize
from simulator.channels import nyusim

Model = Callable[[int, int, np.random.Generator], ComplexArray]


@dataclass(frozen=True, eq=False)
class Rays:
    """Complex gains and azimuths in radians from the array's axis, each of shape [rays]."""

    gains: ComplexArray
    arrivals: RealArray
    departures: RealArray

    def channel(self, num_rx: int, num_tx: int) -> ComplexArray:
        """Return H = Σ gain · a(arrival) a(departure)ᴴ, shape [num_rx, num_tx]."""
        left = steering(num_rx, self.arrivals) * self.gains
        return left @ steering(num_tx, self.departures).conj().T


def steering(num_antennas: int, azimuths: RealArray) -> ComplexArray:
    """Return a[n] = exp(jπ·n·cos azimuth), shape [num_antennas, len(azimuths)]."""
    return np.exp(1j * np.pi * np.outer(np.arange(num_antennas), np.cos(azimuths)))


def few_path_rays(rng: np.random.Generator, num_paths: int = 3) -> Rays:
    """Draw paths with Gaussian gains and uniform azimuths."""
    gains = rng.standard_normal(num_paths) + 1j * rng.standard_normal(num_paths)
    return Rays(gains, rng.uniform(0, np.pi, num_paths), rng.uniform(0, np.pi, num_paths))


def _few_path(num_rx: int, num_tx: int, rng: np.random.Generator) -> ComplexArray:
    return few_path_rays(rng).channel(num_rx, num_tx)


def _rayleigh(num_rx: int, num_tx: int, rng: np.random.Generator) -> ComplexArray:
    return rng.standard_normal((num_rx, num_tx)) + 1j * rng.standard_normal((num_rx, num_tx))


def _urban_micro(
    scenario: nyusim.Scenario,
    bandwidth_mhz: float,
    num_rx: int,
    num_tx: int,
    rng: np.random.Generator,
) -> ComplexArray:
    return Rays(*nyusim.draw_rays(scenario, bandwidth_mhz, rng)).channel(num_rx, num_tx)


DEFAULT_ANTENNAS = 16
DEFAULT_MODEL = "nyusim"
MODELS: dict[str, Model] = {
    "nyusim": functools.partial(_urban_micro, nyusim.NLOS, 20),
    "nyusim-800mhz": functools.partial(_urban_micro, nyusim.NLOS, 800),
    "nyusim-los": functools.partial(_urban_micro, nyusim.LOS, 20),
    "nyusim-los-800mhz": functools.partial(_urban_micro, nyusim.LOS, 800),
    "few-path": _few_path,
    "rayleigh": _rayleigh,
}


def draw_channel(model: str, num_rx: int, num_tx: int, rng: np.random.Generator) -> ComplexArray:
    """Return one channel of a model in `MODELS`, with ‖H‖_F² = num_rx·num_tx."""
    return normalize(MODELS[model](num_rx, num_tx, rng))
