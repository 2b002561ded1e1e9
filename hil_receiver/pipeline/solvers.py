"""Where a run's frames are estimated: a service's `Client`, or this process."""

from typing import Any, Protocol

from hil_receiver.estimators.dispatch import solve
from hil_receiver.estimators.result import Estimate
from hil_receiver.estimators.settings import Settings
from hil_receiver.observation import Observation


class Solver(Protocol):
    def submit(self, observation: Observation, settings: Settings) -> Any:
        """Start an estimate, and return its ticket. A `Client` can also track, or take data."""

    def collect(self, ticket: Any, wait_s: float) -> Estimate | None:
        """Return the estimate, or None if it is not ready within `wait_s`."""


class InProcess:
    """Works out each estimate when it is collected."""

    def submit(self, observation: Observation, settings: Settings) -> Any:
        return observation, settings

    def collect(self, ticket: Any, wait_s: float) -> Estimate:
        return solve(*ticket)
