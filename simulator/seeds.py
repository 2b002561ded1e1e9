"""A generator for each frame, so that a frame depends on the seed and its own number alone."""

import numpy as np


def generator(seed: int, stream: int, index: int, user: int = 0) -> np.random.Generator:
    """Return `default_rng([seed, stream, index])`, with `user` as a fourth key unless it is 0."""
    keys = [seed, stream, index, user][: 3 + (user > 0)]
    # NumPy reads an array of 32-bit words a third faster than a list, and seeds alike from both.
    words = np.array(keys, np.uint32) if 0 <= seed | index < 2**32 else keys
    return np.random.Generator(np.random.PCG64(words))
