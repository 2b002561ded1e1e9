import numpy as np
import pytest

from hil_receiver import InputError
from hil_receiver.readers.pilots import load_pilots
from tests.readers.writers import save_v7, save_v73

PILOTS = np.exp(2j * np.pi * np.random.default_rng(0).random((3, 8)))


def test_pilots_in_every_form(tmp_path):
    np.save(tmp_path / "a.npy", PILOTS)
    np.save(tmp_path / "parts.npy", np.stack([PILOTS.real, PILOTS.imag], axis=-1))
    save_v7(tmp_path / "workspace.mat", {"Y": PILOTS[:2], "X": PILOTS, "snr": 3})
    save_v73(tmp_path / "apart.mat", {"S_re": PILOTS.real, "S_im": PILOTS.imag})
    np.savetxt(tmp_path / "a.txt", PILOTS)
    np.savetxt(tmp_path / "tall.csv", PILOTS.T, delimiter=",", header="tx0,tx1,tx2", comments="")
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(load_pilots(path), PILOTS, path.name)


def test_a_tall_matrix_needs_the_number_of_antennas(tmp_path):
    np.save(tmp_path / "a.npy", PILOTS.T)
    np.testing.assert_array_equal(load_pilots(tmp_path / "a.npy", 3), PILOTS)
    np.testing.assert_array_equal(load_pilots(tmp_path / "a.npy", 8), PILOTS.T)
    for num_tx in (None, 4):
        with pytest.raises(InputError, match="--num-tx"):
            load_pilots(tmp_path / "a.npy", num_tx)
