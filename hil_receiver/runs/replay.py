"""`replay()`: estimate again from a recording, or find frames in anybody's samples."""

import itertools
import logging
import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hil_receiver.adc import Adc
from hil_receiver.antennas import AntennaArray
from hil_receiver.estimators.dispatch import METHODS
from hil_receiver.estimators.tracking import TRACKING_METHOD
from hil_receiver.frames import Frame, LinkStatus
from hil_receiver.link.matching import match_channels
from hil_receiver.link.plan import is_uncalibrated, plan_calibration
from hil_receiver.link.stream import find_frames
from hil_receiver.pipeline.info import RunInfo
from hil_receiver.profiles.profile import Profile
from hil_receiver.recording import run_folder
from hil_receiver.recording.sample_files import SampleFile, open_samples
from hil_receiver.recording.sigmf_files import DATA, META, find_sigmf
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
from hil_receiver.runs.setup import Link, choose_link, choose_profile, choose_settings
from hil_receiver.support.array_types import ComplexArray
from hil_receiver.support.errors import HilError, InputError

_log = logging.getLogger(__name__)
_BREAK_S = 1.0  # assumed between stretches of a capture, so that time never runs back
_MOST_HELD = 1000
_FRAME_OPTIONS = (
    "num_rx",
    "num_tx",
    *names_in(TrainingOptions),
    "payload",
    "modulation",
    "streams",
)
# On recorded levels, these would promise another experiment, and the rest are merely idle.
_REFUSED_ON_LEVELS = ("format", "sample_rate", "snr_db", "channels", "calibration", *_FRAME_OPTIONS)
_IDLE_ON_LEVELS = (
    *("profile", "seed", "sync", "variable", "bandwidth_hz", "motion"),
    *names_in(ChannelFileOptions),
)


@dataclass(frozen=True, kw_only=True, eq=False)
class ReplayOptions(ProcessOptions, CaptureOptions, LinkOptions):
    frames: int | None = whole(1, 2**53)
    profile: PathLike | Profile | None = None
    format: str | None = None
    variable: str | None = None
    sample_rate: float | None = real(1, 1e12)


@takes(ReplayOptions)
def replay(
    recording: PathLike | Run, *, stop: threading.Event | None = None, **keywords: Any
) -> Run:
    """Estimate again from a recording, or from another tool's samples, as `hil-rx replay` does.

    Args:
        recording: a `Run` or folder made with record=True, a SigMF file, or a file of I/Q samples
        stop: set it from another thread to end early, with the frames so far
        keywords: the command's flags. What is not given is as in the recorded run. Samples need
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
    raw = options.format is not None and path.suffix == DATA and not path.with_suffix(META).exists()
    files = None if raw else find_sigmf(path)
    recorded = None if files is None else recorded_run(files)
    if files is not None and recorded is not None:
        info, frames = _from_levels(options, path, recorded, recorded_frames(files, recorded))
    else:
        info, frames = _from_samples(options, path)
    process(itertools.islice(frames, options.frames), info, options, monitor, total=options.frames)


def locate_recording(path: Path) -> Path:
    """A run folder stands for the recording in it."""
    if not path.is_dir():
        return path
    if not (path / run_folder.SIGNS).exists():
        raise InputError(f"{path} holds no {run_folder.SIGNS}. Record a run with --record.")
    return path / run_folder.SIGNS


def _from_levels(
    options: ReplayOptions, path: Path, recorded: RunInfo, frames: Iterator[Frame]
) -> tuple[RunInfo, Iterator[Frame]]:
    if refused := options.given(_REFUSED_ON_LEVELS):
        raise InputError(
            f"{path} holds sign bits and their own description, which {flag(refused[0])} cannot "
            "change. Leave it out."
        )
    options.warn_unused(_IDLE_ON_LEVELS, "on a recording of signs, whose frames are already found")
    if not (options.method or options.track) and recorded.settings.method not in METHODS:
        raise InputError(
            f"{path} was estimated with {recorded.settings.method!r:.200}, and code that a file "
            "names is never run unasked. Pass --method."
        )
    bits = options.bits or recorded.bits
    if bits > recorded.bits:
        raise InputError(
            f"{path} holds {recorded.bits}-bit levels, and --bits can only drop bits.\n"
            "For more, record with --record-samples, and replay samples.sigmf-meta."
        )
    notes = recorded.notes
    if bits < recorded.bits:
        ratio = _step_ratio(bits, recorded.bits)
        error = round(ratio) / ratio - 1
        step = f", so the step is {error:+.0%} off the best" if abs(error) > 0.05 else ""
        notes += (f"levels merged from {recorded.bits} bits{step}",)
        frames = (_with_fewer_bits(frame, bits) for frame in frames)
    settings = choose_settings(options, recorded.settings)
    still_tracked = recorded.track and settings.method == TRACKING_METHOD
    info = recorded.again(
        name=f"{recorded.name}, replayed from {path}",
        settings=settings,
        noise_std=recorded.noise_std if options.noise_std is None else options.noise_std,
        notes=notes,
        bits=bits,
        track=still_tracked if options.track is None else options.track,
    )
    return with_arrays(info, frames, options.rx_array, options.tx_array)


def with_arrays(
    info: RunInfo, frames: Iterator[Frame], rx_array: Any, tx_array: Any
) -> tuple[RunInfo, Iterator[Frame]]:
    """Restate the arrays of a recorded run, where they are not None. Calibrated gains stay."""
    specs = zip(("rx_array", "tx_array"), (rx_array, tx_array), info.shape, strict=True)
    arrays = {end: AntennaArray.parse(spec, size) for end, spec, size in specs if spec is not None}

    def restated(frame: Frame) -> Frame:
        if (seen := frame.observation) is None:
            return frame
        changes = {
            end: array.with_gains(getattr(seen, end).gains / getattr(info, end).gains * array.gains)
            for end, array in arrays.items()
        }
        return replace(frame, observation=seen.replace(**changes))

    return (info.again(**arrays), map(restated, frames)) if arrays else (info, frames)


def _step_ratio(bits: int, recorded_bits: int) -> float:
    """How much wider the best step for `bits` is. One bit has no step, so any ratio serves."""
    return Adc.for_rms(bits, 1).step / Adc.for_rms(recorded_bits, 1).step if bits > 1 else 1.0


def _with_fewer_bits(frame: Frame, bits: int) -> Frame:
    """Merge neighbouring levels. Every threshold that is left was one before."""
    seen, payload = frame.observation, frame.payload
    if seen is None:
        return frame
    factor = round(_step_ratio(bits, seen.adc.bits))

    def coarser(levels: ComplexArray) -> ComplexArray:
        return Adc(bits, 2 * factor).quantize(levels)

    if payload is not None:
        payload = replace(payload, levels=coarser(payload.levels), step=payload.step * factor)
    seen = seen.replace(levels=coarser(seen.levels), adc=Adc(bits, seen.adc.step * factor))
    return replace(frame, observation=seen, payload=payload)


def _from_samples(options: ReplayOptions, path: Path) -> tuple[RunInfo, Iterator[Frame]]:
    samples = open_samples(path, options.format, variable=options.variable)
    if options.profile is None:
        raise InputError(
            f"{path} is not a recording of sign bits from `hil-rx run --record`.\n"
            "To look for frames in its samples, name their bench with --profile PROFILE."
        )
    profile, run = choose_profile(options.profile), samples.run
    if run is not None:
        options = _as_recorded(options, run, path)
    link = choose_link(options, profile)
    snr_db = profile.snr_db if options.snr_db is None else options.snr_db
    scored = options.channels is not None
    if snr_db is None and not link.payload and not (scored and link.channels.count is None):
        options.warn_unused(["seed"], "with no channel model, payload or dither (--snr-db)")
    rate_hz = options.sample_rate or samples.sample_rate_hz
    bench = {"channel": "captured by another tool", "radio": {"sample_rate_hz": rate_hz}}
    calibration = plan_calibration(profile, options.calibration)
    calibrated = {
        "calibration": calibration and calibration.describe(),
        "uncalibrated": is_uncalibrated(profile, calibration),
    }
    notes = (
        samples.description and f"{samples.path.name}: {samples.description}",
        link.channels.note if scored else "",
    )
    info = RunInfo(
        f"{path}, with the frames of {profile.name}",
        link.num_rx,
        link.training,
        choose_settings(options),
        (run.bench if run else bench) | calibrated,
        noise_std=options.noise_std,
        snr_db=snr_db,
        seed=options.seed,
        channels=link.channels.name if scored else None,
        notes=tuple(note for note in notes if note),
        bits=options.bits or profile.bits or 1,
        rx_array=link.rx_array,
        tx_array=link.tx_array,
        track=bool(options.track),
        payload=None if run else link.payload,
    )
    found = _found_frames(samples, options, profile, link, rate_hz)
    frames = _once_locked(found, profile, link, samples.path)
    if scored:
        exact = profile.bench.wiring == "synthetic"
        frames = match_channels(frames, link.channels, link.channels.count, exact=exact)
    return info, frames


def _as_recorded(options: ReplayOptions, run: RunInfo, path: Path) -> ReplayOptions:
    """Samples from --record-samples describe their own frames."""
    options.warn_unused(_FRAME_OPTIONS, f"on {path.name}, which describes its own frames")
    if run.payload is not None:
        _log.warning("%s lacks the payload's beams. For bit errors, replay its folder.", path.name)
    recorded: dict[str, Any] = dict.fromkeys(_FRAME_OPTIONS)
    recorded |= {"num_rx": run.num_rx, "num_tx": run.training.num_tx, "training": run.training}
    recorded["payload"] = run.payload and run.payload.symbols
    for name in ("bits", "rx_array", "tx_array"):
        recorded[name] = getattr(options, name) or getattr(run, name)
    return replace(options, **recorded)


def _found_frames(
    samples: SampleFile, options: ReplayOptions, profile: Profile, link: Link, rate_hz: float | None
) -> Iterator[Frame]:
    index, elapsed_s, latest_s = 0, 0.0, 0.0
    for chunks in samples.streams(profile.chains(*link.channels.shape)[0]):
        found = find_frames(
            chunks,
            profile,
            link.training,
            link.num_rx,
            sample_rate_hz=rate_hz,
            snr_db=options.snr_db,
            seed=options.seed + index,  # each stretch gets dither of its own
            calibration=options.calibration,
            assisted_sync=options.sync == "assisted",
            bits=options.bits,
            rx_array=link.rx_array,
            tx_array=link.tx_array,
            payload=link.payload_symbols,
            spectrum=options.wants_live_page,
        )
        if samples.run is not None:  # a capture of two periods may hold its frame twice
            locked = (replace(frame, time_s=None) for frame in found if frame.link.locked)
            found = iter([next(locked, Frame(index, None, LinkStatus(locked=False)))])
        for frame in found:
            time_s = None if frame.time_s is None else elapsed_s + frame.time_s
            yield replace(frame, index=index, time_s=time_s)
            index, latest_s = index + 1, time_s or latest_s
        elapsed_s = latest_s + _BREAK_S


def _once_locked(
    frames: Iterator[Frame], profile: Profile, link: Link, path: Path
) -> Iterator[Frame]:
    """Hold frames back until one has lock, so that a capture of something else leaves no run."""
    held: list[Frame] = []
    for frame in frames:
        held.append(frame)
        if frame.link.locked or len(held) > _MOST_HELD:
            yield from itertools.chain(held, frames)
            return
    training = link.training
    root = f", root {training.root}" if training.kind == "zc" else ""
    reasons = [warning for frame in held for warning in frame.link.warnings]
    raise HilError(
        f"found no frame of {profile.name} ({link.num_rx}×{training.num_tx}, "
        f"{training.num_pilots} pilots{root}) in {path}"
        + (f"; {len(held)} began like one, but: {reasons[-1]}.\n" if reasons else ".\n")
        + "Check that the size, pilots, root, taps, payload and sample rate are the transmitter's, "
        "that --format is right, and that the capture is longer than a frame."
    )
