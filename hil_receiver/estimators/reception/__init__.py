"""`receive()`: the channel and the data together. docs/data.md has the method."""

from typing import Any, Unpack

from numpy.typing import ArrayLike

from hil_receiver.estimators.detection.data import DataLevels
from hil_receiver.estimators.dispatch import load_method
from hil_receiver.estimators.reception.arguments import (
    ReceiveOptions,
    check_agreement,
    check_size,
    read_reception,
)
from hil_receiver.estimators.reception.result import Reception
from hil_receiver.estimators.settings import Settings
from hil_receiver.estimators.traits import traits_of
from hil_receiver.observation import Captured, Observation
from hil_receiver.support.errors import InputError

__all__ = [
    "RECEIVING_METHOD",
    "ReceiveOptions",
    "Reception",
    "check_receiving",
    "check_size",
    "read_reception",
    "receive",
    "solve_with_data",
]

RECEIVING_METHOD = "adaptive"


def receive(
    observation: Observation | Captured,
    data_levels: ArrayLike | Any,
    modulation: str = "qpsk",
    **options: Unpack[ReceiveOptions],
) -> Reception:
    """Estimate the channel and detect the data together, from the levels alone.

    The data follows the pilots through the same channel, with the same noise. Its symbols act as
    further pilots, each as far as it is certain. Where they cannot help, the result is that of
    `adaptive` on the pilots. Raises `InputError`, a ValueError, for a bad argument.

    Args:
        observation: the pilots, as an `Observation` or a `Frame`. A frame's calibration is applied
            to the estimates.
        data_levels: [num_rx, samples], without cyclic prefixes; or a frame's `payload`, which
            brings its own beams, phases and converters
        modulation: "qpsk" or "16qam", Gray-mapped and of unit mean energy
        beams: [num_tx, streams]. The antennas send beams @ symbols, so beams of unit Frobenius norm
            give the data a pilot's power. By default each antenna sends its own stream, and
            together they have a pilot's power.
        adc: the data's converters; by default, the pilots'
        thresholds: the data's known thresholds; by default, those of the pilots' antennas
        phases, mask, block_length, ofdm: as for `detect`
    """
    subject, data = read_reception(observation, data_levels, modulation, options)
    reception = solve_with_data(subject.observation, data, Settings(method=RECEIVING_METHOD))
    return reception.calibrated(subject.frame)


def solve_with_data(observation: Observation, data: DataLevels, settings: Settings) -> Reception:
    """Do that for checked arguments. The result depends on nothing else."""
    check_receiving(settings)
    check_agreement(observation, data)
    check_size(observation, data)
    load_method(RECEIVING_METHOD)
    from hil_receiver.estimators.reception.verdict import solve  # Numba is slow to import

    return solve(observation, data, settings)


def check_receiving(settings: Settings) -> None:
    """Refuse a method whose priors the data cannot use."""
    if not traits_of(settings.method).tracks:
        raise InputError(
            f"data-aided estimation uses the priors of {RECEIVING_METHOD}, so it cannot use "
            f"{settings.method_name}. Leave the method out."
        )
