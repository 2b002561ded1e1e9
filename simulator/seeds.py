"""A generator for each frame, so that a frame depends on the seed and its own number alone."""

import numpy as np


def generator(*key: int) -> np.random.Generator:
    """Return `default_rng(key)`. An array seeds to the same state as a list, in half the time."""
    fits = min(key) >= 0 and max(key) < 2**32
    return np.random.Generator(np.random.PCG64(np.array(key, np.uint32) if fits else key))
