"""Captures as lists of files and as arrays, and the waveform that was sent."""

import tracemalloc

import numpy as np
import pytest
import soundfile
from scipy.io import savemat

from hil_receiver import InputError
from hil_receiver.recording.sample_files import open_samples
from hil_receiver.recording.waveform_samples import read_waveform
from tests.readers.writers import save_v7, save_v73

CAPTURES = np.random.default_rng(0).integers(-99, 99, (12, 3, 200, 2)) @ [1, 1j]


def read(capture, datatype=None, chains=None, **options):
    streams = open_samples(capture, datatype, **options).streams(chains)
    return [np.hstack(list(chunks)) for chunks in streams]


@pytest.mark.parametrize("count", [2, 3, 12])
@pytest.mark.parametrize("chains", [1, 3])
def test_captures_stay_apart(tmp_path, count, chains):
    values = CAPTURES[:count, :chains]
    np.savez(tmp_path / "a.npz", samples=values, sample_rate=5e6, preamble=values[0])
    np.savez_compressed(tmp_path / "b.npz", samples=values, sample_rate=5e6)
    save_v7(tmp_path / "c.mat", {"samples": values, "sample_rate": 5e6})
    save_v73(tmp_path / "d.mat", {"samples": values.T, "sample_rate": 5e6})
    for capture in (values, *tmp_path.iterdir()):
        for expected in (None, chains):
            np.testing.assert_equal(read(capture, chains=expected, apart=True), list(values))
        samples = open_samples(capture)
        assert samples.chains == chains
        assert samples.sample_rate_hz == (None if capture is values else 5e6)


def test_arrays_in_memory():
    np.testing.assert_equal(read(CAPTURES[:, 0]), [CAPTURES[:, 0]])
    np.testing.assert_equal(read(list(CAPTURES[0])), [CAPTURES[0]])
    np.testing.assert_equal(read(CAPTURES[0, 0]), [CAPTURES[0, :1]])
    assert len(read(np.tile(CAPTURES, (20, 1, 1)))) == 240  # more captures than samples
    for bad in ([], None, [[1, 2], [3]], np.zeros((2, 2, 2, 9), complex), ["a.bin", [1, 2]]):
        with pytest.raises(InputError, match="capture"):
            read(bad)


def test_a_file_for_each_chain(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr("hil_receiver.recording.raw_samples.CHUNK_BYTES", 100)
    paths = [tmp_path / "0.ci16", tmp_path / "1.cf32", tmp_path / "2.npy"]
    CAPTURES[0, 0].view(float).astype("<i2").tofile(paths[0])
    CAPTURES[0, 1, :190].astype("<c8").tofile(paths[1])
    np.save(paths[2], CAPTURES[0, 2])
    np.testing.assert_equal(read(paths, chains=3), [CAPTURES[0, :, :190]])
    assert "1.cf32 ends after 190 samples" in caplog.text
    with pytest.raises(InputError, match="3 receive chains, and 2 are expected"):
        read(paths, chains=2)
    with pytest.raises(InputError, match="twice"):
        read([paths[0], paths[0]])


@pytest.mark.parametrize(
    "save",
    [
        np.savez,
        np.savez_compressed,
        lambda path, **arrays: savemat(path, arrays, appendmat=False),
        lambda path, **arrays: save_v7(path, arrays),
    ],
)
def test_memory_does_not_grow_with_an_archive(tmp_path, save):
    values = np.tile(CAPTURES[0, :2].astype(np.complex64), 5000)  # 16 MB
    save(tmp_path / "a.npz", samples=values, fs=2e6)
    tracemalloc.start()
    samples, done = open_samples(tmp_path / "a.npz"), 0
    for chunks in samples.streams(2):
        for chunk in chunks:
            assert np.array_equal(chunk, values[:, done : (done := done + chunk.shape[1])])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (done, samples.sample_rate_hz) == (10**6, 2e6)
    assert peak < 2**22


def test_a_waveform_in_every_form(tmp_path):
    sent = CAPTURES[0, :2] / 128
    np.save(tmp_path / "rows.npy", sent)
    np.save(tmp_path / "parts.npy", np.stack([sent.real, sent.imag], axis=-1))
    save_v7(tmp_path / "columns.mat", {"txWaveform": sent.T, "rx": CAPTURES[1], "fs": 2e6})
    np.savetxt(tmp_path / "text.csv", sent.T, delimiter=",")
    sent.T.astype("<c8").tofile(tmp_path / "raw.cf32")
    soundfile.write(tmp_path / "a.wav", sent.T.copy().view(float), 2_000_000, "FLOAT")
    for source in (sent, *tmp_path.iterdir()):
        np.testing.assert_equal(read_waveform(source, 2).values, sent)
    assert read_waveform(tmp_path / "columns.mat").sample_rate_hz == 2e6
    np.testing.assert_equal(read_waveform(sent.real).values, sent.real)
    for k in (0, 1):
        sent[k].astype("<c8").tofile(tmp_path / f"{k}.cf32")
    np.testing.assert_equal(read_waveform([tmp_path / "0.cf32", tmp_path / "1.cf32"]).values, sent)
    for bad, words in [(sent * np.nan, "NaN"), (0 * sent, "zeros"), (CAPTURES, "num_tx")]:
        with pytest.raises(InputError, match=words):
            read_waveform(bad)
