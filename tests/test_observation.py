import numpy as np
import pytest

from hil_receiver import Observation, Training, quantize

TRAINING = Training.zadoff_chu(4, 8)
GOOD = np.full((3, 8), 1 - 1j)


def spoiled(value):
    signs = GOOD.copy()
    signs[1, 5] = value
    return signs


def test_zero_quantizes_to_plus_one():
    assert quantize(np.array([0j, -0.0 - 3j, -2 + 0j])).tolist() == [1 + 1j, 1 - 1j, -1 + 1j]
    with pytest.raises(ValueError, match="NaN"):
        quantize([1j, np.nan])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"signs": GOOD.T}, r"signs\.T"),
        ({"signs": GOOD[0]}, "shape"),
        ({"signs": GOOD[:0]}, "receive antennas"),
        ({"signs": spoiled(np.nan)}, r"signs\[1, 5\].*mask="),
        ({"signs": spoiled(0.5 + 1j)}, "quantize"),
        ({"signs": GOOD.real}, "±1±1j"),
        ({"signs": [["a"] * 8]}, "numbers"),
        ({"signs": [[1], [1, 2]]}, "rectangular"),
        ({"training": TRAINING.pilots}, "Training"),
        ({"noise_std": -1}, "noise_std"),
        ({"noise_std": float("nan")}, "finite"),
        ({"noise_std": "1"}, "number"),
        ({"phases": np.zeros(3)}, "shape"),
        ({"phases": np.full(8, np.inf)}, "infinity"),
        ({"phases": np.zeros(8, complex)}, "real"),
        ({"mask": np.zeros(8, bool)}, "no measurement"),
        ({"mask": np.full(8, 0.5)}, "true"),
    ],
)
def test_bad_input_is_a_value_error_that_names_the_cause(arguments, words):
    with pytest.raises(ValueError, match=words):
        Observation(**{"signs": GOOD, "training": TRAINING, **arguments})


def test_masked_entries_may_hold_anything():
    signs = spoiled(np.nan)
    seen = Observation(signs, TRAINING, mask=np.isfinite(signs), phases=signs.real)
    assert np.count_nonzero(seen.phasors()) == 23
    assert np.isfinite(seen.phasors()).all()


def test_a_phase_of_many_turns_keeps_its_fraction():
    seen = Observation(GOOD, TRAINING, phases=2 * np.pi * 1e7 + 0.3)
    np.testing.assert_allclose(seen.phases, 0.3, atol=1e-6)
