"""The yardstick of every speed figure: Frank-Wolfe as one would first write it in NumPy."""

import numpy as np
from scipy.special import erfcx, log_ndtr

from hil_receiver import Settings, Training
from hil_receiver.support.array_types import ComplexArray


def plain_frank_wolfe(signs: ComplexArray, training: Training, noise_std: float) -> ComplexArray:
    """Run up to 80 iterations, each with a full SVD and the likelihood. Whole blocks only."""
    num_rx, num_tx = len(signs), training.num_tx
    y = signs.reshape(num_rx, training.num_blocks, num_tx).transpose(1, 0, 2)
    turns = np.exp(1j * training.offsets[::num_tx])[:, None, None]
    sigma, beta = max(noise_std, 0.5), Settings().radius(num_rx, num_tx)

    g = np.zeros((num_rx, num_tx), complex)
    in_phase = quadrature = np.zeros(y.shape)
    value = -2 * y.size * np.log(2)
    for t in range(1, 81):
        pull = y.real / erfcx(-in_phase / np.sqrt(2)) + 1j * y.imag / erfcx(
            -quadrature / np.sqrt(2)
        )
        u, _, vh = np.linalg.svd((turns.conj() * pull).sum(axis=0))
        g += 2 / (t + 2) * (beta * np.outer(u[:, 0], vh[0]) - g)
        z = turns * (g / sigma)
        in_phase, quadrature = y.real * z.real, y.imag * z.imag
        previous, value = value, log_ndtr(in_phase).sum() + log_ndtr(quadrature).sum()
        if 0 < value - previous < 1e-10 * abs(previous):
            break
    return g @ training.block.conj().T
