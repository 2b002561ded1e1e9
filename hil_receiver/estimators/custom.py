"""Runs a user's own method, and checks what it returns."""

import traceback
from collections.abc import Callable
from typing import Any

import numpy as np

from hil_receiver.arrays import ComplexArray
from hil_receiver.checks import real_number, whole_number
from hil_receiver.errors import InputError
from hil_receiver.estimators.result import Estimate, PropagationPath
from hil_receiver.estimators.settings import Settings
from hil_receiver.observation import Observation


def run_custom(
    name: str, function: Callable[..., Any], observation: Observation, settings: Settings
) -> Estimate:
    """Return a new, checked Estimate from function(observation, settings)."""
    try:
        returned = function(_own_copy(observation), settings)
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)[1:]
        place = f" at {frames[0].filename}, line {frames[0].lineno}" if frames else ""
        hint = "" if frames else "\nA method is called as function(observation, settings)."
        raise InputError(
            f"method {name!r} raised {type(error).__name__}{place}: {error}{hint}"
        ) from error
    try:
        return _checked(returned, observation.shape)
    except InputError as error:
        raise InputError(f"method {name!r} returned a bad estimate: {error}") from None


def _own_copy(observation: Observation) -> Observation:
    """The bits may yet be recorded or given to other methods, so the function gets a copy."""
    return Observation(
        observation.signs,
        observation.training,
        observation.noise_std,
        phases=observation.phases,
        mask=observation.mask,
    )


def _checked(returned: Any, shape: tuple[int, int]) -> Estimate:
    if not isinstance(returned, Estimate):
        return Estimate(_channel(returned, shape))
    figures: dict[str, Any] = {
        name: real_number(name, value)
        for name in ("log_likelihood", "duality_gap", "predicted_nmse_db")
        if (value := getattr(returned, name)) is not None
    }
    if not isinstance(returned.paths, tuple | list):
        raise InputError("paths must be a tuple of PropagationPath.")
    return Estimate(
        _channel(returned.channel, shape),
        iterations=whole_number("iterations", returned.iterations, 0, 2**31 - 1),
        paths=tuple(_path(path) for path in returned.paths),
        **figures,
    )


def _channel(values: Any, shape: tuple[int, int]) -> ComplexArray:
    wanted = f"it must be an array of shape {list(shape)}, [num_rx, num_tx], or an Estimate"
    try:
        array = np.asarray(values)
    except (ValueError, TypeError):
        array = np.asarray(None)
    if array.dtype.kind not in "iufc":
        raise InputError(f"{wanted}, not {values!r:.60}.")
    if array.shape != shape:
        raise InputError(f"{wanted}; its shape is {list(array.shape)}.")
    if not np.isfinite(array).all():
        raise InputError("the channel holds NaN or infinity.")
    return np.array(array, complex, order="C")


def _path(path: Any) -> PropagationPath:
    if not isinstance(path, PropagationPath) or not isinstance(
        path.gain, int | float | complex | np.number
    ):
        raise InputError("paths must be a tuple of PropagationPath(aoa_deg, aod_deg, gain).")
    gain = complex(path.gain)
    real_number("a path's gain", abs(gain))
    return PropagationPath(
        real_number("aoa_deg", path.aoa_deg), real_number("aod_deg", path.aod_deg), gain
    )
