"""`detect()`: the symbols and soft bits in quantised samples, given the channel."""

from collections.abc import Callable
from functools import partial
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from hil_receiver.estimators.detection.data import (
    DataLevels,
    DataOptions,
    Intervals,
    checked_streams,
)
from hil_receiver.estimators.detection.result import Detection
from hil_receiver.estimators.detection.soft_bits import llrs_of
from hil_receiver.modulation import modulation_named
from hil_receiver.observation import checked_noise_std
from hil_receiver.support.array_types import ComplexArray, RealArray
from hil_receiver.support.checks import (
    MAX_MEASUREMENTS,
    MAX_TAPS,
    numeric_array,
    real_number,
    whole_number,
)
from hil_receiver.support.errors import InputError

_LEAST_NOISE = 1e-3  # σ, against the strongest antenna's signal
_MOST_ERROR = 0.99  # an estimate keeps its say in the decisions, however poor it is
_CHUNK_VALUES = 2**15  # antennas × streams × samples: bounds the memory, and lets Ctrl-C in


def detect(
    levels: ArrayLike,
    channel: ArrayLike,
    noise_std: ArrayLike,
    modulation: str = "qpsk",
    *,
    channel_nmse_db: float | None = None,
    **options: Unpack[DataOptions],
) -> Detection:
    """Detect the symbols in levels = adc(exp(j·phases) ∘ (channel @ symbols) + noise − thresholds).

    With taps, the channel convolves each block of symbols cyclically, as it does behind a cyclic
    prefix. Remove the prefixes first. Raises `InputError`, a ValueError, for a bad argument.

    Args:
        levels: complex ±1±1j, or the levels of `adc`, [num_rx, samples]
        channel: [num_rx, streams] or [taps, num_rx, streams], from the symbols to the converters,
            so with any beams and gains
        noise_std: σ in each of I and Q, in the channel's units: one number, or one for each antenna
        modulation: "qpsk" or "16qam", Gray-mapped and of unit mean energy
        channel_nmse_db: the error of `channel`, such as an estimate's `predicted_nmse_db`. The soft
            bits allow for it. Without it, they take the channel as exact.
        phases: known phase of each sample before its converter, in radians
        mask: true for each sample that exists
        adc: the converters; one bit by default
        thresholds: the converters' known thresholds, complex [num_rx] or [num_rx, samples]
        block_length: the samples in each block; by default, all of them
        ofdm: each block is the unitary inverse FFT of its symbols, in NumPy's order of subcarriers
    """
    if "beams" in options:
        raise InputError("detect takes no beams. Pass channel @ beams as the channel.")
    data = DataLevels.checked(levels, modulation, **options)
    taps = _checked_channel(channel, data)
    common, each = checked_noise_std(noise_std, len(data.levels))
    if common is None:
        raise InputError("detect needs noise_std. An Estimate has the one that its method found.")
    noise = np.full(len(data.levels), common if each is None else each, float) ** 2
    if channel_nmse_db is not None:
        real_number("channel_nmse_db", channel_nmse_db, high=0)
    return detect_data(data, *with_error(taps, noise, channel_nmse_db))


def with_error(
    taps: ComplexArray, noise: RealArray, nmse_db: float | None
) -> tuple[ComplexArray, RealArray]:
    """Return the part of an estimate that is signal, and each σ² with the rest of the channel."""
    if nmse_db is None:
        return taps, noise
    error = min(10 ** (nmse_db / 10), _MOST_ERROR)
    return taps * np.sqrt(1 - error), noise + error * np.sum(np.abs(taps) ** 2) / (2 * len(noise))


def detect_data(
    data: DataLevels, taps: ComplexArray, noise: RealArray, known: ComplexArray | None = None
) -> Detection:
    """Detect through `taps` [taps, num_rx, streams], with each antenna's σ² in `noise`.

    `known` is added to the signal, in the shape of the levels.
    """
    # Numba and SciPy are slow to import.
    from hil_receiver.estimators.detection.blocks import detect_blocks
    from hil_receiver.estimators.detection.samples import SampleDetector

    scheme, (_, num_rx, streams) = modulation_named(data.modulation), taps.shape
    # In units of the strongest antenna's signal, every constant is a plain ratio.
    unit = float(np.linalg.norm(taps, axis=(0, 2)).max()) or 1.0
    taps, noise = taps / unit, np.maximum(noise / unit**2, _LEAST_NOISE**2)
    length, samples = data.cycle(len(taps)), data.levels.shape[1]
    chunk = length * max(_CHUNK_VALUES // (max(num_rx, streams, 8) * streams * length), 1)
    llrs = np.empty((streams, samples, scheme.bits_per_symbol))
    soft = np.empty((streams, samples), complex)
    given = taps, noise, data
    detector: Callable[[Intervals], tuple[RealArray, ComplexArray]] = (
        SampleDetector(*given) if length == 1 else partial(detect_blocks, *given)
    )
    known = known if known is not None and known.any() else None
    for start in range(0, samples, chunk):
        part = np.s_[start : start + chunk]
        seen = data.intervals(part)
        seen = seen if known is None else seen.less(known[:, part])
        seen = seen._replace(lower=seen.lower / unit, upper=seen.upper / unit)
        chances, soft[:, part] = detector(seen)
        llrs[:, part] = llrs_of(scheme, chances)
    return Detection.from_llrs(scheme.name, llrs, soft)


def _checked_channel(channel: ArrayLike, data: DataLevels) -> ComplexArray:
    """Return the channel as [taps, num_rx, streams]."""
    gains, num_rx = numeric_array("channel", channel, "iufc"), len(data.levels)
    taps = gains if gains.ndim == 3 else gains[None]
    if gains.ndim not in (1, 2, 3) or taps.shape[1] != num_rx or not gains.size:
        raise InputError(
            f"channel must have shape [{num_rx}, streams] or [taps, {num_rx}, streams], a row for "
            f"each row of levels, not {list(gains.shape)}. With beams, pass channel @ beams."
        )
    count = whole_number("the number of taps", len(taps), 1, MAX_TAPS)
    data.check_taps(count)
    taps = checked_streams("channel", taps.reshape(count * num_rx, -1), "num_rx")
    streams = taps.shape[1]
    if (size := max(num_rx, streams) * streams * data.cycle(count)) > MAX_MEASUREMENTS:
        raise InputError(
            f"antennas × streams × block_length is {size:,} here, and the limit is "
            f"{MAX_MEASUREMENTS:,}. Use shorter blocks."
        )
    return taps.reshape(count, num_rx, streams)
