import bz2
import contextlib
import gzip
import io
import json
import lzma
import os
import struct
import tarfile
import threading
import zipfile

import h5py
import numpy as np
import pytest
import soundfile
from scipy.io import wavfile

from hil_receiver import InputError
from hil_receiver.recording.sample_files import open_samples
from tests.readers.writers import damaged, save_v7, save_v73

PARTS = np.random.default_rng(0).integers(-100, 100, (500, 2, 2))  # sample, channel, I/Q
EXPECTED = (PARTS[..., 0] + 1j * PARTS[..., 1]).T


def save(folder, data, captures=(), **fields):
    described = {"core:datatype": "ci16_le", "core:num_channels": 2, "core:version": "0.0.1"}
    described.update({f"core:{key}": value for key, value in fields.items()})
    (folder / "a.sigmf-meta").write_text(json.dumps({"global": described, "captures": captures}))
    (folder / fields.get("dataset", "a.sigmf-data")).write_bytes(data)
    return folder / "a.sigmf-meta"


def read(path, datatype=None, chains=2, **options):
    streams = open_samples(path, datatype, **options).streams(chains)
    return [np.hstack(chunks) for chunks in map(list, streams) if chunks]


def burst(rms, count=6000):
    """Silence, then a constant-modulus signal in a little noise, as I and Q [count, 2]."""
    rng = np.random.default_rng(1)
    signal = np.exp(2j * np.pi * rng.random(count)) * (np.arange(count) > count // 3)
    return rms * (signal.view(float).reshape(-1, 2) + rng.normal(0, 0.03, (count, 2)))


@pytest.mark.parametrize("order", ["le", "be"])
@pytest.mark.parametrize("kind", ["f32", "f64", "i32", "i16", "i8", "u32", "u16", "u8"])
def test_every_complex_type(tmp_path, kind, order):
    bits = int(kind[1:])
    dtype = {"le": "<", "be": ">"}[order] + f"{kind[0]}{bits // 8}"
    stored = PARTS + (2 ** (bits - 1) if kind[0] == "u" else 0)
    path = save(tmp_path, stored.astype(dtype).tobytes(), datatype=f"c{kind}_{order}")
    np.testing.assert_allclose(read(path)[0], EXPECTED, atol=0.75)


def test_headers_trailers_and_lost_time(tmp_path):
    data = PARTS.astype("<i2").tobytes()
    captures = [
        {"core:sample_start": 0, "core:header_bytes": 3},
        {"core:sample_start": 100, "core:header_bytes": 2, "core:global_index": 100},
        {"core:sample_start": 300, "core:global_index": 900},
    ]
    padded = b"abc" + data[:800] + b"de" + data[800:] + b"tail"
    path = save(tmp_path, padded, captures, trailing_bytes=4, dataset="b.dat")
    np.testing.assert_equal(read(path), [EXPECTED[:, :300], EXPECTED[:, 300:]])


@pytest.mark.parametrize(("name", "mode"), [("a.sigmf", "w"), ("a.sigmf.gz", "w:gz"), ("a", "w")])
def test_archives(tmp_path, name, mode):
    meta = save(tmp_path, PARTS.astype("<i2").tobytes())
    with tarfile.open(tmp_path / name, mode) as tar:
        for file in (meta.with_suffix(".sigmf-data"), meta):
            tar.add(file, f"./a/{file.name}")
    np.testing.assert_equal(read(tmp_path / name), [EXPECTED])
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:700])
    with pytest.raises(InputError, match="again"):
        read(tmp_path / name)


@pytest.mark.parametrize(("dtype", "name"), [("<f4", "cf32"), ("<i2", "ci16")])
def test_raw_files_are_told_apart_and_may_be_cut(tmp_path, dtype, name, caplog):
    (tmp_path / "capture.bin").write_bytes(PARTS.astype(dtype).tobytes()[:-3])
    np.testing.assert_equal(read(tmp_path / "capture.bin"), [EXPECTED[:, :-1]])
    assert f"as {name}" in caplog.text
    assert "cut short" in caplog.text


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"num_channels": 10**12}, "1,024"),
        ({"datatype": "rf32_le"}, "real"),
        ({"datatype": "complex"}, "unknown sample type"),
        ({"trailing_bytes": 10**15}, "trailing_bytes"),
        ({"sample_rate": "fast"}, "sample_rate"),
    ],
)
def test_bad_metadata_names_the_field(tmp_path, fields, words):
    with pytest.raises(InputError, match=words):
        read(save(tmp_path, bytes(64), **fields))


@pytest.mark.parametrize(
    ("dtype", "rms", "shift"),
    [
        *(("i1", rms, 1) for rms in (3, 20, 110)),
        *(("u1", rms, 1) for rms in (3, 20, 110)),
        *(("<i2", rms, 1) for rms in (8, 200, 2000, 29000)),
        *(("<i2", 30, 16), ("<i2", 30, 256), (">i2", 500, 1), ("<u2", 500, 1), ("<i4", 1e6, 1)),
        *(("<f4", rms, 1) for rms in (1e-6, 0.5, 2000)),
        *(("<f8", rms, 1) for rms in (1e-6, 0.5, 2000)),
    ],
)
def test_the_type_of_a_raw_file_shows_in_its_content(tmp_path, dtype, rms, shift):
    kind, parts = np.dtype(dtype), burst(rms)
    if kind.kind != "f" or rms > 100:
        parts = np.rint(parts) * shift
    middle = 2 ** (8 * kind.itemsize - 1) if kind.kind == "u" else 0
    (parts + middle).astype(kind).tofile(tmp_path / "capture.iq")
    found = read(tmp_path / "capture.iq", chains=1)[0][0]
    np.testing.assert_allclose(found, parts @ [1, 1j], 1e-6, 0.75 * bool(middle))


@pytest.mark.parametrize(
    ("alias", "dtype"),
    [
        ("cs8", "i1"),
        ("sc8", "i1"),
        ("SC16", "<i2"),
        ("cs16_be", ">i2"),
        ("fc32", "<f4"),
        ("fc64", "<f8"),
        ("double", "<f8"),
    ],
)
def test_aliases_work_as_flags_and_as_endings(tmp_path, alias, dtype, caplog):
    for name in ("a.bin", f"a.{alias}"):
        PARTS.astype(dtype).tofile(tmp_path / name)
    np.testing.assert_equal(read(tmp_path / "a.bin", alias), [EXPECTED])
    np.testing.assert_equal(read(tmp_path / f"a.{alias}"), [EXPECTED])
    assert not caplog.text


def test_a_wrong_label_gives_way_to_the_flag_or_the_content(tmp_path, caplog):
    path = save(tmp_path, PARTS.astype("i1").tobytes(), datatype="ci16_le")
    np.testing.assert_equal(read(path, "cs8"), [EXPECTED])
    path = save(tmp_path, PARTS.astype("<i2").tobytes(), datatype="cf32_le")
    np.testing.assert_equal(read(path), [EXPECTED])
    assert "labelled cf32" in caplog.text
    path.unlink()
    np.testing.assert_equal(read(path.with_suffix(".sigmf-data"), "sc16"), [EXPECTED])


@pytest.mark.parametrize(
    ("top", "colon"), [("global", "_"), ("xGlobal", "_"), ("global", "_0x3A_")]
)
def test_metadata_as_matlab_writes_them(tmp_path, top, colon):
    path = save(tmp_path, b"head" + PARTS.astype(">i2").tobytes())
    described = {"core:datatype": "ci16_be", "core:num_channels": 2.0, "core:sample_rate": 2e6}
    meta = {top: described, "captures": {"core:sample_start": 0, "core:header_bytes": 4}}
    path.write_text(json.dumps(meta).replace("core:", f"core{colon}"))
    np.testing.assert_equal(read(path), [EXPECTED])
    assert open_samples(path).sample_rate_hz == 2e6


@pytest.mark.parametrize("container", ["WAV", "WAVEX", "RF64", "W64"])
@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "FLOAT", "DOUBLE"])
def test_wav_in_every_form(tmp_path, container, subtype):
    path = tmp_path / "baseband.dat"
    soundfile.write(path, PARTS.reshape(-1, 4) / 128, 2_500_000, subtype, format=container)
    found = read(path)[0]
    np.testing.assert_allclose(found * (EXPECTED[0, 0] / found[0, 0]), EXPECTED, atol=1e-3)
    assert open_samples(path).sample_rate_hz == 2.5e6


def test_wav_with_extra_chunks_or_never_finished(tmp_path):
    path = tmp_path / "a.wav"
    wavfile.write(path, 10**6, PARTS[:, 0].astype("<i2"))
    whole = path.read_bytes()
    start, data = whole[:36] + b"auxi" + struct.pack("<I", 6) + b"SDR#..", whole[44:]
    for length in (len(data), 0, 2**32 - 1, 4 * len(data)):
        path.write_bytes(start + b"data" + struct.pack("<I", length) + data)
        found = read(path)[0]
        np.testing.assert_allclose(found / found[0, 0], EXPECTED[:1] / EXPECTED[0, 0], 1e-6)
    wavfile.write(path, 48000, PARTS[:, 0, 0].astype("<i2"))
    with pytest.raises(InputError, match="demodulated"):
        read(path)


def save_bb(path, x):
    with h5py.File(path, "w") as file:
        file["BasebandData/IQData"] = np.stack([x[0].real, x[0].imag], axis=1).astype("f4")
        file["BasebandData"].attrs["SampleRate"] = 2e6


def save_npy(path, values):
    with path.open("wb") as file:
        np.save(file, values)


ARRAYS = {
    "row": (lambda p, x: save_v7(p, {"tx": x[1], "rxWaveform": x[0], "Fs": 2e6}), 1),
    "columns": (lambda p, x: save_v73(p, {"data": x.T, "t": np.arange(500.0), "fs": 2e6}), 2),
    "apart": (lambda p, x: save_v7(p, {"I": x.real, "Q": x.imag, "H": x[:, :2], "fs": 2e6}), 2),
    "bb": (save_bb, 1),
    "rows": (save_npy, 2),
    "pairs": (lambda p, x: save_npy(p, PARTS.astype("i2")), 2),
    "side by side": (lambda p, x: save_npy(p, PARTS.reshape(-1, 4)), 2),
    "interleaved": (lambda p, x: save_npy(p, PARTS[:, 0].ravel()), 1),
    "buffers": (lambda p, x: save_v7(p, {"x": x[0].reshape(10, 50).T, "fs": 2e6}), 1),
    "text": (lambda p, x: np.savetxt(p, PARTS[:, 0], "%d", ",", header="I,Q", comments=""), 1),
}


@pytest.mark.parametrize("kind", ARRAYS)
def test_samples_saved_as_arrays(tmp_path, kind, monkeypatch):
    monkeypatch.setattr("hil_receiver.recording.array_samples.CHUNK_BYTES", 1000)
    (write, chains), path = ARRAYS[kind], tmp_path / "capture.bin"
    write(path, EXPECTED)
    np.testing.assert_equal(read(path, chains=chains), [EXPECTED[:chains]])
    stated = kind in ("row", "columns", "apart", "bb", "buffers")
    assert open_samples(path).sample_rate_hz == (2e6 if stated else None)


def test_two_long_arrays_are_a_question(tmp_path):
    save_v7(tmp_path / "a.mat", {"first": EXPECTED[0], "second": EXPECTED[1]})
    with pytest.raises(InputError, match="--variable"):
        read(tmp_path / "a.mat")
    np.testing.assert_equal(read(tmp_path / "a.mat", variable="second"), [EXPECTED[1:]])


def contents(folder):
    """Return the same samples in each container, as bytes."""
    raw = PARTS.astype("<f4").tobytes()
    meta = save(folder, raw, datatype="cf32_le")
    files = meta, meta.with_suffix(".sigmf-data")
    with tarfile.open(folder / "tar", "w") as tar, zipfile.ZipFile(folder / "zip", "w") as archive:
        for file in files:
            tar.add(file, file.name)
            archive.write(file, file.name)
    wavfile.write(folder / "wav", 10**6, PARTS.reshape(-1, 4).astype("f4"))
    save_npy(folder / "npy", EXPECTED)
    save_v7(folder / "mat", {"rx": EXPECTED})
    found = {name: (folder / name).read_bytes() for name in ("tar", "zip", "wav", "npy", "mat")}
    packed = {"gz": gzip.compress(raw), "xz": lzma.compress(found["tar"]), "bz2": bz2.compress(raw)}
    return {"raw": raw, **found, **packed}


def test_containers_are_known_by_content_in_a_file_or_a_pipe(tmp_path, monkeypatch):
    for kind, content in contents(tmp_path).items():
        (tmp_path / "capture").write_bytes(content)
        np.testing.assert_equal(read(tmp_path / "capture"), [EXPECTED], kind)
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(content))))
        np.testing.assert_equal(read("-"), [EXPECTED], kind)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes")
def test_a_pipe_is_decoded_while_it_is_still_being_written(tmp_path):
    os.mkfifo(tmp_path / "fifo")
    data, heard = np.tile(PARTS, (3, 1, 1)).astype("<i2").tobytes(), threading.Event()

    def write():
        with (tmp_path / "fifo").open("wb", buffering=0) as pipe:
            pipe.write(data[:5001])
            assert heard.wait(30)
            pipe.write(data[5001:])

    threading.Thread(target=write, daemon=True).start()
    chunks = next(open_samples(tmp_path / "fifo", "sc16").streams(2))
    first = next(chunks)
    heard.set()
    np.testing.assert_equal(np.hstack([first, *chunks]), np.tile(EXPECTED, 3))


def test_damage_gives_finite_samples_or_an_input_error(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "capture"
    whole = contents(tmp_path)
    meta = tmp_path / "a.sigmf-meta"
    for target, content in [*((path, c) for c in whole.values()), (meta, meta.read_bytes())]:
        for _ in range(40):
            target.write_bytes(damaged(content, rng))
            with contextlib.suppress(InputError):
                assert all(np.isfinite(samples).all() for samples in read(target))
