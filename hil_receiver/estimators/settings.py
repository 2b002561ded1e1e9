"""How to estimate: a method and its options."""

import json
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from hil_receiver.adc import ONE_BIT, Adc
from hil_receiver.estimators.traits import DEFAULT_METHOD, METHODS, OPTIONS, traits_of
from hil_receiver.support.checks import MAX_ITERATIONS, real_number, whole_number
from hil_receiver.support.errors import InputError, unknown_name

MAX_OPTIONS_CHARACTERS = 4096  # as JSON; they travel in the header of every request
_BETA_AT_16_BY_16 = 20.1  # the paper's: nine in ten of its channels lie inside


class OwnOptions(Mapping[str, Any]):
    """The options of a user's method: read-only, hashable, and the same after a trip as JSON."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        if not isinstance(values, Mapping) or not all(isinstance(name, str) for name in values):
            raise InputError(f"options must map names to values, not {values!r:.60}.")
        self._texts = {name: _as_json(name, values[name]) for name in sorted(values)}
        if sum(map(len, (*self._texts, *self._texts.values()))) > MAX_OPTIONS_CHARACTERS:
            raise InputError(
                f"a method's options may take {MAX_OPTIONS_CHARACTERS:,} characters as JSON. "
                "Put larger values in a file, and pass its name."
            )

    def __getitem__(self, name: str) -> Any:
        return json.loads(self._texts[name])  # a fresh copy, which the method may change

    def __iter__(self) -> Iterator[str]:
        return iter(self._texts)

    def __len__(self) -> int:
        return len(self._texts)

    def __eq__(self, other: object) -> bool:
        # By their text, because 1, 1.0 and True are equal in Python but may not act alike.
        return self._texts == other._texts if isinstance(other, OwnOptions) else dict(self) == other

    def __hash__(self) -> int:
        return hash(tuple(self._texts.items()))

    def __repr__(self) -> str:
        return repr(dict(self))


def _as_json(name: str, value: Any) -> str:
    def plain(item: Any) -> Any:
        if isinstance(item, np.ndarray | np.generic) and item.dtype.kind in "biuU":
            return item.tolist()
        if isinstance(item, np.ndarray | np.generic) and item.dtype.kind == "f":
            return item.astype(float).tolist()
        raise TypeError

    try:
        return json.dumps(value, allow_nan=False, default=plain)
    except (TypeError, ValueError, RecursionError):
        raise InputError(
            f"option {name!r:.60} must be a finite real number, text, true or false, None, or a "
            f"list or dict of those, so that a run can store it; not this {type(value).__name__}."
        ) from None


_NO_OPTIONS = OwnOptions({})


@dataclass(frozen=True)
class Settings:
    """The options of `estimate()`. A method ignores those that it has no use for.

    Attributes:
        method: a built-in name, "file.py:function", "module:function" or a function
        beta: radius of the nuclear-norm ball; None scales the paper's with the array, and with
            the channel's size where the levels show that
        max_iterations: the paper's T_max
        tolerance: the paper's ε, relative to the log-likelihood
        noise_floor: the least σ in the likelihood of signs; with more bits, this over 2^bits − 1
        options: your own method's options, by name; their values are those that JSON can hold
    """

    method: str | Callable[..., Any] = DEFAULT_METHOD
    beta: float | None = None
    max_iterations: int = 80
    tolerance: float = 1e-10
    noise_floor: float = 0.5
    options: Mapping[str, Any] = _NO_OPTIONS

    def __post_init__(self) -> None:
        if not isinstance(self.method, str) and not callable(self.method):
            raise InputError(f"method must be a name or a function, not {self.method!r:.60}.")
        checked = {
            "beta": None if self.beta is None else real_number("beta", self.beta, 1e-6, 1e6),
            "max_iterations": whole_number(
                "max_iterations", self.max_iterations, 1, MAX_ITERATIONS
            ),
            "tolerance": real_number("tolerance", self.tolerance, 0, 1),
            "noise_floor": real_number("noise_floor", self.noise_floor, 0, 1e6),
            "options": OwnOptions(self.options),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.options and traits_of(self.method).built_in:
            raise unknown_name("option", next(iter(self.options)), OPTIONS)

    @staticmethod
    def from_options(method: str | Callable[..., Any], options: Mapping[str, Any]) -> "Settings":
        """Build settings from keyword arguments. Unknown ones are a user's method's, or refused."""
        if not options and isinstance(method, str) and method in _DEFAULTS:
            return _DEFAULTS[method]
        known = {name: options[name] for name in (*OPTIONS, "options") if name in options}
        if len(known) < len(options):
            own = {name: value for name, value in options.items() if name not in known}
            known["options"] = {**OwnOptions(known.get("options", {})), **own}
        return Settings(method, **known)

    def with_method(self, method: str | Callable[..., Any]) -> Self:
        """Return these settings for another method. A built-in one drops the `options`. @private"""
        options = {} if traits_of(method).built_in else self.options
        return replace(self, method=method, options=options)

    def to_json(self) -> dict[str, Any]:
        """Return plain values. A function is given by its name; `options` only if there are any.

        @private
        """
        stored = {"method": self.method_name, **{name: getattr(self, name) for name in OPTIONS}}
        return {**stored, "options": dict(self.options)} if self.options else stored

    @classmethod
    def from_json(cls, stored: Any) -> Self:
        """Undo `to_json`, or raise InputError. Keys that are absent take their defaults.

        @private
        """
        if not isinstance(stored, dict) or not isinstance(stored.get("method", ""), str):
            raise InputError('settings must be a JSON object, and its "method" a string.')
        for name in stored.keys() - {"method", "options", *OPTIONS}:
            raise unknown_name("option", name, OPTIONS)
        return cls(**stored)

    @property
    def method_name(self) -> str:
        """The method as an `Estimate` names it. @private"""
        if isinstance(self.method, str):
            return self.method
        return getattr(self.method, "__name__", type(self.method).__name__)

    def radius(self, num_rx: int, num_tx: int, scale: float = 1.0) -> float:
        """Return β for a channel of this size. The default grows with its RMS, `scale`."""
        if self.beta is not None:
            return self.beta
        return _BETA_AT_16_BY_16 * math.sqrt(num_rx * num_tx) / 16 * scale

    def likelihood_std(self, noise_std: float, adc: Adc = ONE_BIT, amplitude: float = 1.0) -> float:
        """Return the σ for the likelihood, which is never zero.

        The floor keeps signs from fitting any amplitude at all. Finer levels need less of it, and
        would be blurred by more. It grows with `amplitude`, a received pilot's RMS.
        """
        return max(noise_std, self.noise_floor / adc.top_level * amplitude, 1e-4 * amplitude)


_DEFAULTS = {method: Settings(method) for method in METHODS}


def unused_options(method: str | Callable[..., Any], names: Iterable[str]) -> list[str]:
    """Return those of the named options that have no effect. A user's method may use any."""
    traits = traits_of(method)
    return [name for name in names if traits.built_in and name not in traits.options]
