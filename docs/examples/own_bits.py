"""Estimate a channel from your own sign bits."""

import numpy as np

from hil_receiver import Training, estimate, quantize
from hil_receiver.metrics import nmse_db
from simulator import open_channels

training = Training.zadoff_chu(num_tx=16, num_pilots=64)  # send the columns of training.pilots

# A stand-in for your capture: [receive antennas, pilots], with a carrier offset and a lost pilot.
rng = np.random.default_rng(1)
channel = open_channels("few-path", 16, 16, seed=1)[0]
phases = 0.02 * np.arange(64)
noise = rng.standard_normal((16, 64)) + 1j * rng.standard_normal((16, 64))
signs = quantize(np.exp(1j * phases) * (channel @ training.pilots) + noise)
received = np.arange(64) != 20

# Signs cannot be turned back after the comparator, so the known phases go to the estimator.
for method in ("frank-wolfe", "adaptive"):
    result = estimate(signs, training, noise_std=1.0, method=method, phases=phases, mask=received)
    print(f"{method}: NMSE {nmse_db(channel, result.channel):.1f} dB")
