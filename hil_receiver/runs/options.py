"""The options of a run, in groups. Each is a keyword in Python, and a flag with the same name.

None leaves the choice to the profile, the recording or the usual value. See docs/python.md.
"""
# ruff: noqa: RUF009  (`checked` returns a dataclass field)

import logging
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np

from hil_receiver.adc import MAX_BITS
from hil_receiver.antennas import AntennaArray
from hil_receiver.estimators.settings import OwnOptions
from hil_receiver.service.client import DEFAULT_TIMEOUT_S
from hil_receiver.support.checks import (
    MAX_ANTENNAS,
    MAX_PILOTS,
    MAX_TAPS,
    real_number,
    whole_number,
)
from hil_receiver.support.errors import InputError, unknown_name

_log = logging.getLogger(__name__)
PathLike = str | os.PathLike[str]
SYNC_MODES = ("signs", "assisted")
_FLAGS = {"options": "--option", "recording": "--from"}
Check = Callable[[str, Any], Any]


def flag(name: str) -> str:
    return _FLAGS.get(name) or "--" + name.replace("_", "-")


def checked(check: Check, default: Any = None) -> Any:
    """Declare an option whose value goes through check(flag, value). None means the default."""
    return field(default=default, metadata={"check": check})


def whole(low: int, high: int, default: int | None = None) -> Any:
    return checked(lambda name, value: whole_number(name, value, low, high), default)


def real(low: float, high: float) -> Any:
    return checked(lambda name, value: real_number(name, value, low, high))


def switch(default: bool | None = False) -> Any:
    def check(name: str, value: Any) -> bool:
        if not isinstance(value, int | np.bool_):
            raise InputError(f"{name} must be True or False, not {value!r:.60}.")
        return bool(value)

    return checked(check, default)


def choice(choices: Sequence[str], default: str | None = None) -> Any:
    def check(name: str, value: Any) -> str:
        if not isinstance(value, str) or value not in choices:
            raise unknown_name(name, value, choices)
        return value

    return checked(check, default)


def as_path(name: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} must be a path, not {value!r:.60}.")
    return Path(os.path.expanduser(value))


def as_texts(name: str, value: Any) -> tuple[str, ...]:
    listed = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not all(isinstance(item, str) for item in listed):
        raise InputError(f"{name} must be text, or a list of texts, not {value!r:.60}.")
    return listed


@dataclass(frozen=True, kw_only=True, eq=False)
class Options:
    """Base of the groups. What a command takes inherits from each group that it needs."""

    def __post_init__(self) -> None:
        for option in fields(self):
            value, check = getattr(self, option.name), option.metadata.get("check")
            if check is not None:
                value = option.default if value is None else check(flag(option.name), value)
                object.__setattr__(self, option.name, value)

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> Self:
        """Build the options, naming a misspelt one."""
        known = [option.name for option in fields(cls)]
        for name in keywords:
            if name not in known:
                raise unknown_name("keyword", name, known)
        return cls(**keywords)

    def given(self, names: Iterable[str]) -> list[str]:
        """Return those of `names` that are not at their defaults."""
        defaults = {option.name: option.default for option in fields(self)}
        return [name for name in names if _differs(getattr(self, name), defaults[name])]

    def warn_unused(self, names: Iterable[str], reason: str) -> None:
        """Warn of those of `names` that were given. `reason` follows "has no effect"."""
        if flags := [flag(name) for name in self.given(names)]:
            verb = "has" if len(flags) == 1 else "have"
            _log.warning("%s %s no effect %s.", " and ".join(flags), verb, reason)


def names_in(*groups: type[Options]) -> list[str]:
    return list(dict.fromkeys(option.name for group in groups for option in fields(group)))


def _differs(value: Any, default: Any) -> bool:
    return value is not None if default is None else value != default


@dataclass(frozen=True, kw_only=True, eq=False)
class TrainingOptions(Options):
    """The pilots. Transmitter and receiver must be given the same ones."""

    pilots: int | None = None
    training: Any = None
    root: int | None = None
    taps: int | None = whole(1, MAX_TAPS)


@dataclass(frozen=True, kw_only=True, eq=False)
class ChannelFileOptions(Options):
    """How to read `channels` where it is a file or an array."""

    channel_axis: str | int | None = None
    channel_variable: str | None = None
    channel_axes: str | Sequence[str] | None = None
    subcarrier: int | None = None

    @property
    def reading(self) -> dict[str, Any]:
        """These options as keywords of `open_channels`."""
        return {
            "axis": self.channel_axis,
            "variable": self.channel_variable,
            "axes": self.channel_axes,
            "subcarrier": self.subcarrier,
        }


@dataclass(frozen=True, kw_only=True, eq=False)
class PayloadOptions(Options):
    """The data. The seed also draws a model's channels, and noise."""

    payload: int | None = whole(0, MAX_PILOTS)
    modulation: str | None = None
    streams: int | None = whole(1, MAX_ANTENNAS)
    seed: int = whole(0, 2**63 - 1, 0)


@dataclass(frozen=True, kw_only=True, eq=False)
class LinkOptions(PayloadOptions, ChannelFileOptions, TrainingOptions):
    """What is sent: the channels, the antennas, the pilots and the data."""

    channels: Any = None
    num_rx: int | None = None
    num_tx: int | None = None
    rx_array: AntennaArray | PathLike | None = None
    tx_array: AntennaArray | PathLike | None = None
    bandwidth_hz: float | None = None
    motion: float | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class CaptureOptions(Options):
    """How samples become levels."""

    snr_db: float | None = real(-100, 200)
    bits: int | None = whole(1, MAX_BITS)
    calibration: PathLike | None = checked(as_path)
    sync: str = choice(SYNC_MODES, "signs")


@dataclass(frozen=True, kw_only=True, eq=False)
class EstimatorOptions(Options):
    """The method, and the service that runs it."""

    method: str | Callable[..., Any] | None = None
    track: bool | None = switch(None)
    options: Mapping[str, Any] | None = checked(lambda _, values: dict(OwnOptions(values)))
    noise_std: float | Literal["auto"] | None = None
    beta: float | None = None
    max_iterations: int | None = None
    tolerance: float | None = None
    noise_floor: float | None = None
    service: str | Sequence[str] = checked(as_texts, ())
    key: PathLike | None = checked(as_path)
    server_key: PathLike | None = checked(as_path)
    timeout: float = checked(lambda name, value: real_number(name, value, 0.01), DEFAULT_TIMEOUT_S)


@dataclass(frozen=True, kw_only=True, eq=False)
class OutputOptions(Options):
    """Where results go."""

    out: PathLike | None = checked(as_path)
    force: bool = switch()
    live: bool = switch()
    live_port: int | None = whole(0, 65535)
    publish: int | None = whole(0, 65535)

    @property
    def folder(self) -> Path | None:
        return None if self.out is None else Path(self.out)

    @property
    def wants_live_page(self) -> bool:
        return self.live or self.live_port is not None
