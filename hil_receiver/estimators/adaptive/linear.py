"""The second stage: the linear step through the training, between G and the channel's tensor X.

X is [num_rx, num_tx, num_taps] at unit mean power, without the chains' gains.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from hil_receiver.antennas import AntennaArray
from hil_receiver.estimators.adaptive.axes import (
    UNUSED,
    Axes,
    Axis,
    Weights,
    array_axis,
    delay_axis,
    mixed,
)
from hil_receiver.observation import Observation
from hil_receiver.support.array_types import ComplexArray, RealArray
from hil_receiver.training import Training

MOST_POWER = 16.0  # no belief has more than this times the nominal power
_ONE = np.ones(1)
_SWEPT = 0.42  # of the pilots plus one; random ones spread a path over half of that


class Linear(NamedTuple):
    """z = (⊗ weights) ∘ (X as each axis measures it) + CN(0, 1), flat."""

    z: ComplexArray
    axes: Axes
    weights: Weights


class Fit(NamedTuple):
    """An estimate, without the weights, and how strongly each entry follows its own z (0 to 1).

    The sum of `leverage` is the number of complex parameters that were fitted.
    """

    mean: ComplexArray
    leverage: RealArray


def linear_step(observation: Observation) -> "ExactStep":
    """Return the step that suits the training."""
    training = observation.training
    if not training.unitary:
        return GeneralStep(observation)
    return ExactStep(observation) if training.num_taps == 1 else UnitaryStep(observation)


class ExactStep:
    """One tap behind a unitary block: the prior works on G itself, with a weight for each pilot."""

    by_column = True

    def __init__(self, observation: Observation) -> None:
        self.training, self.rx, self.tx = (
            observation.training,
            observation.rx_array,
            observation.tx_array,
        )
        self.axes, self.swept = self._axes(), _is_swept(self.tx, self.training)

    def to_prior(self, z: ComplexArray, rows: RealArray, columns: RealArray) -> Linear:
        """Return the problem for the prior, given z = rows·G·columns + CN(0, 1)."""
        return Linear(z.ravel(), self.axes, (rows, columns, _ONE, _ONE))

    def to_levels(self, fit: Fit) -> Fit:
        """Return the prior's answer to that problem as a fit of G, still flat."""
        return fit

    def channel(self, mean: ComplexArray) -> ComplexArray:
        """Return the prior's estimate as a channel, with the chains' gains."""
        channel = self.training.to_channel(mean.reshape(self.rx.size, -1))
        if self.rx.has_gains or self.tx.has_gains:
            channel *= self.rx.gains[:, None] * math.sqrt(self.tx.mean_power)
        return channel

    def _axes(self) -> Axes:
        return _ideal(self.rx), _transmit_axis(self.tx, self.training), UNUSED, UNUSED


class UnitaryStep(ExactStep):
    """Taps behind a unitary block: white noise on G is white noise on X."""

    by_column = False

    def __init__(self, observation: Observation) -> None:
        super().__init__(observation)
        self._root = math.sqrt(self.training.num_taps)
        self._gains = np.repeat(_relative(self.tx), self.training.num_taps)

    def to_prior(self, z: ComplexArray, rows: RealArray, columns: RealArray) -> Linear:
        return self._problem(self.training.unmix(z) / self._root, rows)

    def to_levels(self, fit: Fit) -> Fit:
        seen, leverage = self._by_row(fit)
        g = self.training.mix(seen) / self._root
        return Fit(g.ravel(), np.repeat(leverage, g.shape[1]))

    def channel(self, mean: ComplexArray) -> ComplexArray:
        gains = np.outer(self.rx.gains, np.repeat(self.tx.gains, self.training.num_taps))
        return self.training.unstack(mean.reshape(gains.shape) * gains / self._root)

    def _axes(self) -> Axes:
        taps = self.training.num_taps
        return _ideal(self.rx), _ideal(self.tx), delay_axis(taps) if taps > 1 else UNUSED, UNUSED

    def _problem(self, z: ComplexArray, rows: RealArray) -> Linear:
        """Take z = rows·X·(transmit gains) + CN(0, 1)."""
        if self.tx.has_gains:
            z = z * np.exp(-1j * np.angle(self._gains))
        weights = rows, np.abs(_relative(self.tx)), np.ones(self.training.num_taps), _ONE
        return Linear(z.ravel(), self.axes, weights)

    def _by_row(self, fit: Fit) -> tuple[ComplexArray, RealArray]:
        shape = (self.rx.size, -1)
        return fit.mean.reshape(shape) * self._gains, fit.leverage.reshape(shape).mean(axis=1)


class GeneralStep(UnitaryStep):
    """Any pilots: a linear MMSE step between two Gaussian messages, as in vector AMP.

    After Rangan, Schniter and Fletcher (2019), with one variance for each receive antenna. It works
    in the left singular vectors of the block, where that step is entrywise.
    """

    def __init__(self, observation: Observation) -> None:
        super().__init__(observation)
        self._left, self._values, self._right = _singular(self.training)
        self._mean = np.zeros((self.rx.size, self.training.width), complex)  # the prior's message
        self._precision = np.ones((self.rx.size, 1))

    def to_prior(self, z: ComplexArray, rows: RealArray, columns: RealArray) -> Linear:
        self._rows = rows[:, None]
        self._heard = z @ self._right.conj().T * self._values * self._rows
        variance, shift = self._posterior()
        learnt = np.mean(variance * (self._rows * self._values) ** 2, axis=1, keepdims=True)
        learnt *= len(self._values) / self.training.width
        self._message = self._mean + shift @ self._left.conj().T / np.maximum(learnt, 1e-100)
        self._weights = np.sqrt(self._precision * learnt / (1 - learnt))
        return self._problem(self._message * self._weights, self._weights[:, 0])

    def to_levels(self, fit: Fit) -> Fit:
        seen, by_row = self._by_row(fit)
        leverage, heard = by_row[:, None], self._weights > 0
        self._mean = np.where(heard, (seen - leverage * self._message) / (1 - leverage), seen)
        self._mean /= max(np.mean(np.abs(self._mean) ** 2) / MOST_POWER, 1) ** 0.5
        self._precision = np.where(heard, self._weights**2 * (1 - leverage) / leverage, 1.0)
        np.maximum(self._precision, 1 / MOST_POWER, out=self._precision)
        variance, shift = self._posterior()
        g = (self._mean @ self._left + shift) * self._values @ self._right
        followed = variance * (self._rows * self._values) ** 2 @ np.abs(self._right) ** 2
        return Fit(g.ravel(), followed.ravel())

    def _posterior(self) -> tuple[RealArray, ComplexArray]:
        """Return each singular direction's variance, and how far it moves from the prior's mean."""
        information = (self._rows * self._values) ** 2
        variance = 1 / (self._precision + information)
        return variance, variance * (self._heard - information * (self._mean @ self._left))


def _ideal(array: AntennaArray) -> Axis:
    return array_axis(array.with_gains(None) if array.has_gains else array)


def _relative(array: AntennaArray) -> ComplexArray:
    return array.gains / math.sqrt(array.mean_power)


@functools.lru_cache(maxsize=4)
def _transmit_axis(array: AntennaArray, training: Training) -> Axis:
    return mixed(_ideal(array), _relative(array)[:, None] * training.block)


@functools.lru_cache(maxsize=4)
def _is_swept(array: AntennaArray, training: Training) -> bool:
    """Whether a typical path's energy falls on a few of the pilots, as with DFT beams."""
    beams = _ideal(array).frame
    paths = np.zeros((min(len(beams), 64), array.size, training.num_taps), complex)
    paths[:, :, 0] = beams[: len(paths)] * array.gains
    energy = np.abs(training.mix(paths.reshape(len(paths), -1))) ** 2
    spread = np.sum(energy, axis=1) ** 2 / (np.sum(energy**2, axis=1) + 1e-30)
    return bool(np.mean(spread) < _SWEPT * (training.num_columns + 1))


@functools.lru_cache(maxsize=2)
def _singular(training: Training) -> tuple[ComplexArray, RealArray, ComplexArray]:
    block = training.block / math.sqrt(training.num_taps)
    left, values, right = np.linalg.svd(block, full_matrices=False)
    return left, values, right
