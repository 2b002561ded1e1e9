"""A link written out from its equations, without the twin or the package's pulse shaper."""

import numpy as np

from hil_receiver import Training
from hil_receiver.link.layout import FrameLayout
from hil_receiver.link.plan import plan_calibration, plan_profile
from hil_receiver.link.setup import LinkSetup
from hil_receiver.link.stream import frames_in


def layout_for(size=4, pilots=32, root=71, oversampling=8, serial=True):
    return FrameLayout(Training.zadoff_chu(size, pilots), size, serial, root, oversampling)


def random_channel(rng, size=4):
    channel = rng.normal(size=(size, size, 2)) @ [1, 1j]
    return channel * size / np.linalg.norm(channel)


def arriving(layout, channel, count=None, delay=0.0, offset=0.0, ppm=0.0, phase=0.0):
    """Return a repeating serial frame [1, count] as the receiver gets it, with unit pilots."""
    symbols = layout.known.astype(complex)
    symbols[layout.pilot_symbols] = (channel @ layout.training.pilots).ravel() * layout.scrambler
    ticks = np.arange(count or layout.capture_length)
    times = (ticks - delay) * (1 + ppm * 1e-6)
    whole, part = np.divmod(times / layout.oversampling, 1)
    before, after = (symbols.take(whole.astype(int) + k, mode="wrap") for k in (0, 1))
    pulses = before * np.cos(np.pi * part / 2) ** 2 + after * np.sin(np.pi * part / 2) ** 2
    return (pulses * np.exp(1j * (2 * np.pi * (times * 3 / 16 + ticks * offset) + phase)))[None]


def noisy(samples, snr_db, rng):
    noise = rng.normal(size=(*samples.shape, 2)) @ [1, 1j]
    return (samples + 10 ** (-snr_db / 20) * noise).astype(np.complex64)


def agreement(frame, channel):
    """Return the share of a frame's bits that equal the noiseless ones, at the phases it gives."""
    bits = frame.observation
    phases = 0.0 if bits.phases is None else bits.phases
    clean = np.exp(1j * phases) * (channel @ bits.training.pilots)
    return np.mean([clean.real * bits.signs.real > 0, clean.imag * bits.signs.imag > 0])


def random_taps(rng, amplitudes, size=2):
    """Return a Rayleigh channel [taps, size, size] with this delay profile, at the nominal norm."""
    shape = (len(amplitudes), size, size, 2)
    channel = rng.normal(size=shape) @ [1, 1j] * np.reshape(amplitudes, (-1, 1, 1))
    return channel * size / np.linalg.norm(channel)


def midpoints(levels, phases, step):
    """Return the middle of each level's interval, with its known phase undone."""
    return levels * step / 2 * np.exp(-1j * (0.0 if phases is None else phases))


def least_squares(frame):
    """Return the calibrated channel that best explains a frame's levels, with no estimator."""
    seen = frame.observation
    training = seen.training
    pilots = training.block[:, training.columns] * np.exp(1j * training.offsets)
    stacked = midpoints(seen.levels, seen.phases, seen.adc.step) @ np.linalg.pinv(pilots)
    return training.unstack(stacked) * (1 if frame.correction is None else frame.correction)


def find_frames(chunks, profile, training, num_rx, *, sample_rate_hz=None, **choices):
    """`frames_in`, for a listener with these fields of `LinkSetup`."""
    profile = plan_profile(profile)
    choices["calibration"] = plan_calibration(profile, choices.get("calibration"))
    setup = LinkSetup(profile, training, num_rx, listen=True, **choices)
    return frames_in(chunks, setup, sample_rate_hz)
