import itertools

import numpy as np
import pytest

from hil_receiver import InputError
from hil_receiver.modulation import MODULATIONS, beams, modulation_named


@pytest.mark.parametrize("modulation", MODULATIONS.values(), ids=MODULATIONS)
def test_symbols_have_unit_energy_and_neighbours_differ_in_one_bit(modulation):
    bits = np.array(list(itertools.product([0, 1], repeat=modulation.bits_per_symbol)), np.uint8)
    points = modulation.modulate(bits)
    assert np.mean(np.abs(points) ** 2) == pytest.approx(1)
    distances = np.abs(points[:, None] - points)
    nearest = distances[distances > 0].min()
    first, second = np.nonzero(np.isclose(distances, nearest))
    assert ((bits[first] != bits[second]).sum(axis=1) == 1).all()


def test_the_labels_and_the_sequence_never_change():
    qam = modulation_named("16-QAM")
    assert qam.modulate(np.array([1, 0, 1, 0])) * np.sqrt(10) == pytest.approx(-3 + 1j)
    bits = qam.payload_bits(7, 3, 2, 4)
    assert bits.shape == (2, 4, 4)
    assert np.packbits(bits).tobytes().hex() == "0ad661e1"
    assert (qam.payload_bits(7, 4, 2, 4) != bits).any()


def test_beams_take_the_strongest_modes_at_a_pilots_power():
    rng = np.random.default_rng(0)
    channel = rng.normal(size=(3, 5)) + 1j * rng.normal(size=(3, 5))
    steering = beams(channel, 2)
    strongest = np.sqrt(np.linalg.eigvalsh(channel @ channel.conj().T)[:0:-1] / 2)
    np.testing.assert_allclose(np.linalg.norm(channel @ steering, axis=0), strongest)
    np.testing.assert_allclose(beams(1j * channel, 2), steering)
    for found in (steering, beams(np.zeros((2, 2), complex), 1)):
        assert np.linalg.norm(found) == pytest.approx(1)


def test_bad_names_and_counts_are_refused():
    with pytest.raises(InputError, match="qpsk, 16qam"):
        modulation_named("8psk")
    with pytest.raises(InputError, match="streams must be from 1 to 3"):
        beams(np.ones((3, 5)), 4)
