"""Plug in your own estimator, and compare it with a built-in one on the same frames.

On the command line: hil-rx run --method own_estimator.py:low_rank --option rank=2
"""

import numpy as np

import hil_receiver as hil


def low_rank(observation: hil.Observation, settings: hil.Settings) -> np.ndarray:
    """Average the signs, and keep the strongest components."""
    rank = settings.options.get("rank", 1)
    # The phasors already hold the pilots' offsets, the known phases and the mask.
    average = observation.phasors().conj().mean(axis=0) * (1 + 1j)
    u, values, vh = np.linalg.svd(observation.training.to_channel(average))
    return (u[:, :rank] * values[:rank]) @ vh[:rank]


if __name__ == "__main__":
    for rank in (1, 2):
        run = hil.run(frames=20, method=low_rank, options={"rank": rank})
        print(f"rank {rank}: NMSE {run.nmse_db:.1f} dB")
    print(f"frank-wolfe: NMSE {hil.run(frames=20).nmse_db:.1f} dB")
