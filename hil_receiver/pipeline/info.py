"""What a run was asked to do. Run folders and recordings both store it."""

import importlib.metadata
import json
from dataclasses import asdict, dataclass, field, fields, replace
from datetime import UTC, datetime
from typing import Any, Literal, Self

import numpy as np

from hil_receiver.checks import check_size, real_number
from hil_receiver.errors import InputError
from hil_receiver.estimators.settings import Settings
from hil_receiver.observation import NOISE_STD_RANGE
from hil_receiver.training import Training


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def _release() -> str:
    return importlib.metadata.version("hil-receiver")


@dataclass(frozen=True)
class RunInfo:
    """`bench` is `Bench.describe()`. `noise_std` overrides each frame's own unless it is None."""

    name: str
    num_rx: int
    training: Training
    settings: Settings
    bench: dict[str, Any]
    noise_std: float | Literal["auto"] | None = None
    snr_db: float | None = None
    seed: int = 0
    channels: str | None = None
    notes: tuple[str, ...] = ()
    started: str = field(default_factory=_now)
    release: str = field(default_factory=_release)

    def __post_init__(self) -> None:
        check_size(self.num_rx, self.training.num_tx, self.training.num_pilots)
        if self.noise_std is not None and str(self.noise_std) != "auto":
            real_number("--noise-std", self.noise_std, *NOISE_STD_RANGE)
        if self.snr_db is not None:
            real_number("--snr-db", self.snr_db)

    @property
    def shape(self) -> tuple[int, int]:
        return self.num_rx, self.training.num_tx

    @property
    def channel_shape(self) -> tuple[int, ...]:
        return self.shape

    @property
    def method_name(self) -> str:
        method = self.settings.method
        if isinstance(method, str):
            return method
        return f"{getattr(method, '__name__', type(method).__name__)}()"

    def again(self, **changes: Any) -> Self:
        """Return the description of a new run, here and now, that is like this one."""
        return replace(self, started=_now(), release=_release(), **changes)

    def to_json(self) -> dict[str, Any]:
        """Return strict JSON values, whatever a user's radio put among its settings."""
        stored = {part.name: getattr(self, part.name) for part in fields(self)}
        stored["training"] = self.training.to_json()
        stored["settings"] = asdict(replace(self.settings, method=self.method_name))
        return json.loads(json.dumps(stored, default=_plain), parse_constant=lambda _: None)

    @classmethod
    def from_json(cls, stored: Any, source: object) -> Self:
        try:
            parts = {
                "training": Training.from_json(stored["training"]),
                "settings": Settings(**stored["settings"]),
                "bench": dict(stored["bench"]),
                "notes": tuple(map(str, stored["notes"])),
            }
            return cls(**{**stored, **parts})
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"{source} has a damaged description of its run: {error}\nRestore it from a copy."
            ) from None


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)
