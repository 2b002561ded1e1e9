"""A generator for each frame, so that a frame depends on the seed and its own number alone.

NumPy's `SeedSequence` would take a seventh of a twin's frame. Its hash is fixed for all releases,
so it is worked out here for many frames at once. A test holds the two equal.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISeedSequence
from numpy.typing import NDArray

_FRAMES, _POOL = 512, 4
_Words = NDArray[Any]  # uint32, whose products wrap


def generator(seed: int, stream: int, index: int, user: int = 0) -> np.random.Generator:
    """Return `default_rng([seed, stream, index])`, with `user` as a fourth key unless it is 0."""
    if not 0 <= seed | index < 2**32:
        return np.random.default_rng([seed, stream, index, user][: 3 + (user > 0)])
    block, row = divmod(index, _FRAMES)
    seeded: Any = _Hashed(_states(seed, stream, block, user)[row])
    return np.random.Generator(np.random.PCG64(seeded))


class _Hashed(ISeedSequence):
    def __init__(self, state: NDArray[np.uint64]) -> None:
        self._state = state

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> NDArray[np.uint64]:
        return self._state


@functools.lru_cache(maxsize=64)
def _states(seed: int, stream: int, block: int, user: int) -> NDArray[np.uint64]:
    """Return what `SeedSequence.generate_state(4, uint64)` gives each frame of a block."""
    keys = np.broadcast_arrays(seed, stream, block * _FRAMES + np.arange(_FRAMES), user)
    inward, outward = _factors(0x43B0D7E5, 0x931E8875), _factors(0x8B51F9DD, 0x58F38DED)
    pool = [_hash(key.astype(np.uint32), inward) for key in keys]
    for source, target in itertools.permutations(range(_POOL), 2):
        mixed = 0xCA01F9DD * pool[target] - 0x4973F715 * _hash(pool[source], inward)
        pool[target] = mixed ^ (mixed >> 16)
    words = np.stack([_hash(word, outward) for word in 2 * pool], axis=1)
    return words.astype("<u4").view("<u8").astype(np.uint64)


def _factors(value: int, multiplier: int) -> Iterator[tuple[int, int]]:
    while True:
        yield value, (value := value * multiplier % 2**32)


def _hash(words: _Words, factors: Iterator[tuple[int, int]]) -> _Words:
    mask, factor = next(factors)
    words = (words ^ mask) * factor
    return words ^ (words >> 16)
