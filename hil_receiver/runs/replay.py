"""`replay()`: estimate again from a recording, or find frames in anybody's samples."""

import itertools
import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hil_receiver.errors import HilError, InputError
from hil_receiver.estimators.dispatch import METHODS
from hil_receiver.frames import Frame, LinkStatus
from hil_receiver.link.stream import find_frames
from hil_receiver.pipeline.info import RunInfo
from hil_receiver.profiles.profile import Profile
from hil_receiver.recording import run_folder
from hil_receiver.recording.sample_files import open_raw, open_sigmf
from hil_receiver.recording.sigmf_files import SigmfFiles, find_sigmf
from hil_receiver.recording.sign_recording import recorded_frames, recorded_run
from hil_receiver.runs.monitor import Monitor
from hil_receiver.runs.options import (
    CaptureOptions,
    ChannelFileOptions,
    LinkOptions,
    PathLike,
    TrainingOptions,
    as_path,
    flag,
    names_in,
    real,
    whole,
)
from hil_receiver.runs.process import ProcessOptions, process
from hil_receiver.runs.result import Run, keep, takes
from hil_receiver.runs.setup import choose_link, choose_profile, choose_settings

_FRAME_OPTIONS = ("num_rx", "num_tx", *names_in(TrainingOptions))
# On recorded levels, these would promise another experiment, and the rest are merely idle.
_REFUSED_ON_LEVELS = ("format", "sample_rate", "snr_db", "channels", "calibration", *_FRAME_OPTIONS)
_IDLE_ON_LEVELS = ("profile", "seed", "sync", *names_in(ChannelFileOptions))


@dataclass(frozen=True, kw_only=True, eq=False)
class ReplayOptions(ProcessOptions, CaptureOptions, LinkOptions):
    frames: int | None = whole(1, 2**53)
    profile: PathLike | Profile | None = None
    format: str | None = None
    sample_rate: float | None = real(1, 1e12)


@takes(ReplayOptions)
def replay(
    recording: PathLike | Run, *, stop: threading.Event | None = None, **keywords: Any
) -> Run:
    """Estimate again from a recording, or from another tool's samples, as `hil-rx replay` does.

    recording  a `Run` or folder made with record=True, a SigMF file, or a file of I/Q samples
    stop       set it from another thread to end early, with the frames so far
    keywords   the command's flags. What is not given is as in the recorded run. Samples need
               `profile`, the bench whose frames to look for.
    """
    options = ReplayOptions.from_keywords(keywords)
    if isinstance(recording, Run):
        if recording.path is None:
            raise InputError("this run was not recorded. Run it with out=DIR and record=True.")
        recording = recording.path
    path = as_path("the recording", recording)
    return keep(lambda monitor: replay_file(path, options, monitor), options.folder, stop, False)


def replay_file(path: Path, options: ReplayOptions, monitor: Monitor) -> None:
    """`replay`, in constant memory: each frame goes to `monitor`."""
    path, out = locate_recording(path), options.folder
    if out and out.resolve() == path.resolve().parent and (out / run_folder.INFO).exists():
        raise InputError(f"--out would replace the run that holds {path}. Choose another.")
    options.check_output()
    files = find_sigmf(path)
    recorded = None if files is None else recorded_run(files)
    if files is not None and recorded is not None:
        info, frames = _from_levels(options, path, recorded), recorded_frames(files, recorded)
    else:
        info, frames = _from_samples(options, path, files)
    process(itertools.islice(frames, options.frames), info, options, monitor, total=options.frames)


def locate_recording(path: Path) -> Path:
    """A run folder stands for the recording in it."""
    if not path.is_dir():
        return path
    if not (path / run_folder.SIGNS).exists():
        raise InputError(f"{path} holds no {run_folder.SIGNS}. Record a run with --record.")
    return path / run_folder.SIGNS


def _from_levels(options: ReplayOptions, path: Path, recorded: RunInfo) -> RunInfo:
    if refused := options.given(_REFUSED_ON_LEVELS):
        raise InputError(
            f"{path} holds sign bits and their own description, which {flag(refused[0])} cannot "
            "change. Leave it out."
        )
    options.warn_unused(_IDLE_ON_LEVELS, "on a recording of signs, whose frames are already found")
    if options.method is None and recorded.settings.method not in METHODS:
        raise InputError(
            f"{path} was estimated with {recorded.settings.method!r:.200}, and code that a file "
            "names is never run unasked. Pass --method."
        )
    return recorded.again(
        name=f"{recorded.name}, replayed from {path}",
        settings=choose_settings(options, recorded.settings),
        noise_std=recorded.noise_std if options.noise_std is None else options.noise_std,
    )


def _from_samples(
    options: ReplayOptions, path: Path, files: SigmfFiles | None
) -> tuple[RunInfo, Iterator[Frame]]:
    samples = None if files is None else open_sigmf(files)
    if samples is None and not path.exists():
        raise InputError(f"there is no file {path}. Check the path.")
    if options.profile is None:
        raise InputError(
            f"{path} is not a recording of sign bits from `hil-rx run --record`.\n"
            "To look for frames in its samples, name their bench with --profile PROFILE."
        )
    profile, run = choose_profile(options.profile), samples.run if samples else None
    if run is not None:
        options.warn_unused(_FRAME_OPTIONS, f"on {path.name}, which describes its own frames")
        options = replace(options, num_rx=run.num_rx, num_tx=run.training.num_tx)
    channels, training, num_rx = choose_link(options, profile)
    training = run.training if run else training
    if samples is None:
        samples = open_raw(path, options.format, profile.chains(num_rx, training.num_tx)[0])
    rate_hz = options.sample_rate or samples.sample_rate_hz
    snr_db = profile.snr_db if options.snr_db is None else options.snr_db
    scored = options.channels is not None
    if snr_db is None and not (scored and channels.count is None):
        options.warn_unused(["seed"], "with no channel model and no dither (--snr-db)")
    info = RunInfo(
        f"{path}, with the frames of {profile.name}",
        num_rx,
        training,
        choose_settings(options),
        run.bench
        if run
        else {"channel": "captured by another tool", "radio": {"sample_rate_hz": rate_hz}},
        noise_std=options.noise_std,
        snr_db=snr_db,
        seed=options.seed,
        channels=channels.name if scored else None,
    )

    def frames() -> Iterator[Frame]:
        index, any_lock = 0, False
        for chunks in samples.streams():
            found = find_frames(
                chunks,
                profile,
                training,
                num_rx,
                sample_rate_hz=rate_hz,
                snr_db=options.snr_db,
                seed=options.seed + index,  # each stretch gets dither of its own
                calibration=options.calibration,
                assisted_sync=options.sync == "assisted",
            )
            if run is not None:  # a capture of two periods may hold its frame twice
                locked = (frame for frame in found if frame.link.locked)
                found = iter([next(locked, Frame(index, None, LinkStatus(locked=False)))])
            for frame in found:
                yield replace(frame, index=index, truth=channels[index] if scored else None)
                index, any_lock = index + 1, any_lock or frame.link.locked
        if not any_lock:
            raise HilError(
                f"found no frame of {profile.name} ({num_rx}×{training.num_tx}, "
                f"{training.num_pilots} pilots, root {training.root}) in {path}.\n"
                "Check that the size, pilots, root and sample rate are the transmitter's, that "
                "--format is right, and that the capture is longer than a frame."
            )

    return info, frames()
