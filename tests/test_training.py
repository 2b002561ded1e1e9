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


def convolved(channel, training):
    """The model as written: each tap times the pilots, delayed round each block."""
    blocks = training.pilots.reshape(training.num_tx, -1, training.block_length)
    delayed = (np.roll(blocks, tap, axis=2).reshape(len(blocks), -1) for tap in range(len(channel)))
    return sum(tap @ pilots for tap, pilots in zip(channel, delayed, strict=True))


QPSK = 1j ** np.random.default_rng(0).integers(4, size=(3, 40))


@pytest.mark.parametrize(
    "training",
    [
        Training.zadoff_chu(3, 30, num_taps=5, root=2),
        Training.zadoff_chu(8, 128, num_taps=8),
        Training.zadoff_chu(7, 49, num_taps=7),
        Training.dft(6, 48, num_taps=8),
        Training.from_pilots(QPSK, 4),
        Training.from_pilots(QPSK, 4, 20),
        Training.from_pilots(Training.zadoff_chu(4, 48, num_taps=4).pilots, 4),
    ],
)
def test_taps_are_a_cyclic_convolution_with_an_adjoint_and_an_inverse(training):
    rng = np.random.default_rng(1)
    channel = rng.normal(size=(*training.channel_shape(2), 2)) @ [1, 1j]
    np.testing.assert_allclose(training.receive(channel), convolved(channel, training), atol=1e-9)
    np.testing.assert_allclose(np.abs(training.pilots), training.num_tx**-0.5)
    pseudo = training.to_pseudo_channel(channel)
    other = rng.normal(size=(*pseudo.shape, 2)) @ [1, 1j]
    assert np.vdot(other, pseudo) == pytest.approx(np.vdot(training.adjoint(other), channel))
    np.testing.assert_allclose(training.to_channel(pseudo), channel, atol=1e-9)
    assert Training.from_json(training.to_json()) == training


@pytest.mark.parametrize("num_tx", [2, 4, 7, 16, 32])
@pytest.mark.parametrize("num_taps", [2, 5, 16])
def test_a_path_with_taps_gives_a_flat_pseudo_channel(num_tx, num_taps):
    training = Training.zadoff_chu(num_tx, num_tx * num_taps, num_taps=num_taps)
    paths = np.zeros((num_taps, 50, num_tx), complex)
    paths[1] = np.exp(1j * np.outer(np.linspace(0, 2 * np.pi, 50), np.arange(num_tx)))
    assert np.abs(training.to_pseudo_channel(paths)).max() < 1.42


def test_own_pilots_get_the_fast_path_when_they_repeat_a_unitary_block():
    from scipy.linalg import hadamard

    turned = np.hstack([hadamard(8) * np.exp(0.4j * b) for b in range(3)])[:, :21]
    found = [Training.from_pilots(p) for p in (turned.astype("c8"), turned[:, :5], QPSK)]
    assert [(t.unitary, t.num_blocks) for t in found] == [(True, 3), (True, 1), (False, 1)]
    np.testing.assert_allclose(found[0].pilots, turned / np.sqrt(8), atol=1e-6)
    for t in found:
        np.testing.assert_allclose(
            t.block[:, t.columns] * np.exp(1j * t.offsets), t.pilots, atol=1e-6
        )
    assert found[0].digest == Training.from_pilots(3 * turned).digest != found[1].digest
