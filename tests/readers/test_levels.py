import contextlib

import numpy as np
import pytest

from hil_receiver import InputError, Training
from hil_receiver.adc import Adc
from hil_receiver.recording.own_levels.reading import LevelHints, read_levels
from tests.readers.writers import damaged, save_v7, save_v73

RNG = np.random.default_rng(0)
CLEAN = RNG.normal(size=(5, 6, 8)).view(complex) @ Training.zadoff_chu(4, 16).pilots
SAMPLES = CLEAN + RNG.normal(0, 0.7, (5, 6, 32)).view(complex)
SIGNS = Adc().quantize(SAMPLES)
Y = SIGNS[0]


def read(path, num_tx=4, **options):
    return read_levels(
        path, lambda count: Training.zadoff_chu(num_tx, count), LevelHints(**options)
    )


def npy(path, values):
    with path.open("wb") as file:
        np.save(file, values)


def parts(values, axis):
    return np.stack([values.real, values.imag], axis)


def long_table(path):
    rows = [f"{p},{r},{int(y.real > 0)},{int(y.imag > 0)}" for (r, p), y in np.ndenumerate(Y)]
    path.write_text("\n".join(["pilot,rx,I,Q", *rows]))


def blocks(path):
    lines = [[" ".join(f"{y:g}" for y in row) for row in frame] for frame in SIGNS]
    path.write_text("\n\n".join("\n".join(frame) for frame in lines))


ONE_FRAME = {
    "matlab": lambda p: save_v7(p, {"Y": Y, "H": CLEAN[0], "sigma": 1.0}),
    "unit power": lambda p: npy(p, Y / np.sqrt(2)),
    "zero and one": lambda p: npy(p, (Y + 1 + 1j) / 2),
    "transposed": lambda p: npy(p, Y.T),
    "logical apart": lambda p: save_v7(p, {"I": Y.real > 0, "Q": Y.imag > 0}),
    "apart": lambda p: save_v73(p, {"Y_re": Y.real, "Y_im": Y.imag}),
    "last axis": lambda p: npy(p, parts(Y, -1) > 0),
    "first axis": lambda p: npy(p, parts(Y, 0).astype("i1")),
    "one above the other": lambda p: npy(p, np.vstack(parts(Y, 0))),
    "side by side": lambda p: np.savetxt(p, np.hstack(parts(Y, 0)) > 0, "%d", ","),
    "alternating": lambda p: np.savetxt(p, Y.view("f4"), "%d"),
    "text": lambda p: np.savetxt(p, Y),
    "a row for each": long_table,
}
STACKS = {
    "numpy": lambda p: npy(p, SIGNS),
    "matlab": lambda p: save_v73(p, {"signs": np.moveaxis(SIGNS, 0, -1)}),
    "scipy": lambda p: save_v7(p, {"Y": SIGNS}),
    "cell": lambda p: save_v7(p, {"Y": list(SIGNS)}),
    "parts": lambda p: npy(p, parts(SIGNS, 1)),
    "blocks": blocks,
}


@pytest.mark.parametrize(
    ("write", "expected"),
    [
        *((write, [Y]) for write in ONE_FRAME.values()),
        *((write, SIGNS) for write in STACKS.values()),
    ],
    ids=[*ONE_FRAME, *STACKS],
)
def test_signs_in_every_form(tmp_path, write, expected):
    write(tmp_path / "bits")
    levels = read(tmp_path / "bits")
    np.testing.assert_array_equal(levels.values, expected)
    assert not any("check" in note.lower() for note in levels.notes)


def test_levels_in_every_coding(tmp_path):
    levels = Adc(3, 0.6).quantize(SAMPLES)
    for coded in (levels, levels * 0.3, (levels + 7 + 7j) / 2, (levels - 1 - 1j) / 2):
        npy(tmp_path / "a", coded)
        np.testing.assert_array_equal(read(tmp_path / "a", bits=3).values, levels)
        with pytest.raises(InputError, match="--bits 3"):
            read(tmp_path / "a")
    npy(tmp_path / "a", SAMPLES)
    with pytest.raises(InputError, match="Take their signs"):
        read(tmp_path / "a")


def test_zeros_among_signs_are_missing(tmp_path):
    npy(tmp_path / "a", Y * (np.arange(16) != 3))
    levels = read(tmp_path / "a")
    assert np.argwhere(np.isnan(levels.values))[:, 2].tolist() == [3] * 6
    assert "6 of its 96" in levels.notes[0]


def test_one_still_path_is_not_taken_for_shorter_blocks(tmp_path):
    clean = np.exp(0.15j * np.arange(16)) @ Training.zadoff_chu(16, 64).pilots
    noise = np.random.default_rng(1).normal(0, 0.5, (20, 8, 128)).view(complex)
    npy(tmp_path / "a", Adc().quantize(clean + noise))
    assert not read(tmp_path / "a", 16, axes="count,rx,pilot").notes


def test_signs_that_do_not_fit_the_pilots_are_warned_of(tmp_path):
    npy(tmp_path / "a", SIGNS)
    for num_tx in (2, 5, 8, 16):
        assert "blocks of 4" in read(tmp_path / "a", num_tx, axes="count,rx,pilot").notes[0]
    npy(tmp_path / "a", Adc().quantize(SAMPLES - CLEAN))
    assert "no better than noise" in read(tmp_path / "a").notes[0]
    npy(tmp_path / "a", SIGNS.imag + 1j * SIGNS.real)
    assert "swapped" in read(tmp_path / "a").notes[0]


def test_without_evidence_the_axes_are_asked_for(tmp_path):
    npy(tmp_path / "a", np.hstack(parts(Y[:, :4], 0)))  # one block: any bits fit
    with pytest.raises(InputError, match="--axes rx,part,pilot"):
        read(tmp_path / "a", num_pilots=4)
    np.testing.assert_array_equal(read(tmp_path / "a", axes="rx,part,pilot").values, [Y[:, :4]])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["matlab", "first axis", "side by side", "a row for each"])
def test_damage_gives_levels_or_an_input_error(tmp_path, kind):
    path, rng = tmp_path / "a", np.random.default_rng(0)
    ONE_FRAME[kind](path)
    whole = path.read_bytes()
    for _ in range(60):
        path.write_bytes(damaged(whole, rng))
        with contextlib.suppress(InputError):
            assert set(np.nan_to_num(read(path).values.view("f4"), nan=1).ravel()) <= {-1, 1}
