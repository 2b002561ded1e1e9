"""What a run was asked to do. Run folders and recordings both store it."""

import importlib.metadata
import json
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from typing import Any, Literal, Self

from hil_receiver.checks import check_size, real_number
from hil_receiver.errors import InputError
from hil_receiver.estimators.settings import Settings
from hil_receiver.observation import NOISE_STD_RANGE
from hil_receiver.training import Training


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
    started: str = field(default_factory=lambda: datetime.now(UTC).isoformat(timespec="seconds"))
    release: str = field(default_factory=lambda: importlib.metadata.version("hil-receiver"))

    def __post_init__(self) -> None:
        check_size(self.num_rx, self.training.num_tx, self.training.num_pilots)
        if self.noise_std not in (None, "auto"):
            real_number("--noise-std", self.noise_std, *NOISE_STD_RANGE)
        if self.snr_db is not None:
            real_number("--snr-db", self.snr_db)

    @property
    def shape(self) -> tuple[int, int]:
        return self.num_rx, self.training.num_tx

    def to_json(self) -> dict[str, Any]:
        """Return strict JSON values, whatever a user's radio put among its settings."""
        return json.loads(json.dumps(asdict(self), default=str), parse_constant=lambda _: None)

    @classmethod
    def from_json(cls, stored: Any, source: object) -> Self:
        try:
            parts = {
                "training": Training(**stored["training"]),
                "settings": Settings(**stored["settings"]),
                "bench": dict(stored["bench"]),
                "notes": tuple(map(str, stored["notes"])),
            }
            return cls(**{**stored, **parts})
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"{source} has a damaged description of its run: {error}\nRestore it from a copy."
            ) from None
