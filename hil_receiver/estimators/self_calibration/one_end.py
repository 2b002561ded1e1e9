"""One array's calibration: its responses, what they can show, and its gains so far."""

import math
from collections.abc import Sequence

import numpy as np

from hil_receiver.antennas import AntennaArray
from hil_receiver.estimators.self_calibration import ramp
from hil_receiver.estimators.self_calibration.waves import Beams, WaveFit, fit_waves
from hil_receiver.support.array_types import ComplexArray, RealArray
from hil_receiver.support.errors import InputError

_LARGEST_STEP = 0.3  # in nepers and radians; beyond it, the paths must be fitted again
_SETTLED = 0.02  # a step's mean square, against the gains' own variance
_MOST_ALIKE = 0.4  # 1 for one static scene, and 0 for scenes that have nothing in common
_WEAKEST_GAIN = 0.03  # of the RMS; a dead chain gets this, and so almost no weight
_EXTRA_SHRINKAGE = 1.2  # James and Stein's rule is a little timid with variances that are too low
# The fit must beat that of scrambled responses, which have no geometry, by this many of their
# standard deviations. A smaller array makes almost any response a wave, so it is not tested.
_SCRAMBLES, _STANDARD_DEVIATIONS, _MOST_TESTED, _SMALLEST_TESTED = 5, 4.0, 48, 6
# Another panel of the same elements is the true one if a wave on it explains this much more of a
# response, and leaves under this share of the rest. Its second angle always explains a little more.
_MORE_EXPLAINED, _LESS_LEFT = 0.07, 0.85


def responses_of(channels: ComplexArray, by_user: bool) -> tuple[ComplexArray, RealArray]:
    """Return the strongest singular vector of each frame or user, and how far it stands out.

    `channels` is [frames, elements at this end, antennas at the other, taps].
    """
    count, size, others, taps = channels.shape
    if by_user:
        matrices = channels.swapaxes(1, 2).reshape(count * others, size, taps)
    else:
        matrices = channels.reshape(count, size, others * taps)
    vectors, values, _ = np.linalg.svd(matrices, full_matrices=False)
    second = values[:, 1] if values.shape[1] > 1 else 0
    clarity = (values[:, 0] ** 2 - second**2) / (values[:, 0] ** 2 + 1e-100)
    if by_user:  # a frame's users share its noise, so the stronger ones are the clearer
        strengths = values[:, 0].reshape(count, others)
        clarity *= (strengths / (strengths.max(axis=1, keepdims=True) + 1e-100)).ravel()
    return vectors[:, :, 0], clarity


class ArrayEnd:
    """The correction of one array's gains. `stated` holds each response's direction, or NaN.

    left        the share of a response that one wave does not explain
    is_checked  whether the array is large enough to have shown a wrong geometry
    """

    def __init__(
        self,
        name: str,
        array: AntennaArray,
        responses: tuple[ComplexArray, RealArray],
        stated: RealArray | None,
    ) -> None:
        self._name, self._given, self._beams = name, array, Beams(array)
        self._responses, self._clarity = responses
        self._stated = None if stated is None else ramp.frequencies_of(stated, self._beams)
        fit = fit_waves(*responses, self._beams, self._from_directions())
        self._variances = np.full((2, array.size), fit.variance)
        if self._stated is None:
            self._check_variety(fit)
        self.left = self._left_by(fit)
        self.is_checked = array.size >= _SMALLEST_TESTED
        if self.is_checked and self._stated is None:
            self._check_against_chance()
        if self.is_checked:
            self._check_layout()
        self._factors: ComplexArray = fit.gains * self._beams.waves(self._shift(fit))
        self._factors = self._shrunk()

    @property
    def array(self) -> AntennaArray:
        """The array with its gains corrected, at the mean power that they had."""
        gains = self._given.gains * self._factors
        scale = math.sqrt(self._given.mean_power / np.mean(np.abs(gains) ** 2))
        return self._given.with_gains(gains * scale)

    def step(self, terms: Sequence[RealArray]) -> bool:
        """Take a Newton step, given each frame's `derivatives`. Say whether the gains settled."""
        gradient, curvature = np.sum(terms, axis=0)
        self._variances = 1 / (curvature + 1 / _LARGEST_STEP**2)
        parts = np.clip(gradient * self._variances, -_LARGEST_STEP, _LARGEST_STEP)
        logs = ramp.without_ramp(parts[0] + 1j * parts[1], self._given.coordinates)
        self._factors = _floored(self._factors * np.exp(logs))
        return bool(np.mean(np.square([logs.real, logs.imag]) / self._variances) < _SETTLED)

    def finish(self) -> None:
        """Settle the ramp under the final gains, and shrink the correction."""
        flat = self._responses * np.exp(-1j * np.angle(self._factors))
        frequencies = self._beams.nearest(flat)
        shares = np.abs(np.sum(flat * self._beams.waves(-frequencies), axis=1)) ** 2 / flat.shape[1]
        shift = self._shift(WaveFit(self._factors, frequencies, shares, 0.0))
        self._factors = self._factors * self._beams.waves(shift)
        self._factors = self._shrunk()

    def _left_by(self, fit: WaveFit) -> float:
        return 1 - float(np.average(fit.shares, 0, self._clarity + 1e-100))

    def _shift(self, fit: WaveFit) -> RealArray:
        if self._stated is None:
            return ramp.blind_shift(fit, self._beams)
        weights = self._clarity * fit.shares
        return ramp.known_shift(fit.frequencies, weights, self._stated, self._beams)

    def _from_directions(self) -> tuple[ComplexArray, ...]:
        """Return the gains that the stated directions give, if there are any."""
        if self._stated is None:
            return ()
        known = ~np.isnan(self._stated).any(axis=1)
        flat = self._responses[known] * self._beams.waves(-self._stated[known])
        return (np.linalg.svd(self._clarity[known, None] * flat, full_matrices=False)[2][0],)

    def _shrunk(self) -> ComplexArray:
        """Shrink log gains and phases towards zero, each by 1 − freedom/χ² (James and Stein)."""
        factors = _floored(self._factors) * np.exp(-1j * np.angle(self._factors.sum()))
        logs = np.array([np.log(np.abs(factors)), np.angle(factors)])
        logs[0] -= logs[0].mean()
        chi_squared = np.sum(logs**2 / self._variances, axis=1, keepdims=True) + 1e-100
        logs *= np.maximum(1 - _EXTRA_SHRINKAGE * (len(factors) - 1) / chi_squared, 0)
        return np.exp(logs[0] + 1j * logs[1])

    def _check_variety(self, fit: WaveFit) -> None:
        """Compare the waves in pairs. In a static scene they are all the same."""
        size, weights = self._given.size, self._clarity * fit.shares
        waves = self._beams.waves(fit.frequencies)
        covariance = (weights * waves.T) @ waves.conj() / size
        own = weights @ weights
        shared, pairs = np.vdot(covariance, covariance).real - own, weights.sum() ** 2 - own
        if not shared < pairs * (1 / size + (1 - 1 / size) * _MOST_ALIKE):
            raise InputError(
                f"the frames show too few distinct directions at the {self._name} end, as one "
                "static scene does. The scene cannot then be told from the chains.\n"
                "Record again while the arrays turn or move, or give the known directions."
            )

    def _check_against_chance(self) -> None:
        """Gains can make a few responses of any kind look like waves, so compare with chance.

        A random unitary matrix destroys the geometry, and keeps the noise and what repeats.
        """
        size = self._given.size
        chosen = np.argsort(-self._clarity, kind="stable")[:_MOST_TESTED]
        responses, clarity = self._responses[chosen], self._clarity[chosen]
        draws = np.random.default_rng(0).normal(size=(_SCRAMBLES, size, size, 2)) @ [1, 1j]
        real, *scrambled = (
            np.average(
                fit_waves(responses @ turn, clarity, self._beams).shares, 0, clarity + 1e-100
            )
            for turn in (np.eye(size), *np.linalg.qr(draws)[0])
        )
        if real < np.mean(scrambled) + _STANDARD_DEVIATIONS * np.std(scrambled, ddof=1):
            raise InputError(
                f"no chain gains make these frames plane waves on the {self._name} array "
                f"({self._given.describe()}). One wave explains {real:.0%} of a response, and "
                f"chance gives {np.mean(scrambled):.0%}, as in a scene without clear paths.\n"
                "Check --rx-array and --tx-array, raise the SNR, or record more frames in a "
                "scene with fewer reflections."
            )

    def _check_layout(self) -> None:
        """A panel that is stated as a line, or with rows and columns swapped, fits only roughly."""
        size, most = self._given.size, min(self.left - _MORE_EXPLAINED, _LESS_LEFT * self.left)
        if not self._given.grid or most < 0:
            return
        for rows in (rows for rows in range(2, size // 2 + 1) if size % rows == 0):
            panel = AntennaArray.planar(rows, size // rows)
            if self._left_by(fit_waves(self._responses, self._clarity, Beams(panel))) < most:
                raise InputError(
                    f"the frames fit a {rows}×{size // rows} panel at the {self._name} end much "
                    f"better than the stated {self._given.describe()}.\n"
                    "Check --rx-array and --tx-array. A panel's elements count row by row."
                )


def _floored(factors: ComplexArray) -> ComplexArray:
    least = _WEAKEST_GAIN * math.sqrt(np.mean(np.abs(factors) ** 2)) or 1.0
    return np.maximum(np.abs(factors), least) * np.exp(1j * np.angle(factors))
