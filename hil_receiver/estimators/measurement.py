"""The linear part of a measurement: from the channel between the antennas to the pseudo-channel."""

import numpy as np

from hil_receiver.antennas import AntennaArray
from hil_receiver.observation import Observation
from hil_receiver.support.array_types import ComplexArray, RealArray
from hil_receiver.training import Training


class Measurement:
    """G = diag(rx gains)·H·diag(tx gains)·S, for H [num_rx, width] with its taps side by side.

    A prior or a constraint belongs on H, which has the nominal norm whatever the chains do. A
    `scale` for the channel counts as a gain of every receive chain.
    """

    def __init__(self, observation: Observation, scale: float = 1.0) -> None:
        self._training = training = observation.training
        self.shape = len(observation.levels), training.width
        self.rx_gains = observation.rx_array.gains * scale
        self.tx_gains = np.repeat(observation.tx_array.gains, training.num_taps)
        ideal = not (observation.rx_array.has_gains or observation.tx_array.has_gains or scale != 1)
        self._gains = None if ideal else np.outer(self.rx_gains, self.tx_gains)
        self.separable = is_separable(observation.training, observation.tx_array)

    def apply(self, channel: ComplexArray) -> ComplexArray:
        """Return G."""
        return self._training.mix(channel if self._gains is None else channel * self._gains)

    def adjoint(self, values: ComplexArray) -> ComplexArray:
        """Return the adjoint of `apply`, which takes a gradient from G to H."""
        unmixed = self._training.unmix(values)
        return unmixed if self._gains is None else unmixed * self._gains.conj()

    def with_gains(self, channel: ComplexArray) -> ComplexArray:
        """Return the channel that the converters saw, in the shape of an estimate."""
        return self._training.unstack(channel if self._gains is None else channel * self._gains)

    def power_gains(self) -> tuple[float, RealArray]:
        """Return what `apply` multiplies a squared norm by: on average, and at most in each row."""
        mean = self.variances().sum() / (self.shape[0] * self._training.num_tx)
        if self._training.unitary:
            sent = self._training.num_taps * np.abs(self.tx_gains).max() ** 2
        else:
            sent = np.linalg.norm(self.tx_gains[:, None] * self._training.block, 2) ** 2
        return float(mean), sent * np.abs(self.rx_gains[:, None]) ** 2

    def variances(self) -> RealArray:
        """Return the variance of each entry of G, if those of H are independent and alike."""
        powers = np.abs(self.tx_gains) ** 2
        if self._training.own is None:  # every antenna sends at constant modulus
            sent = np.full(self._training.num_columns, powers.mean())
        else:
            sent = powers @ np.abs(self._training.block) ** 2 / self._training.num_taps
        return np.outer(np.abs(self.rx_gains) ** 2, sent)


def is_separable(training: Training, tx_array: AntennaArray) -> bool:
    """Whether each row of G is that of H times a scaled unitary matrix."""
    return training.unitary and (
        not tx_array.has_gains or bool(np.ptp(relative_sizes(tx_array)) < 1e-6)
    )


def relative_sizes(array: AntennaArray) -> RealArray:
    """Return each chain's |gain| over their RMS."""
    return np.abs(array.gains) / np.sqrt(array.mean_power)
