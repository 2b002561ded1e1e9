"""`estimate()`: one entry to every method."""

import functools
import importlib
import time
from collections.abc import Callable, Sequence
from typing import Any

from numpy.typing import ArrayLike

from hil_receiver.errors import unknown_name
from hil_receiver.estimators.custom import run_custom
from hil_receiver.estimators.noise import estimate_noise_std
from hil_receiver.estimators.result import Estimate
from hil_receiver.estimators.settings import DEFAULT_METHOD, Settings
from hil_receiver.observation import Observation, quantize
from hil_receiver.plugins import load_callable
from hil_receiver.training import LARGEST_MATMUL, Training

Method = Callable[[Observation, Settings], Any]

# Name → module with a solve(observation, settings). Loaded on first use: Numba is slow to import.
METHODS = {
    "frank-wolfe": "frank_wolfe",
    "pga": "pga",
    "ml": "ml",
    "gamp": "gamp",
    "bussgang": "bussgang",
    "adaptive": "adaptive",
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
    method     a name in `METHODS`, or your own function(observation, settings) that returns a
               channel or an `Estimate`, given itself or as "file.py:function"
    phases     known turn of each measurement before its comparator, in radians
    mask       true for each measurement that exists
    options    beta, max_iterations, tolerance and noise_floor; see `Settings`

    Raises `InputError`, a ValueError, for a bad argument.
    """
    settings = Settings.from_options(method, options)
    return solve(Observation(signs, training, noise_std, phases=phases, mask=mask), settings)


def solve(observation: Observation, settings: Settings) -> Estimate:
    """Run the method that `settings` names. Every method is given a noise level.

    The exception is `adaptive`, which estimates one better along with the channel.
    """
    chosen = settings.method
    name = chosen if isinstance(chosen, str) else getattr(chosen, "__name__", type(chosen).__name__)
    method = load_method(chosen) if isinstance(chosen, str) else _guarded(chosen, name)
    started = time.perf_counter()
    if observation.noise_std is None and chosen != "adaptive":
        observation = observation.with_noise_std(estimate_noise_std(observation))
    result = method(observation, settings)
    seconds = time.perf_counter() - started
    noise_std = result.noise_std if observation.noise_std is None else observation.noise_std
    result.__dict__.update(method=name, noise_std=noise_std, seconds=seconds)
    return result


def solve_batch(observations: Sequence[Observation], settings: Settings) -> list[Estimate]:
    """Return `solve` of each frame. They must agree in training and shape.

    Small Frank-Wolfe frames go to the kernel together, or threads would spend a quarter of their
    time passing the GIL around. They share the time that this takes.
    """
    small = observations[0].training.num_tx <= LARGEST_MATMUL
    together = small and settings.method == "frank-wolfe" and len(observations) > 1
    if not together or any(seen.noise_std is None for seen in observations):
        return [solve(seen, settings) for seen in observations]
    load_method("frank-wolfe")
    from hil_receiver.estimators import frank_wolfe

    started = time.perf_counter()
    results = frank_wolfe.solve_batch(observations, settings)
    seconds = (time.perf_counter() - started) / len(results)
    for seen, result in zip(observations, results, strict=True):
        result.__dict__.update(method="frank-wolfe", noise_std=seen.noise_std, seconds=seconds)
    return results


def check_method(name: str) -> None:
    """Refuse a misspelt method without compiling anything."""
    if name not in METHODS:
        if ":" not in name:
            raise unknown_name("method", name, [*METHODS, "file.py:function"])
        load_callable(name)


@functools.cache
def load_method(name: str) -> Method:
    """Return a method that is ready to run, so that `seconds` never counts compiling it."""
    check_method(name)
    if name not in METHODS:
        return _guarded(load_callable(name), name)
    method = importlib.import_module(f"hil_receiver.estimators.{METHODS[name]}").solve
    training = Training.zadoff_chu(4, 32)
    strong_path = quantize([training.pilots.sum(axis=0)] * 4)  # reaches every kernel
    method(Observation(strong_path, training, 1.0), Settings(max_iterations=1))
    return method


def _guarded(function: Method, name: str) -> Method:
    return functools.partial(run_custom, name, function)
