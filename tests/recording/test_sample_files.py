import json
import tarfile

import numpy as np
import pytest

from hil_receiver import InputError
from hil_receiver.recording.sample_files import open_raw, open_sigmf
from hil_receiver.recording.sigmf_files import find_sigmf

PARTS = np.random.default_rng(0).integers(-100, 100, (500, 2, 2))  # sample, channel, I/Q
EXPECTED = (PARTS[..., 0] + 1j * PARTS[..., 1]).T


def save(folder, data, captures=(), **fields):
    described = {"core:datatype": "ci16_le", "core:num_channels": 2, "core:version": "0.0.1"}
    described.update({f"core:{key}": value for key, value in fields.items()})
    (folder / "a.sigmf-meta").write_text(json.dumps({"global": described, "captures": captures}))
    (folder / fields.get("dataset", "a.sigmf-data")).write_bytes(data)
    return folder / "a.sigmf-meta"


def stretches(samples):
    return [np.hstack(chunks) for chunks in map(list, samples.streams()) if chunks]


def read(path):
    return stretches(open_sigmf(find_sigmf(path)))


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


@pytest.mark.parametrize(("name", "mode"), [("a.sigmf", "w"), ("a.sigmf.gz", "w:gz")])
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
    np.testing.assert_equal(
        stretches(open_raw(tmp_path / "capture.bin", None, 2)), [EXPECTED[:, :-1]]
    )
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
