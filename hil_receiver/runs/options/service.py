"""Options that say which estimation service to use."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

from hil_receiver.runs.options.base import Option, Options, PathLike
from hil_receiver.runs.options.estimator import EstimatorOptions
from hil_receiver.service.client import DEFAULT_TIMEOUT_S, Client
from hil_receiver.support.kinds import (
    path,
    real,
    texts,
)


@dataclass(frozen=True, kw_only=True, eq=False)
class ServiceOptions(Options):
    TITLE = "service"

    service: Annotated[
        str | Sequence[str],
        Option(
            texts("ENDPOINT"),
            "The address of each running `hil-rx serve` to use. Default: a private "
            "service, which is started and stopped for you.",
        ),
    ] = ()
    key: Annotated[PathLike | None, Option(path(), "This client's .key_secret file.")] = None
    server_key: Annotated[PathLike | None, Option(path(), "The service's .key file.")] = None
    timeout: Annotated[
        float, Option(real(0.01, metavar="S"), "The longest wait for a result, in seconds.")
    ] = DEFAULT_TIMEOUT_S

    def connect(self, endpoints: str | Sequence[str]) -> Client:
        keys: dict[str, Any] = {"key_file": self.key, "server_key": self.server_key}
        return Client(endpoints, timeout_s=self.timeout, **keys)


@dataclass(frozen=True, kw_only=True, eq=False)
class SolverOptions(EstimatorOptions, ServiceOptions):
    """The method, and the service that runs it."""
