"""Measurements of every kind, and their model written out without the package's operators."""

import itertools

import numpy as np
from hypothesis import strategies as st
from scipy.stats import norm

from hil_receiver import Adc, AntennaArray, Observation, Training


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def qpsk(num_tx, num_pilots, num_taps=1, block_length=None, seed=0):
    pilots = 1j ** np.random.default_rng(seed).integers(0, 4, (num_tx, num_pilots))
    return Training.from_pilots(pilots, num_taps, block_length)


def delayed_pilots(training):
    """Return [taps, num_tx, num_pilots]."""
    if training.num_taps == 1:
        return training.pilots[None]
    blocks = training.pilots.reshape(training.num_tx, -1, training.block_length)
    rolled = [np.roll(blocks, tap, axis=2) for tap in range(training.num_taps)]
    return np.reshape(rolled, (training.num_taps, *training.pilots.shape))


def received(channel, training):
    taps = channel.reshape(training.num_taps, -1, training.num_tx)
    return (taps @ delayed_pilots(training)).sum(axis=0)


def gains_of(seen):
    return np.outer(seen.rx_array.gains, seen.tx_array.gains)


def sound(num_rx, training, seed=0, sigma=1.0, bits=1, gains=False, impaired=False, paths=2):
    """Return what the converters saw of a few paths, gains included, and the observation."""
    rng, num_tx, taps = np.random.default_rng(seed), training.num_tx, training.num_taps
    rx, tx = (np.exp(1j * np.outer(rng.uniform(0, 7, paths), range(n))) for n in (num_rx, num_tx))
    channel = np.einsum("pl,pr,pt->lrt", gaussian(rng, paths, taps), rx, tx)
    channel *= np.sqrt(num_rx * num_tx) / np.linalg.norm(channel)
    extras = {"adc": Adc.for_rms(bits, np.hypot(0.5**0.5, sigma))}
    if gains:
        for end, size in (("rx_array", num_rx), ("tx_array", num_tx)):
            chains = np.exp(rng.uniform(-0.3, 0.6, size) + 1j * rng.uniform(0, 7, size))
            extras[end] = AntennaArray.linear(size, gains=chains)
        channel *= np.outer(extras["rx_array"].gains, extras["tx_array"].gains)
    clean = received(channel, training)
    if impaired:
        extras["mask"] = rng.random(clean.shape) < 0.8
        extras["mask"][0, 0] = True
        extras["phases"] = rng.uniform(-9, 9, clean.shape)
        clean = clean * np.exp(1j * extras["phases"])
    levels = extras["adc"].quantize(clean + np.sqrt(2) * sigma * gaussian(rng, *clean.shape))
    return channel[0] if taps == 1 else channel, Observation(levels, training, sigma, **extras)


def edges_of(levels, adc):
    top = 2**adc.bits - 1
    lower = np.where(levels > -top, (levels - 1) * adc.step / 2, -np.inf)
    return lower, np.where(levels < top, (levels + 1) * adc.step / 2, np.inf)


def log_probability(lower, upper):
    lower, upper = np.minimum(lower, -upper), np.minimum(upper, -lower)
    return norm.logcdf(upper) + np.log1p(-np.exp(norm.logcdf(lower) - norm.logcdf(upper)))


def log_likelihood(seen, channel, sigma):
    """Return L of a channel with its gains, level by level."""
    clean = received(channel, seen.training)
    if seen.phases is not None:
        clean = clean * np.exp(1j * seen.phases.astype(float))
    each = 0
    for part in (np.real, np.imag):
        ends = edges_of(part(seen.levels).astype(float), seen.adc)
        each = each + log_probability(*((end - part(clean)) / sigma for end in ends))
    return each.sum() if seen.mask is None else each[seen.mask].sum()


TRAININGS = {
    "zc": Training.zadoff_chu(5, 13, root=2),
    "qpsk": qpsk(3, 14),
    "too few": qpsk(5, 3),
    "repeated": Training.from_pilots(np.kron([1, 1j**0.5], qpsk(3, 5).pilots)),
    "taps": Training.zadoff_chu(3, 24, num_taps=4),
    "own taps": qpsk(2, 21, num_taps=3, block_length=7),
}
KINDS = [
    {"training": training, "bits": bits, "gains": gains, "impaired": gains}
    for training, (bits, gains) in itertools.product(
        TRAININGS.values(), [(1, False), (1, True), (3, True)]
    )
]


@st.composite
def any_observation(draw, sigmas=(0.0, 0.01, 1.0, 30.0)):
    num_tx, taps = draw(st.integers(1, 19)), draw(st.sampled_from([1, 1, 2, 9]))
    count, kind = draw(st.integers(1, 40)), draw(st.sampled_from(["zc", "dft", "qpsk", "part"]))
    if kind == "qpsk":
        training = qpsk(num_tx, count * taps, taps, draw(st.sampled_from([None, taps])))
    else:
        count = count if taps == 1 else num_tx * taps * (1 + count % 2)
        training = Training.of_kind(kind.replace("part", "zc"), num_tx, count, num_taps=taps)
        if kind == "part":
            training = Training.from_pilots(training.pilots[:, : max(taps, count // 2)], taps)
    options = draw(st.sampled_from(sigmas)), draw(st.sampled_from([1, 1, 2, 7]))
    flags = draw(st.booleans()), draw(st.booleans())
    return sound(draw(st.integers(1, 18)), training, draw(st.integers(0, 99)), *options, *flags)[1]
