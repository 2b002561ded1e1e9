import math

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from hil_receiver import InputError, Training


@given(st.sampled_from(["zc", "dft"]), st.integers(1, 70), st.integers(1, 200), st.integers(1, 40))
def test_blocks_are_unitary_and_invert(kind, num_tx, num_pilots, root):
    assume(math.gcd(root, num_tx) == 1)
    training = Training.of_kind(kind, num_tx, num_pilots, root=root)
    np.testing.assert_allclose(training.block @ training.block.conj().T, np.eye(num_tx), atol=1e-12)
    assert training.pilots.shape == (num_tx, num_pilots)
    np.testing.assert_allclose(np.abs(training.pilots), num_tx**-0.5)
    channel = np.random.default_rng(root).normal(size=(3, num_tx))
    np.testing.assert_allclose(training.to_channel(channel @ training.block), channel, atol=1e-12)


def test_zadoff_chu_matches_known_sequences():
    eighth = np.exp(-0.25j * np.pi)
    np.testing.assert_allclose(Training.zadoff_chu(4, 4).block[:, 0] * 2, [1, eighth, -1, eighth])
    odd = Training.zadoff_chu(3, 3, root=2).block * 3**0.5
    np.testing.assert_allclose(odd[:, 0], [1, np.exp(-4j * np.pi / 3), 1], atol=1e-12)
    np.testing.assert_allclose(odd[:, 1], np.roll(odd[:, 0], 1))


def test_blocks_share_a_quarter_turn():
    training = Training.zadoff_chu(4, 12)
    expected = np.hstack([training.block * np.exp(1j * np.radians(d)) for d in (0, 30, 60)])
    np.testing.assert_allclose(training.pilots, expected)


def test_few_pilots_are_distinct_seeded_columns():
    first, again, other = (Training.dft(16, 5, seed=seed) for seed in (1, 1, 2))
    assert first == again != other
    assert len(set(first.columns)) == 5


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: Training.zadoff_chu(16, 64, root=2), "coprime"),
        (lambda: Training.zadoff_chu(0, 64), "transmit antennas"),
        (lambda: Training.zadoff_chu(16, 6.5), "whole number"),
        (lambda: Training.dft(10**9, 4), "1,024"),
        (lambda: Training("zc", 4, 6, 1, (1, 1)), "distinct"),
        (lambda: Training.of_kind("dtf", 4, 4), "Did you mean 'dft'"),
    ],
)
def test_bad_training_is_explained(build, words):
    with pytest.raises(InputError, match=words):
        build()
