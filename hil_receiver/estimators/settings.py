"""How to estimate."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, Self

from hil_receiver.checks import MAX_ITERATIONS, real_number, whole_number
from hil_receiver.errors import InputError, unknown_name

DEFAULT_METHOD = "frank-wolfe"
_BETA_AT_16_BY_16 = 20.1  # the paper's: nine in ten of its channels lie inside


@dataclass(frozen=True)
class Settings:
    """The options of `estimate()`. A method ignores those that it has no use for.

    method          a built-in name, "file.py:function", "module:function" or a function
    beta            radius of the nuclear-norm ball; None scales the paper's with the array
    max_iterations  the paper's T_max
    tolerance       the paper's ε, relative to the log-likelihood
    noise_floor     the least σ that the likelihood uses
    """

    method: str | Callable[..., Any] = DEFAULT_METHOD
    beta: float | None = None
    max_iterations: int = 80
    tolerance: float = 1e-10
    noise_floor: float = 0.5

    def __post_init__(self) -> None:
        if not isinstance(self.method, str) and not callable(self.method):
            raise InputError(f"method must be a name or a function, not {self.method!r:.60}.")
        vars(self).update(
            beta=None if self.beta is None else real_number("beta", self.beta, 1e-6, 1e6),
            max_iterations=whole_number("max_iterations", self.max_iterations, 1, MAX_ITERATIONS),
            tolerance=real_number("tolerance", self.tolerance, 0, 1),
            noise_floor=real_number("noise_floor", self.noise_floor, 0, 1e6),
        )

    @classmethod
    def from_options(cls, method: str | Callable[..., Any], options: dict[str, Any]) -> Self:
        """Build settings from keyword arguments, naming a misspelt one."""
        try:
            return cls(method, **options)
        except TypeError:
            known = [field.name for field in fields(cls)[1:]]
            wrong = next(name for name in options if name not in known)
            raise unknown_name("option", wrong, known) from None

    def radius(self, num_rx: int, num_tx: int) -> float:
        """Return β for a channel of this size."""
        if self.beta is not None:
            return self.beta
        return _BETA_AT_16_BY_16 * math.sqrt(num_rx * num_tx) / 16

    def likelihood_std(self, noise_std: float) -> float:
        """Return the σ for the likelihood, which is never zero."""
        return max(noise_std, self.noise_floor, 1e-4)
