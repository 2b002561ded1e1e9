"""Plug in your own estimator. On the command line: --method own_estimator.py:rank_one"""

import numpy as np

from hil_receiver import Observation, Settings, Training, estimate, load_profile, open_bench
from hil_receiver.metrics import nmse_db
from simulator import open_channels


def rank_one(observation: Observation, settings: Settings) -> np.ndarray:
    """Average the signs, and keep the strongest component."""
    # The phasors already hold the pilots' offsets, the known phases and the mask.
    average = observation.phasors().conj().mean(axis=0) * (1 + 1j)
    u, values, vh = np.linalg.svd(observation.training.to_channel(average))
    return values[0] * np.outer(u[:, 0], vh[0])


if __name__ == "__main__":
    training, channel = Training.zadoff_chu(16, 64), open_channels()[0]
    with open_bench(load_profile("twin"), training, num_rx=16, snr_db=0) as bench:
        signs = bench.measure(0, channel).observation.signs
    for method in (rank_one, "frank-wolfe"):
        result = estimate(signs, training, noise_std=1.0, method=method)
        print(f"{result.method}: NMSE {nmse_db(channel, result.channel):.1f} dB")
