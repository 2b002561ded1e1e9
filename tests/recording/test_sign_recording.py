import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import sigmf

from hil_receiver import Frame, InputError, Settings, Training
from hil_receiver.frames import LinkStatus
from hil_receiver.pipeline.info import RunInfo
from hil_receiver.recording.sigmf_files import find_sigmf
from hil_receiver.recording.sign_recording import Recorder, recorded_frames, recorded_run

TRAINING = Training.zadoff_chu(4, 14, root=3)


@pytest.fixture
def recording(tmp_path, hil_twin):
    frames = hil_twin(6, TRAINING, num_rx=3, profile="twin_impaired", snr_db=5)
    frames[1] = Frame(1, None, LinkStatus(locked=False, warnings=("no preamble",)))
    frames[2] = replace(frames[2], correction=np.full((3, 4), 0.1 + 2j))
    recorder = Recorder(tmp_path, RunInfo("twin", 3, TRAINING, Settings(), {}))
    for frame in frames:
        recorder.append(frame)
    recorder.close()
    return tmp_path / "capture.sigmf-meta", frames


def read(path):
    files = find_sigmf(path)
    return list(recorded_frames(files, recorded_run(files)))


def contents(frames):
    return [
        (f.index, f.link, f.truth, f.correction, f.observation and f.observation.phasors())
        for f in frames
    ]


def test_the_sigmf_package_reads_the_same_signs(recording):
    path, frames = recording
    theirs = sigmf.fromfile(path, autoscale=False)
    theirs.validate()
    signs = np.hstack([f.observation.signs for f in frames if f.observation])
    np.testing.assert_array_equal(theirs.read_samples(), signs.T)


def test_frames_come_back_whole_however_the_recording_is_saved_again(recording, tmp_path):
    path, frames = recording
    np.testing.assert_equal(contents(read(path)), contents(frames))
    sigmf.fromfile(path).archive(tmp_path / "a.sigmf")
    shutil.make_archive(tmp_path.parent / tmp_path.name, "zip", tmp_path)
    resaved = json.dumps(json.loads(path.read_text()), indent=4, sort_keys=True)
    path.write_bytes(resaved.replace("\n", "\r\n").encode("utf-16"))
    for other in (path, path.with_suffix(""), tmp_path / "a.sigmf", tmp_path.with_suffix(".zip")):
        np.testing.assert_equal(contents(read(other)), contents(frames))


@pytest.mark.parametrize("suffix", [".sigmf-meta", ".sigmf-data"])
def test_a_cut_file_gives_its_whole_frames_with_a_warning(recording, suffix, caplog):
    path, frames = recording
    cut = path.with_suffix(suffix)
    cut.write_bytes(cut.read_bytes()[:-30])
    np.testing.assert_equal(contents(read(path)), contents(frames[:5]))
    assert "after 5 frames" in caplog.text


def test_a_flipped_sign_costs_only_its_frame(recording, caplog):
    path, _ = recording
    data = np.fromfile(path.with_suffix(".sigmf-data"), np.int8)
    data[2 * 3 * 14 + 5] *= -1
    data.tofile(path.with_suffix(".sigmf-data"))
    assert [frame.index for frame in read(path)] == [0, 1, 3, 4, 5]
    assert "segment 2 is damaged" in caplog.text


def test_any_damage_to_the_metadata_is_survived(recording):
    path, _ = recording
    good, rng = path.read_bytes(), np.random.default_rng(0)
    outcomes = set()
    for at in rng.integers(len(good), size=300):
        path.write_bytes(good[:at] + rng.choice([b"9", b'"', b"-", b"\xff", b"}"]) + good[at + 1 :])
        try:
            files = find_sigmf(path)
            outcomes.add(len(read(path)) if recorded_run(files) else "foreign")
        except InputError:
            outcomes.add("refused")
    assert {5, 6, "refused"} <= outcomes


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"hil:format_version": 1', '"hil:format_version": 3', "Upgrade"),
        ('"num_rx": 3', '"num_rx": 3000000000', "1,024"),
        ('"core:num_channels": 3', '"core:num_channels": 99999999999', "declares"),
    ],
)
def test_unreadable_declarations_are_refused(recording, old, new, words):
    path, _ = recording
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=words):
        read(path)
