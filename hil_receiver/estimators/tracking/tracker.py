"""One step of a track. Frame f, taken at t_f with an unknown phase θ_f, is modelled as

    H_f = exp(jθ_f) · Σ_k gain_k · exp(j2π·doppler_k·t_f) · (path k's response) + faint rays.

The frame is first estimated alone. If what was remembered explains far less of it than that, the
scene has changed, and the track starts afresh. Otherwise the frame is brought to the track's phase
and denoised alone, pooled with the others, and with Dopplers over windows of three
lengths. Stein's estimate of their errors, averaged over recent frames, blends them. That is how the
track learns how fast the channel moves.
"""

import hashlib
import math
from dataclasses import replace

import numpy as np

from hil_receiver.estimators.adaptive import constants
from hil_receiver.estimators.adaptive.axes import Axes
from hil_receiver.estimators.adaptive.belief import flat_weights
from hil_receiver.estimators.adaptive.blend import best_shares
from hil_receiver.estimators.adaptive.linear import Fit, Linear
from hil_receiver.estimators.adaptive.prior import Answer, denoise
from hil_receiver.estimators.adaptive.propagation import Propagation
from hil_receiver.estimators.adaptive.result import conclude, fit_doubting
from hil_receiver.estimators.result import Estimate, PropagationPath
from hil_receiver.estimators.settings import Settings
from hil_receiver.estimators.tracking.memory import MOST_FRAMES, WINDOWS, Memory
from hil_receiver.estimators.tracking.windows import SPARSEST, Window, later, predictions
from hil_receiver.observation import Observation
from hil_receiver.support.array_types import ComplexArray, RealArray
from hil_receiver.support.errors import InputError

MAX_ENTRIES = 2**17  # receive antennas × transmit antennas × taps
_WINDOW_ENTRIES, _FEWEST_FRAMES = 2**15, 3
_HANDICAPS = np.array([0.3, 0, 0.3, 0.3, 0.3])  # parameters: a tie goes to a channel at rest
_FORGETTING = 0.8
# A new scene: the prediction misses this much energy, in units of the noise, and this share of the
# frame's. The share allowed grows with what is usually missed.
_MISSED_ENERGY, _LEAST_MISSED, _MOST_MISSED = 8.0, 0.3, 0.8
_SCALE_PRECISION = 50.0  # a frame's scale against the track's is 1 ± 0.1 before the evidence
_NONLINEAR = 0.35  # above this saturation, the levels are read again with the tracked belief


def advance(
    observation: Observation, time: float, stored: bytes | None, settings: Settings
) -> tuple[Estimate, bytes]:
    """Return the frame's estimate and the next memory."""
    sizes = [*observation.shape, observation.training.num_taps]
    entries = math.prod(sizes)
    if entries > MAX_ENTRIES:
        raise InputError(
            f"tracking takes channels of up to {MAX_ENTRIES:,} antenna pairs × taps, and this has "
            f"{entries:,}. Estimate each frame alone."
        )
    state, faults = fit_doubting(observation, settings, steady=True)
    observation = state.observation
    axes = state.step.axes
    setting = _setting(axes)
    memory = Memory.from_bytes(stored, setting, sizes, axes) if stored else Memory.empty(sizes)
    if len(memory.times) and not time > memory.times[-1]:
        raise InputError(
            f"a track's times must rise, but {time:g} follows {memory.times[-1]:g}. "
            "Track each run by itself, or pass times=."
        )

    length = min(max(_WINDOW_ENTRIES // entries, _FEWEST_FRAMES), MOST_FRAMES)
    memory.keep(length - 1)
    if len(memory.times):
        gap = np.median(np.diff([*memory.times, time]))
        memory.keep(int(np.count_nonzero(time - memory.times < SPARSEST * length * gap)))
    scale = _follows_on(memory, state, time)
    if scale is None:
        memory = Memory.empty(sizes)
        _Joined(memory, state, time, 1.0).remember(state.linear)
        return conclude(observation, state, faults), memory.to_bytes(setting)
    joined = _Joined(memory, state, time, scale)
    for _ in range(1 + (state.saturation > _NONLINEAR)):
        state.advance(joined.denoise)
    result = conclude(observation, state, faults)
    if state.answer.moving and result.paths:
        result = replace(result, paths=_with_relative_dopplers(result.paths, joined.gap))
    return result, memory.to_bytes(setting)


def _setting(axes: Axes) -> bytes:
    """Return a digest of all that gives a remembered entry or path its meaning."""
    parts = (part for axis in axes for part in (axis.coordinates, axis.mixing, axis.grid))
    return hashlib.sha256(b"".join(repr(p.shape).encode() + p.tobytes() for p in parts)).digest()[
        :16
    ]


def _follows_on(memory: Memory, state: Propagation, time: float) -> complex | None:
    """Return the frame's phase against the track, or None if it shows another scene."""
    if not len(memory.times):
        return None
    z, weights = state.linear.z, flat_weights(state.linear.weights)
    own = weights * state.answer.fit.mean
    explained = np.vdot(own, 2 * z - own).real - 2 * state.answer.fit.leverage.sum()
    guesses = [weights * guess for guess in predictions(memory, time, state.step.axes)]
    matches = [np.vdot(guess, z) / (np.linalg.norm(guess) + 1e-100) for guess in guesses]
    match = max(matches, key=abs)
    missed = explained - (abs(match) ** 2 - 1)
    share = missed / max(explained, _MISSED_ENERGY)
    if missed > _MISSED_ENERGY and share > min(_LEAST_MISSED + 3 * memory.surprise, _MOST_MISSED):
        return None
    memory.surprise += (1 - _FORGETTING) * (max(share, 0) - memory.surprise)
    return complex(np.exp(1j * np.angle(match)))


class _Joined:
    """A frame as the last of a memory. The frame is `scale` times what the memory holds of it."""

    def __init__(self, memory: Memory, state: Propagation, time: float, scale: complex) -> None:
        self._memory, self._state, self._scale = memory, state, scale
        self._alone, self._risk = state.answer, memory.risk
        self.gap = 1.0
        if len(memory.times):
            memory.paths = [later(paths, time - memory.times[-1]) for paths in memory.paths]
            self.gap = float(np.median(np.diff([*memory.times, time])))
        estimate = state.answer.fit.mean / scale
        memory.times = np.append(memory.times, time)
        memory.weights = np.vstack([memory.weights, np.zeros(memory.weights.shape[1])])
        memory.raw = np.vstack([memory.raw, estimate])
        memory.estimates = np.vstack([memory.estimates, estimate])

    def remember(self, linear: Linear) -> RealArray:
        """Store the frame's linear problem, and return each entry's weight."""
        weights, (rx, tx, taps, _) = flat_weights(linear.weights), linear.weights
        self._memory.weights[-1] = np.concatenate([rx * abs(self._scale), tx, taps])
        self._memory.raw[-1] = linear.z / self._scale / np.where(weights > 1e-30, weights, np.inf)
        return weights

    def denoise(self, linear: Linear) -> Answer:
        """The prior of a round of propagation."""
        memory, saturation, scale = self._memory, self._state.saturation, self._scale
        weights = self.remember(linear)
        self._alone = denoise(linear, self._alone.paths, False, saturation, constants.FITTED)
        whole = Window(memory, MOST_FRAMES, linear.axes)
        own_paths = self._alone.paths._replace(gains=self._alone.paths.gains / scale)
        pooled = whole.pooled(own_paths, saturation)
        moving = [whole.moving(memory.paths[-1], saturation)]
        for count, paths in zip(WINDOWS[-2::-1], memory.paths[-2::-1], strict=True):
            shorter = count < len(memory.times)
            window = Window(memory, count, linear.axes) if shorter else None
            moving.insert(0, window.moving(paths, saturation) if window else moving[0])
        memory.paths = [answer.paths for answer, _ in moving]

        windowed = [pooled, *(answer for answer, _ in moving)]
        answers = [self._alone, *(_scaled(answer, scale) for answer in windowed)]
        means = np.array([answer.fit.mean for answer in answers])
        leverages = np.array([answer.fit.leverage for answer in answers])
        shares = self._shares(linear.z - weights * means, leverages.sum(axis=1) + _HANDICAPS)
        longest = moving[-1][1]
        memory.estimates = longest + shares[1] * (pooled.fit.mean - longest)
        for share, (_, recent) in zip(shares[2:], moving, strict=True):
            memory.estimates[-len(recent) :] += share * (recent - longest[-len(recent) :])
        self._realign()
        memory.estimates[-1] = shares @ means / scale

        has_dopplers = bool(shares[0] < 0.5) and len(memory.times) > 2
        chosen = answers[-1 - int(shares[:1:-1].argmax()) if has_dopplers else 0]
        fit = Fit(
            shares @ means, np.minimum(shares @ leverages, (weights**2 + 0.3) / (weights**2 + 1))
        )
        return chosen._replace(fit=fit, moving=has_dopplers)

    def _shares(self, residuals: ComplexArray, parameters: RealArray) -> RealArray:
        """Return the blend with the least risk of late. Only differences of risk matter."""
        parts = residuals.view(float)
        gram = parts @ parts.T
        gram -= gram[0, 0]
        # A small array has little evidence in a frame, and needs more of them.
        forgetting = max(_FORGETTING, 1 - residuals.shape[1] / 100)
        self._memory.risk = forgetting * self._risk + np.vstack([gram, parameters])
        return best_shares(self._memory.risk)

    def _realign(self) -> None:
        """Bring each frame to the phase and scale of its estimate from the whole window."""
        memory = self._memory
        rx = self._state.linear.weights[0].size
        precisions = np.mean(memory.weights[:, :rx] ** 2, axis=1) * self._others()
        inner = precisions * np.einsum("fn,fn->f", memory.estimates.conj(), memory.raw)
        energy = precisions * np.sum(np.abs(memory.estimates) ** 2, axis=1)
        gain = np.abs(inner).sum() / (energy.sum() + 1e-100)  # estimates are shrunk, all alike
        sizes = (np.abs(inner) * gain + _SCALE_PRECISION) / (energy * gain**2 + _SCALE_PRECISION)
        scales = np.clip(sizes, 0.8, 1.25) * np.exp(1j * np.angle(inner))
        memory.raw /= scales[:, None]
        memory.weights[:, :rx] *= np.abs(scales)[:, None]
        self._scale *= scales[-1]

    def _others(self) -> RealArray:
        rx, tx, _, _ = (len(weights) for weights in self._state.linear.weights)
        squares = self._memory.weights**2
        return squares[:, rx : rx + tx].mean(axis=1) * squares[:, rx + tx :].mean(axis=1)


def _scaled(answer: Answer, scale: complex) -> Answer:
    """Return a window's answer in the frame's own phase, whose fit costs half a parameter."""
    mean, leverage = answer.fit
    paths = answer.paths._replace(gains=answer.paths.gains * scale)
    return answer._replace(fit=Fit(mean * scale, leverage + 0.5 / len(mean)), paths=paths)


def _with_relative_dopplers(
    paths: tuple[PropagationPath, ...], gap: float
) -> tuple[PropagationPath, ...]:
    """A capture's common phase is unknown, so Dopplers count from the strongest path's."""
    rates = [path.doppler or 0.0 for path in paths]
    return tuple(
        replace(path, doppler=math.remainder((rate - rates[0]) / math.tau, 1 / gap))
        for path, rate in zip(paths, rates, strict=True)
    )
