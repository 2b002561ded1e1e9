"""`estimate()`: one entry to every method."""

import functools
import importlib
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from hil_receiver.errors import unknown_name
from hil_receiver.estimators.result import Estimate
from hil_receiver.estimators.settings import DEFAULT_METHOD, Settings
from hil_receiver.observation import Observation
from hil_receiver.training import Training

Method = Callable[[Observation, Settings], Any]

# Name → module with a solve(observation, settings). Loaded on first use: Numba is slow to import.
METHODS = {
    "frank-wolfe": "frank_wolfe_reference",
}


def estimate(
    signs: ArrayLike,
    training: Training,
    noise_std: float | None = None,
    method: str | Method = DEFAULT_METHOD,
    *,
    phases: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    **options: Any,
) -> Estimate:
    """Estimate H from signs = quantize(H @ training.pilots + noise).

    signs      complex ±1±1j, [num_rx, num_pilots]
    noise_std  σ in each of I and Q, for ‖H‖_F² = num_rx·num_tx; None estimates it from the bits
    phases     known turn of each measurement before its comparator, in radians
    mask       true for each measurement that exists
    options    beta, max_iterations, tolerance and noise_floor; see `Settings`

    Raises `InputError`, a ValueError, for a bad argument.
    """
    settings = Settings.from_options(method, options)
    return solve(Observation(signs, training, noise_std, phases=phases, mask=mask), settings)


def solve(observation: Observation, settings: Settings) -> Estimate:
    """Run the method that `settings` names."""
    method = _built_in(str(settings.method))
    started = time.perf_counter()
    result = method(observation, settings)
    return replace(
        result,
        method=str(settings.method),
        noise_std=observation.noise_std,
        seconds=time.perf_counter() - started,
    )


def check_method(name: str) -> None:
    """Refuse a misspelt method without loading it."""
    if name not in METHODS:
        raise unknown_name("method", name, METHODS)


@functools.cache
def _built_in(name: str) -> Method:
    check_method(name)
    return importlib.import_module(f"hil_receiver.estimators.{METHODS[name]}").solve
