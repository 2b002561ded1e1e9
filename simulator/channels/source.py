"""The channels of a run, by frame number, from a model or a file."""

import hashlib
import logging
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hil_receiver.arrays import ComplexArray
from hil_receiver.checks import check_size, whole_number
from hil_receiver.errors import InputError, unknown_name
from hil_receiver.metrics import normalize
from simulator.channels.files import checked_channels, load_channels
from simulator.channels.models import DEFAULT_ANTENNAS, DEFAULT_MODEL, MODELS, draw_channel

_log = logging.getLogger(__name__)
_CHANNEL_STREAM = 0x4348  # keeps channels independent of the noise drawn from the same seed


@dataclass(frozen=True, eq=False)
class Channels:
    """`channels[k]` is frame k's channel, with ‖H‖_F² = num_rx·num_tx. A file repeats."""

    name: str
    shape: tuple[int, int]
    seed: int = 0
    stored: ComplexArray | None = None
    note: str = ""
    num_taps: int = 1

    def identity(self) -> list[Any]:
        """Return JSON values that change whenever the channels do. Files count by content."""
        if self.stored is None:
            return [self.name, *self.shape, self.seed]
        return [hashlib.sha256(np.ascontiguousarray(self.stored).data).hexdigest(), *self.shape]

    @property
    def count(self) -> int | None:
        """How many channels a file holds; None for a model, which never runs out."""
        return None if self.stored is None else len(self.stored)

    def __getitem__(self, index: int) -> ComplexArray:
        if self.stored is not None:
            return normalize(self.stored[index % len(self.stored)].astype(complex))
        rng = np.random.default_rng([self.seed, _CHANNEL_STREAM, index])
        return draw_channel(self.name, *self.shape, rng)


def open_channels(
    spec: Any = None,
    num_rx: int | None = None,
    num_tx: int | None = None,
    *,
    seed: int = 0,
    axis: int | None = None,
    variable: str | None = None,
    **coming: Any,
) -> Channels:
    """Open a model by name or a file by path. A size left as None is the file's, or 16."""
    whole_number("seed", seed, 0, 2**63 - 1)
    if any(value not in (None, 1, "linear") for value in coming.values()):
        raise InputError(f"{', '.join(coming)} are not available yet.")
    if isinstance(spec, Channels):
        return spec
    if spec is not None and not isinstance(spec, str | os.PathLike):
        values = np.array(spec, ndmin=3)
        return _stored(checked_channels(values, (num_rx, num_tx)), Path("array"), seed)
    name = os.fspath(spec) if spec is not None else DEFAULT_MODEL
    if name in MODELS:
        shape = (
            DEFAULT_ANTENNAS if num_rx is None else num_rx,
            DEFAULT_ANTENNAS if num_tx is None else num_tx,
        )
        check_size(*shape, 1)
        return Channels(name, shape, seed)
    path = Path(name)
    if not path.suffix and len(path.parts) == 1 and not path.exists():
        raise unknown_name("channel model or file", name, MODELS)

    stored = load_channels(path, axis=axis, variable=variable, num_rx=num_rx, num_tx=num_tx)
    return _stored(stored, path, seed)


def _stored(stored: ComplexArray, path: Path, seed: int) -> Channels:
    shape = (stored.shape[1], stored.shape[2])
    peaks = np.abs(stored).max(axis=(1, 2))
    if not peaks.all():
        raise InputError(
            f"channel {np.argmin(peaks)} of {path} is all zeros, so it has no SNR. Remove it."
        )
    scaled = stored / peaks[:, None, None]  # squares of tiny gains would underflow
    gains_db = 20 * np.log10(peaks) + 10 * np.log10(np.mean(np.abs(scaled) ** 2, axis=(1, 2)))
    note = ""
    if np.abs(gains_db).max() > 0.01:
        note = (
            f"channels normalised to unit mean gain (stored: {gains_db.min():.1f} to "
            f"{gains_db.max():.1f} dB), so the SNR does not include their path loss"
        )
        _log.warning("%s: %s.", path.name, note)
    return Channels(path.name, shape, seed, stored, note)
