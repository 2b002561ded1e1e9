import io
import pickle
import struct
import zipfile

import h5py
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from hil_receiver import InputError
from simulator import load_channels, open_channels
from tests.helpers import command
from tests.readers.writers import save_v7, save_v73


def stack(*shape):
    rng = np.random.default_rng(0)
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


MATLAB = pytest.mark.parametrize("save", [save_v7, save_v73])


@pytest.mark.parametrize("shape", [(5, 4, 4), (4, 4, 4), (3, 2, 8), (4, 4, 8), (1, 1, 1)])
def test_numpy_stacks_come_back_as_stored(tmp_path, shape):
    channels = stack(*shape)
    np.save(tmp_path / "a.npy", np.asfortranarray(channels).astype(">c16"))
    np.savez_compressed(tmp_path / "a.npz", H=channels, carrier_hz=28e9, note="text")
    for name in ("a.npy", "a.npz"):
        np.testing.assert_array_equal(load_channels(tmp_path / name), channels)


@MATLAB
def test_matlab_axis_is_inferred_or_asked_for(tmp_path, save):
    path = tmp_path / "a.mat"
    square, wide = stack(7, 4, 4), stack(7, 2, 5)
    for stored in (square, np.moveaxis(square, 0, -1), list(square)):
        save(path, {"chan": stored, "fc": 28e9, "angles": np.arange(4.0)})
        np.testing.assert_array_equal(load_channels(path), square)
    save(path, {"H": np.moveaxis(wide, 0, -1)})
    with pytest.raises(InputError, match="--channel-axis"):
        load_channels(path)
    np.testing.assert_array_equal(load_channels(path, axis=-1), wide)
    np.testing.assert_array_equal(load_channels(path, num_rx=2), wide)


@MATLAB
def test_variables_are_chosen_by_name(tmp_path, save):
    path, channels = tmp_path / "a.mat", stack(11, 2, 3)
    save(path, {"up": channels[0], "down": channels[1]})
    with pytest.raises(InputError, match="--channel-variable"):
        load_channels(path)
    np.testing.assert_array_equal(load_channels(path, variable="down"), channels[1:2])
    runs = {f"Snapshot{k + 1}": {"H_ensemble": h, "H": 2 * h} for k, h in enumerate(channels)}
    save(path, {"CIR_MIMO_EVO": runs})
    np.testing.assert_array_equal(load_channels(path), channels)


EXPECTED = np.array([[[1.5 + 2j, -3 - 0.25j], [4, 1e-3j]]])
PLAIN = "1.5+2i,-3-0.25i\n4,0+1e-3i\n"


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace("\n", "\r\n").encode("utf-16"),
        PLAIN.encode("utf-16-be"),
        ("Kanal für 28 GHz\n\ntx1,tx2\n" + PLAIN + ",\n\n").encode("cp1252"),
        "sep=;\n1,5+2i;-3-0,25i;\n\n4;1E-03i;\n",
        "1,5+2i\t-3-0,25i\n4\t0,001i",
        '"1,5+2i","-3-0,25i"\n"4","0,001i"',
        "# saved by NumPy\n (1.5e+00+2.0e+00j)  (-3.0e+00+-2.5e-01j)\n (4+0j)  (0+1e-3j)\n",
        ",0,1\n0,(1.5+2j),(-3-0.25j)\n1,(4+0j),0.001j\n",
        "H =\n\n   1.5000 + 2.0000i  -3.0000 - 0.2500i\n   4.0000 + 0.0000i   0.0000 + 0.0010i\n",
        "H = [1.5+2i \u22123-0.25i; 4 0.001i];",
        "[[ 1.5+2.j    -3. -0.25j ]\n [ 4. +0.j\n   0. +0.001j]]",
        "# name: H\n# type: complex matrix\n (1.5,2) (-3,-0.25)\n (4,0) (0,0.001)\n",
    ],
)
def test_text_as_people_save_it(tmp_path, content):
    path = tmp_path / "h.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    np.testing.assert_array_equal(load_channels(path), EXPECTED)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("1,2\n3\n", "line 2 has 1 values"),
        ("1,2,3\n3,x4,5\n", "line 2: 'x4'"),
        ("1,2,3x\n3,4,5\n", "line 1: '3x'"),
        ("1,234;2.5\n3;4\n", "decimal"),
        ("1,,2\n3,4,5\n", "empty cell"),
        ("1,2\n#REF!,4\n", "line 2: '#REF!'"),
        ("1,(2.5)\n3,4\n", "line 1"),
        ("only words\n", "no table"),
        ("", "empty"),
    ],
)
def test_unclear_text_names_the_cause(tmp_path, content, words):
    (tmp_path / "h.csv").write_text(content)
    with pytest.raises(InputError, match=words):
        load_channels(tmp_path / "h.csv")


RAYS = np.array(
    [
        [1, 60, 200, -100, 0, 90, 5, 60, 3, 130, 0],
        [1, 60, *[np.nan] * 9],
        [2, 70, *[np.nan] * 9],
        [3, 80, 300, -120, np.pi, 0, 5, 90, 3, 150, 0],
    ]
)


def test_ray_lists_in_every_form(tmp_path, caplog):
    header = "Simulation Run Number\tT-R Separation Distance (m)\tTime Delay (ns)"
    np.savetxt(tmp_path / "DirPDPInfo.txt", RAYS, "%25.17g", "\t", header=header, comments="")
    np.savetxt(tmp_path / "renamed.txt", RAYS)
    save_v7(tmp_path / "v7.mat", {"DirPDPInfo": RAYS})
    save_v73(tmp_path / "v73.mat", {"DirPDPInfo": RAYS})
    expected = [1e-5 * np.outer([1, 1j], [1, 1, 1]), -1e-6 * np.outer([1, 1], [1, -1, 1])]
    for path in tmp_path.iterdir():
        np.testing.assert_allclose(load_channels(path, num_rx=2, num_tx=3), expected)
    assert "all NaN: 2." in caplog.text


def test_nyusim_samples(shared_data, caplog):
    assert load_channels(shared_data / "formats/DirPDPInfo.txt").shape == (3, 16, 16)
    stored = load_channels(shared_data / "formats/CIR_MIMO_1.mat")
    assert stored.shape == (1, 16, 16)
    assert np.abs(stored).max() < 1e-3
    channels = open_channels(shared_data / "formats/CIR_MIMO_1.mat")
    assert np.linalg.norm(channels[0]) == pytest.approx(16)
    assert "normalised" in caplog.text


def test_absurd_sizes_are_refused_unread(tmp_path):
    header = io.BytesIO()
    shape = (10**9, 16, 16)
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<c16", "fortran_order": False, "shape": shape}
    )
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("H.npy", header.getvalue())
    with h5py.File(tmp_path / "v73.mat", "w") as file:
        file.create_dataset("H", shape, "f8", chunks=(1, 16, 16))
    savemat(tmp_path / "v5.mat", {"outer": {"H": stack(7, 9)}})
    data = (tmp_path / "v5.mat").read_bytes()
    huge = data.replace(struct.pack("<ii", 7, 9), struct.pack("<ii", 10**9, 10**9))
    (tmp_path / "v5.mat").write_bytes(huge)
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="the limit is"):
            load_channels(path)


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{}], object))
    (tmp_path / "pickle.npy").write_bytes(pickle.dumps(stack(2, 2)))
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="never loaded"):
            load_channels(path)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=200)
@given(st.sampled_from(["npy", "npz", "mat", "txt"]), st.data())
def test_damage_gives_channels_or_an_input_error(tmp_path, kind, data):
    path, channels = tmp_path / f"a.{kind}", stack(3, 2, 2)
    writers = {"npy": np.save, "npz": np.savez, "txt": lambda p, h: np.savetxt(p, h[0])}
    writers.get(kind, lambda p, h: savemat(p, {"s": {"H": h}}))(path, channels)
    content = bytearray(path.read_bytes())
    at = data.draw(st.integers(0, len(content) - 1))
    content[at] = data.draw(st.integers(0, 255))
    path.write_bytes(content[: at + 1] if data.draw(st.booleans()) else content)
    try:
        assert np.isfinite(load_channels(path)).all()
    except InputError as error:
        assert path.name in str(error)


@pytest.mark.parametrize("ending", [".mat", ".npz"])
def test_saved_channels_load_without_options(tmp_path, ending):
    path = tmp_path / f"set{ending}"
    words = ["channels", "few-path", "--num-rx", 3, "--num-tx", 5, "--count", 3, "--out", path]
    assert command("hil-sim", *words).returncode == 0
    model = open_channels("few-path", 3, 5)
    np.testing.assert_array_equal(load_channels(path), [model[k] for k in range(3)])
    assert "--force" in command("hil-sim", *words).stderr
