import numpy as np
import pytest

from hil_receiver.antennas import AntennaArray as A
from hil_receiver.support.errors import InputError

RING = 0.8 * np.exp(2j * np.pi * np.arange(10) / 10).view(float).reshape(-1, 2)
CLOUD = np.random.default_rng(0).uniform(0, 1.5, (12, 3))
ARRAYS = [A.linear(5, 0.3), A.planar(3, 4, (0.79, 0.94)), A.at(RING), A.at(CLOUD), A.separate(3)]


def test_responses_follow_the_stated_conventions():
    np.testing.assert_allclose(A.linear(3).response(np.pi / 3)[:, 0], [1, 1j, -1], atol=1e-12)
    from_above = A.planar(2, 3, (0.25, 0.5)).response(1.0, np.pi / 2)[:, 0]
    np.testing.assert_allclose(from_above, [1, 1, 1, 1j, 1j, 1j], atol=1e-12)


@pytest.mark.parametrize("array", [A.planar(3, 4), A.at(RING), A.at(CLOUD)])
def test_a_direction_comes_back_from_its_spatial_frequency(array):
    azimuth, elevation = np.radians([70, 25])
    unit = [*np.cos(elevation) * np.array([np.cos(azimuth), np.sin(azimuth)]), np.sin(elevation)]
    frequency = 2 * np.pi * array.axes @ unit
    ratio = np.exp(1j * array.coordinates @ frequency) / array.response(azimuth, elevation)[:, 0]
    np.testing.assert_allclose(ratio, ratio[0])
    found = array.direction(frequency)
    assert found == (pytest.approx(70), pytest.approx(25), False)


def test_grating_lobes_are_flagged_only_where_they_are_visible():
    found = [A.linear(8, 0.7).direction([2 * np.pi * cosine]) for cosine in (0.1, 0.6)]
    assert [(d.elevation_deg, d.ambiguous) for d in found] == [(None, False), (None, True)]


@pytest.mark.parametrize("array", ARRAYS)
def test_arrays_survive_json_and_have_unitary_beamspaces(array):
    gained = array.with_gains(np.exp(0.3j * np.arange(array.size)) * 1.1)
    assert A.from_json(gained.to_json()) == gained != array == A.from_json(array.to_json())
    beams = array.beamspace()
    np.testing.assert_allclose(beams.conj().T @ beams, np.eye(array.size), atol=1e-9)


@pytest.mark.parametrize("array", ARRAYS[:4])
def test_every_direction_is_near_a_beam_of_the_grid(array):
    rng = np.random.default_rng(1)
    waves = array.response(rng.uniform(-3, 3, 200), rng.uniform(-1.5, 1.5, 200))
    beams = np.exp(1j * array.coordinates @ array.beam_grid[0].T)
    assert (np.abs(beams.conj().T @ waves).max(axis=0) > 0.7 * array.size).all()


@pytest.mark.parametrize(
    "text",
    [
        "0 0 0\n0.5 0 1\n",
        "# my array\nx,y,z\n0,0,0\n\n0.5,0,1",
        ",z,x\n0,0,0\n1,1,0.5\n",
        "X (wavelengths);Y;Z\r\n0;0;0\r\n0,5;0;1\r\n",
        "Array 2\nx,y,z\nλ,λ,λ\n0,0,0\n0.5,0,1\n",
        "0,1,2\n0.0,0.0,0.0\n0.5,0.0,1.0\n",
        ",0,1,2\n0,0.0,0.0,0.0\n1,0.5,0.0,1.0\n",
    ],
)
def test_files_of_positions(tmp_path, text):
    (tmp_path / "a.csv").write_text(text, encoding="utf-16")
    assert A.parse(tmp_path / "a.csv", 2) == A.at([[0, 0, 0], [0.5, 0, 1]])


@pytest.mark.parametrize("first", ["x,y,z\nn/a,0,0", "x,y,z\n,0,0", "#DIV/0!,0,0", "about 1,0,0"])
def test_a_damaged_first_antenna_is_not_taken_for_a_title(tmp_path, first):
    (tmp_path / "a.csv").write_text(f"{first}\n0.5,0,1\n1,0,1\n")
    with pytest.raises(InputError, match=r"not (numbers|a number)"):
        A.parse(tmp_path / "a.csv", None)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: A.parse("4x4", 8), "16 elements"),
        (lambda: A.parse("linaer", 8), "Did you mean 'linear'"),
        (lambda: A.planar(64, 64), "1,024"),
        (lambda: A.linear(2, gains=[1, 0]), "dead chain"),
        (lambda: A.at([[0, np.nan]]), "finite"),
        (lambda: A.from_json({"kind": "planar", "shape": [4]}), "2 numbers"),
    ],
)
def test_bad_arrays_are_named(build, words):
    with pytest.raises(InputError, match=words):
        build()
