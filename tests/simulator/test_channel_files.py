import io
import json
import pickle
import struct
import zipfile
import zlib

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat
from scipy.sparse import csc_array

from hil_receiver import InputError
from simulator import load_channels, open_channels
from simulator.cli import main
from tests.readers.writers import damaged, save_v7, save_v73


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
        ("1, 1 1j\n3,4\n", "'1 1j'"),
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


def save_h5(path, values):
    with h5py.File(path, "w") as file:
        file["run/H"] = values


WRITERS = {
    "a.npy": np.save,
    "a.npz": np.savez_compressed,
    "v4.mat": lambda path, h: savemat(path, {"H": h[0]}, format="4"),
    "v6.mat": lambda path, h: savemat(path, {"s": {"H": h}, "sparse": csc_array(h[0]), "t": "x"}),
    "v7.mat": lambda path, h: save_v7(path, {"H": list(h)}),
    "v73.mat": lambda path, h: save_v73(path, {"s": {"H": list(h)}}),
    "a.h5": save_h5,
    "a.txt": lambda path, h: np.savetxt(path, h[0]),
    "long.csv": lambda path, h: path.write_text(long_table(h, "frame,rx,tx,re,im")),
    "octave.mat": lambda path, h: path.write_text(octave_text("H", h)),
    "a.json": lambda path, h: path.write_text(
        json.dumps({"re": h.real.tolist(), "im": h.imag.tolist()})
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", WRITERS)
def test_damage_gives_channels_or_an_input_error(tmp_path, name):
    path, rng = tmp_path / name, np.random.default_rng(0)
    WRITERS[name](path, stack(3, 2, 2))
    whole = path.read_bytes()
    for _ in range(80):
        path.write_bytes(damaged(whole, rng))
        try:
            assert np.isfinite(open_channels(path)[0]).all()
        except InputError as error:
            assert path.name in str(error)


@pytest.mark.parametrize("ending", [".mat", ".npz", ".npy"])
@pytest.mark.parametrize("num_taps", [1, 3])
def test_saved_channels_load_without_options(tmp_path, ending, num_taps, capsys):
    path = tmp_path / f"set{ending}"
    words = f"channels few-path --num-rx 3 --num-tx 5 --count 2 --taps {num_taps} --out".split()
    assert main([*words, str(path)]) == 0
    model = open_channels("few-path", 3, 5, num_taps=num_taps)
    np.testing.assert_array_equal(load_channels(path), [model[0], model[1]])
    assert main([*words, str(path)]) == 2
    assert "--force" in capsys.readouterr().err


def test_the_command_prints_the_figures_of_known_channels(tmp_path, capsys):
    """Two equal taps, four apart, each on its own antennas: singular values √8 and √8."""
    channel = np.zeros((1, 5, 4, 4), complex)
    channel[0, 0, 0, 0] = channel[0, 4, 1, 1] = 1j
    np.save(tmp_path / "a.npy", channel)
    assert main(["channels", str(tmp_path / "a.npy")]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert "1 channel of 4×4 with 5 taps" in lines[0]
    assert "read as count,tap,rx,tx" in lines[1]
    assert [line.split()[-1] for line in lines[3:]] == ["5.7", "2.0", "2.0"]


M = np.array([[1 + 2j, 3 - 1j, 0.5 + 0.5j], [-1 + 1j, 2j, 1 - 2j]])
ROWS = ["(1+2j),(3-1j),(0.5+0.5j)", "(-1+1j),2j,(1-2j)"]
PAIRS = "1,2,3,-1,0.5,0.5\n-1,1,0,2,1,-2\n"


def long_table(channels, header, first=0):
    rows = [(*np.add(at, first), h.real, h.imag) for at, h in np.ndenumerate(channels)]
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)])


def octave_text(name, values):
    numbers = "".join(f" ({h.real},{h.imag})\n" for h in values.ravel("F"))
    shape = " ".join(map(str, values.shape))
    return (
        f"# name: {name}\n# type: complex matrix\n# ndims: {values.ndim}\n {shape}\n{numbers}\n\n"
    )


@pytest.mark.parametrize(
    "content",
    [
        "re1,im1,re2,im2,re3,im3\n" + PAIRS,
        "Real,Imag,Real,Imag,Real,Imag\n" + PAIRS,
        "# tx0_I tx0_Q tx1_I tx1_Q tx2_I tx2_Q\n" + PAIRS.replace(",", " "),
        "Re(h1);Re(h2);Re(h3);Im(h1);Im(h2);Im(h3)\n1;3;0,5;2;-1;0,5\n-1;0;1;1;2;-2\n",
        ",im_a,re_a,im_b,re_b,im_c,re_c\n0,2,1,-1,3,.5,.5\n1,1,-1,2,0,-2,1\n",
        "h11_re,h11_im,h12_re,h12_im,h13_re,h13_im,h21_re,h21_im,h22_re,h22_im,h23_re,h23_im\n"
        + PAIRS.replace("\n", ",", 1),
        "time,tx0_rx0,tx0_rx1,tx1_rx0,tx1_rx1,tx2_rx0,tx2_rx1\n0.1,1+2j,-1+1j,3-1j,2j,.5+.5j,1-2j",
        long_table(M, "rx,tx,real,imag"),
        long_table(M, "Row,Column,I,Q", 1),
        long_table(M.T, "Tx antenna,Rx antenna,H_re,H_im", 1).replace(",", "\t"),
        long_table(M[None], "frame_idx,rx_idx,tx_idx,re,im"),
        long_table(M, ""),
        long_table(M, "rx,tx,re,im").replace("\n", ",7\n").replace("im,7", "im,power") + ",9",
        "re01,im01,re02,im02,re03,im03\n" + PAIRS,
        ",tx,rx,h\n" + "".join(f"{3 * r + t},{t},{r},{M[r, t]}\n" for r, t in np.ndindex(2, 3)),
        f",tx0,tx1,tx2\n0,{ROWS[0]}\n1,{ROWS[1]}\n",
        f"a,b,c,Remarks\n{ROWS[0]},checked twice by Ann\n{ROWS[1]},\n",
        f"a,b,c,Remarks\n{ROWS[0]},\n{ROWS[1]},\n",
        "tx2,tx1,tx0,\n.5+.5j,3-1j,1+2j,0\n1-2j,2j,-1+1j,1\n",
        f",a,b,c,Note\nrx2,{ROWS[1]},ok\nrx1,{ROWS[0]},ok\n",
        f"Unnamed: 0,a,b,c\n0,{ROWS[0]}\n1,{ROWS[1]}\n",
        f"rx,0,1,2\n1,{ROWS[0]}\n2,{ROWS[1]}\n",
        f'"V1","V2","V3"\n"1",{ROWS[0]}\n"2",{ROWS[1]}\n',
        f"0,{ROWS[0]}\n1,{ROWS[1]}\n",
        f"0,1,2\n{ROWS[0]}\n{ROWS[1]}\n",
        f",tx0,tx1,tx2\nrx0,{ROWS[0]}\nrx1,{ROWS[1]}\n",
        f"Site A\nRow,Tx 1,Tx 2,Tx 3\nRx antenna one,{ROWS[0]}\nRx antenna two,{ROWS[1]}\n",
        f"     0   1   2\nrx0,{ROWS[0]}\nrx1,{ROWS[1]}\n".replace(",", "  "),
        f"   0   1   2\n0,{ROWS[0]}\n1,{ROWS[1]}\n".replace(",", "  "),
        ",rx0,rx1\ntx0,1+2j,-1+1j\ntx1,3-1j,2j\ntx2,.5+.5j,1-2j\n",
        f"{ROWS[0]}\n\n{ROWS[1]}\n\n",
        f"G = [1 2; 3 4];\nH = [{ROWS[0]};\n{ROWS[1]}];\n",
        "# Created by Octave\n# name: note\n# type: string\n# elements: 1\n# length: 2\nhi\n\n\n"
        + octave_text("Hest", 2 * M)
        + octave_text("H", M),
        json.dumps({"H": {"real": M.real.tolist(), "imag": M.imag.tolist()}, "fc": 1e9}),
        json.dumps(np.stack([M.real, M.imag], axis=-1).tolist()),
    ],
)
def test_headers_and_labels_say_how_to_read_a_table(tmp_path, content):
    (tmp_path / "h.csv").write_text(content)
    np.testing.assert_array_equal(load_channels(tmp_path / "h.csv"), [M])


@pytest.mark.parametrize(
    "content",
    [
        f"{ROWS[0]}\n{ROWS[1]}\n\n{ROWS[1]}\n{ROWS[0]}\n",
        f"# first\n{ROWS[0]}\n{ROWS[1]}\n# second\n{ROWS[1]}\n{ROWS[0]}\n",
        f"Channel 1\n{ROWS[0]}\n{ROWS[1]}\nChannel 2\n{ROWS[1]}\n{ROWS[0]}\n",
        f"H(:,:,1) =\n\n{ROWS[0]}\n{ROWS[1]}\n\nH(:,:,2) =\n\n{ROWS[1]}\n{ROWS[0]}\n",
        f"frame,a,b,c\n7,{ROWS[0]}\n7,{ROWS[1]}\n8,{ROWS[1]}\n8,{ROWS[0]}\n",
        f",a,b,c\n0,{ROWS[0]}\n1,{ROWS[1]}\n,a,b,c\n0,{ROWS[1]}\n1,{ROWS[0]}\n",
        f",0,1,2\n0,{ROWS[0]}\n1,{ROWS[1]}\n,0,1,2\n0,{ROWS[1]}\n1,{ROWS[0]}\n",
        str(np.array([M, M[::-1]])),
        long_table(np.array([M, M[::-1]]), "channel,rx,tx,re,im", 1),
        long_table(np.array([M, M[::-1]]), "user,rx,tx,re,im"),
        long_table(np.array([M, M[::-1]]), "sample,rx,tx,re,im"),
        long_table(np.array([M, M[::-1]]), ""),
        octave_text("H", np.stack([M, M[::-1]], axis=-1)),
    ],
)
def test_several_matrices_in_one_text(tmp_path, content):
    (tmp_path / "h.txt").write_text(content)
    size = {"num_tx": 3} if "ndims" in content else {}
    np.testing.assert_array_equal(load_channels(tmp_path / "h.txt", **size), [M, M[::-1]])


def test_a_header_of_numbers_above_real_values(tmp_path, caplog):
    (tmp_path / "h.csv").write_text("0,1,2\n1.5,3.5,0.5\n-1.5,0.25,1.5\n")
    assert load_channels(tmp_path / "h.csv").shape == (1, 2, 3)
    assert "number the columns" in caplog.text
    assert "no imaginary part" in caplog.text


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        ("0,1,2\n3,4,5\n", {}, "could number the columns"),
        (PAIRS, {"num_tx": 3}, "rx,tx,part"),
        (long_table(M, "rx,tx,re,im").rpartition("\n")[0], {}, "0 rows for rx 1, tx 2"),
        (long_table(M, "rx,tx,re,im") + "\n0,0,1,1", {}, "2 rows for rx 0, tx 0"),
        (long_table(M, "rx,tx,magnitude,phase_deg"), {}, "magnitudes and phases"),
        ("re1,im1,re2\n1,2,3\n4,5,6\n", {}, "'re2' lacks"),
    ],
)
def test_a_doubtful_table_is_a_question(tmp_path, content, options, words):
    (tmp_path / "h.csv").write_text(content)
    with pytest.raises(InputError, match=words):
        load_channels(tmp_path / "h.csv", **options)


@pytest.mark.parametrize(
    ("parts", "axes"),
    [(np.hstack, "rx,part,tx"), (np.vstack, "part,rx,tx"), (lambda _: M.view(float), "rx,tx,part")],
)
def test_named_axes_unfold_a_bare_table(tmp_path, parts, axes):
    np.savetxt(tmp_path / "h.txt", parts([M.real, M.imag]))
    np.testing.assert_array_equal(load_channels(tmp_path / "h.txt", axes=axes), [M])


@pytest.mark.parametrize(
    "names", [("H_real", "H_imag"), ("Hr", "Hi"), ("reH", "imH"), ("I", "Q"), ("h_RE", "h_IM")]
)
@pytest.mark.parametrize("save", [save_v7, save_v73, lambda path, parts: np.savez(path, **parts)])
def test_parts_in_two_variables(tmp_path, save, names):
    save(tmp_path / "a.npz", {names[1]: M.imag, "angles": np.eye(2), names[0]: M.real})
    np.testing.assert_array_equal(load_channels(tmp_path / "a.npz"), [M])


def test_parts_on_an_axis(tmp_path, caplog):
    path, channels = tmp_path / "a.npy", stack(5, 3, 4)
    for stored in (channels[:1], channels):
        np.save(path, np.stack([stored.real, stored.imag], axis=-1).squeeze())
        np.testing.assert_array_equal(load_channels(path), stored)
    assert caplog.text.count("in real and imaginary parts") == 2
    np.save(path, np.stack([channels.real, channels.imag], axis=1))
    with pytest.raises(InputError, match="--channel-axes count,part,rx,tx"):
        load_channels(path)
    np.testing.assert_array_equal(load_channels(path, axes="count,part,rx,tx"), channels)
    np.save(path, channels.real[..., :2])
    assert load_channels(path, num_rx=3, num_tx=2).shape == (5, 3, 2)
    np.save(path, channels.real[:4, :2, :2])
    assert load_channels(path, num_rx=2, num_tx=2).shape == (4, 2, 2)


def test_hdf5_that_matlab_did_not_write(tmp_path):
    path, channels = tmp_path / "a.h5", stack(5, 2, 3)
    for stored in (channels, channels.view([("re", "f8"), ("im", "f8")])):
        save_h5(path, stored)
        np.testing.assert_array_equal(load_channels(path, variable="/run/H"), channels)
    with h5py.File(path, "w") as file:
        file["csi"] = channels.T
        for dimension, label in zip(file["csi"].dims, ["tx_ant", "rx_ant", "time"], strict=True):
            dimension.label = label
    np.testing.assert_array_equal(load_channels(path), channels)
    with h5py.File(path, "w") as file:  # as Octave's save -hdf5
        file["H/value"], file["H/type"] = M.T, "complex matrix"
        file["H"].attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
    np.testing.assert_array_equal(load_channels(path), [M])


@pytest.mark.parametrize("compress", [False, True])
def test_a_workspace_with_objects_in_it(tmp_path, compress):
    def element(kind, body):
        return struct.pack("<II", kind, len(body)) + body + bytes(-len(body) % 8)

    savemat(tmp_path / "a.mat", {"H": M, "note": "text"}, do_compression=compress)
    whole = (tmp_path / "a.mat").read_bytes()
    names = b"".join(element(1, name) for name in (b"when", b"MCOS", b"datetime"))
    opaque = element(14, element(6, struct.pack("<II", 17, 0)) + names + element(14, b""))
    if compress:
        opaque = struct.pack("<II", 15, len(packed := zlib.compress(opaque))) + packed
    (tmp_path / "a.mat").write_bytes(whole[:128] + opaque + whole[128:] + opaque)
    np.testing.assert_array_equal(load_channels(tmp_path / "a.mat"), [M])


@pytest.mark.parametrize(
    "start",
    [b"\xd0\xcf\x11\xe0\xa1\xb1", b"Octave-1-L\0", b"PAR1", b"\x1f\x8b\x08", b"\x80\x04", b"\1\2"],
)
def test_an_unsupported_format_is_not_called_damaged(tmp_path, start):
    (tmp_path / "a.dat").write_bytes(start + bytes(range(256)))
    with pytest.raises(InputError, match="unsupported") as refusal:
        load_channels(tmp_path / "a.dat")
    assert "damaged" not in str(refusal.value).replace(str(tmp_path), "")


def test_flattened_channels_follow_their_writers_habit(tmp_path, caplog):
    channels, size = stack(3, 2, 4), {"num_rx": 2, "num_tx": 4}
    by_column = channels.transpose(0, 2, 1).reshape(3, 8)
    np.savetxt(tmp_path / "column.txt", by_column.ravel())
    np.savetxt(tmp_path / "parts.txt", by_column.reshape(-1, 1).view(float))
    save_v7(tmp_path / "row.mat", {"h": by_column.reshape(1, -1)})
    np.save(tmp_path / "ravel.npy", channels.ravel())
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(load_channels(path, **size), channels)
    assert caplog.text.count("column by column") == 3
    np.savetxt(tmp_path / "rows.txt", by_column)
    with pytest.raises(InputError, match="count,rx,tx or count,tx,rx"):
        load_channels(tmp_path / "rows.txt", **size)
    found = load_channels(tmp_path / "rows.txt", axes="count,tx,rx", **size)
    np.testing.assert_array_equal(found, channels)
    np.savetxt(tmp_path / "column.txt", channels.ravel())
    found = load_channels(tmp_path / "column.txt", axes="count,rx,tx", **size)
    np.testing.assert_array_equal(found, channels)


@pytest.mark.parametrize(
    ("stored", "options", "read"),
    [
        ((20, 1, 8, 1), {}, (20, 1, 8)),
        ((20, 4, 1, 1), {}, (20, 4, 1)),
        ((1, 4, 8, 1), {}, (1, 4, 8)),
        ((20, 1, 4, 8), {}, (20, 4, 8)),
        ((1, 200, 4, 4), {}, (200, 4, 4)),
        ((3, 4, 2, 8), {}, (3, 4, 2, 8)),
        ((20, 4, 8, 1), {"num_taps": 4}, (20, 4, 8, 1)),
        ((5, 1, 4, 1, 8, 1, 1), {}, (5, 4, 8)),
        ((1, 1, 4, 1, 8, 1, 1), {}, (1, 4, 8)),
        ((1, 1, 6, 4, 4), {}, (6, 4, 4)),
        ((20, 1, 8, 64), {}, "count,rx,tx,subcarrier  for 20 channels of 1×8 on 64"),
        ((1, 1, 4, 1, 8, 11, 1), {}, "tx,count,subcarrier  for 11 channels of 4×8"),
        ((2, 3, 4, 5, 6), {}, "--channel-axes"),
        ((4, 2, 3), {"num_taps": 4}, "tap,rx,tx  for 1 channel of 2×3 with 4 taps"),
    ],
)
def test_axes_of_length_one_are_evidence(tmp_path, stored, options, read):
    np.save(tmp_path / "a.npy", stack(*stored))
    if isinstance(read, str):
        with pytest.raises(InputError, match=read):
            load_channels(tmp_path / "a.npy", **options)
    else:
        found = load_channels(tmp_path / "a.npy", **options)
        np.testing.assert_array_equal(found, stack(*stored).reshape(read))


@given(st.permutations(["count", "tap", "rx", "tx", "part"]))
def test_named_axes_in_any_order(order):
    channels = stack(3, 4, 2, 5)
    named = np.stack([channels.real, channels.imag], axis=-1)
    stored = named.transpose([["count", "tap", "rx", "tx", "part"].index(name) for name in order])
    np.testing.assert_array_equal(open_channels(stored, axes=order).stored, channels)


TAPS = stack(6, 4, 3, 5) * np.array([0.3, 1, 0.4, 0.1])[:, None, None]


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (2, 3, 1, 0)])
def test_uneven_power_shows_the_taps_of_a_mat_file(tmp_path, order):
    square = TAPS[..., :3]
    save_v7(tmp_path / "a.mat", {"H": square.transpose(order)})
    np.testing.assert_array_equal(load_channels(tmp_path / "a.mat"), square)


def test_taps_are_padded_or_cut_to_the_strongest(caplog):
    np.testing.assert_array_equal(open_channels(TAPS, num_taps=6).stored[:, :4], TAPS)
    flat = open_channels(TAPS[:, 0], num_taps=3)[0]
    assert np.linalg.norm(flat[0]) ** 2 == pytest.approx(15) and not flat[1:].any()
    np.testing.assert_array_equal(open_channels(TAPS, num_taps=3).stored, TAPS[:, :3])
    assert "only" not in caplog.text
    np.testing.assert_array_equal(open_channels(TAPS, num_taps=1).stored, TAPS[:, 1])
    powers = np.sum(np.abs(TAPS) ** 2, axis=(2, 3))
    assert f"only {int(100 * np.mean(powers[:, 1] / powers.sum(axis=1)))}%" in caplog.text


def test_subcarriers_become_taps_or_one_is_chosen(tmp_path):
    path, axes = tmp_path / "a.npy", "count,rx,tx,subcarrier"
    response = np.fft.fft(TAPS, 64, axis=1)
    np.save(path, np.moveaxis(response, 1, -1))
    np.testing.assert_allclose(load_channels(path, axes=axes), TAPS, atol=1e-12)
    np.testing.assert_array_equal(load_channels(path, subcarrier=9), response[:, 9])
    with pytest.raises(InputError, match="no subcarrier 64"):
        load_channels(path, axes=axes, subcarrier=64)


@pytest.mark.parametrize("order", [np.fft.fftshift, np.asarray])
def test_a_delayed_path_gives_a_sinc_in_either_order_of_subcarriers(order):
    response = 1j * np.exp(-2j * np.pi * order(np.fft.fftfreq(128)) * 40.4)
    taps = open_channels(response, axes="subcarrier", num_taps=4).stored.ravel()
    np.testing.assert_allclose(taps, 1j * np.sinc(np.arange(39, 43) - 40.4), atol=0.01)


def test_channels_of_zeros_are_left_out(caplog):
    channels = stack(4, 2, 3) * np.array([1, 0, 1, 0])[:, None, None]
    np.testing.assert_array_equal(open_channels(channels).stored, channels[::2])
    assert "left out 2 of 4 channels for being all zeros (1, 3," in caplog.text
    with pytest.raises(InputError, match="all zeros"):
        open_channels(0 * channels)


def test_an_array_is_taken_as_documented():
    channels = stack(8, 8, 3)
    opened = open_channels(list(channels))
    assert (opened.count, opened.shape, opened.num_taps) == (8, (8, 3), 1)
    assert open_channels(opened, 8) is opened
    assert open_channels(channels, axis="last").shape == (8, 8)
    for wrong, words in (([[1, 2], [3]], "one shape"), (channels[0, 0], "axes="), (opened, "size")):
        with pytest.raises(InputError, match=words):
            open_channels(wrong, num_rx=5)


def test_a_ray_list_on_a_panel_with_taps(tmp_path):
    """Two rays, 25 ns apart; the second arrives from 30° above the horizon."""
    rays = [[1, 60, 200, -100, 0, 90, 0, 90, 0, 130, 0], [1, 60, 225, -100, 0, 90, 0, 90, 30, 0, 0]]
    np.savetxt(tmp_path / "DirPDPInfo.txt", rays)
    options = {"rx_array": "2x1", "num_tx": 1, "num_taps": 8, "bandwidth_hz": 120e6}
    expected = np.zeros((8, 2), complex)
    expected[2], expected[5] = [1, 1], [1, 1j]
    found = load_channels(tmp_path / "DirPDPInfo.txt", **options)
    np.testing.assert_allclose(found[0, :, :, 0] / 1e-5, expected, atol=1e-9)
