"""`replay()`: estimate again from a recording, or find frames in anybody's samples."""

import functools
import itertools
import logging
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path
from typing import Annotated, Any

from hil_receiver.adc import Adc
from hil_receiver.antennas import AntennaArray
from hil_receiver.estimators.traits import traits_of
from hil_receiver.frames import Frame, LinkStatus
from hil_receiver.link.matching import match_channels
from hil_receiver.link.plan import is_uncalibrated
from hil_receiver.link.setup import LinkSetup
from hil_receiver.link.stream import find_frames
from hil_receiver.pipeline.info import RunInfo
from hil_receiver.profiles.profile import Profile
from hil_receiver.recording import run_folder
from hil_receiver.recording.sample_files import SampleFile, open_samples
from hil_receiver.recording.sigmf_files import DATA, META, find_sigmf
from hil_receiver.recording.sign_recording import recorded_frames, recorded_run
from hil_receiver.runs.monitor import Monitor
from hil_receiver.runs.options import (
    FRAMES,
    CaptureOptions,
    ChannelFileOptions,
    ChannelOptions,
    LinkOptions,
    Option,
    PathLike,
    PayloadOptions,
    SampleFileOptions,
    SizeOptions,
    StopOptions,
    TrainingOptions,
    like,
    names_in,
    takes,
)
from hil_receiver.runs.process import FrameSource, ProcessOptions, process
from hil_receiver.runs.result import Run, keep
from hil_receiver.runs.setup import (
    Transmission,
    choose_profile,
    choose_settings,
    choose_setup,
    choose_transmission,
)
from hil_receiver.support.array_types import ComplexArray
from hil_receiver.support.errors import HilError, InputError
from hil_receiver.support.kinds import Kind, as_path, opened_later

_log = logging.getLogger(__name__)
_BREAK_S = 1.0  # assumed between stretches of a capture, so that time never runs back
_MOST_HELD = 1000
_FRAME_OPTIONS = tuple(
    name for name in names_in(SizeOptions, TrainingOptions, PayloadOptions) if name != "seed"
)
# On recorded levels, these would promise another experiment, and the rest are merely idle.
_REFUSED_ON_LEVELS = ("format", "sample_rate", "snr_db", "channels", "calibration", *_FRAME_OPTIONS)
_IDLE_ON_LEVELS = (
    *("profile", "seed", "sync", "variable", "bandwidth_hz", "motion"),
    *names_in(ChannelFileOptions),
)


def _files(name: str, value: Any) -> Path | list[Path]:
    """Return one file, or a list of several."""
    if isinstance(value, Run):
        if value.path is None:
            raise InputError("this run was not recorded. Run it with out=DIR and record=True.")
        return value.path
    if not isinstance(value, list | tuple) or not value:
        return as_path(name, value)
    paths = [as_path(name, each) for each in value]
    return paths if len(paths) > 1 else paths[0]


@dataclass(frozen=True, eq=False)
class ReplayOptions(ProcessOptions, SampleFileOptions, CaptureOptions, LinkOptions, StopOptions):
    recording: Annotated[
        PathLike | Sequence[PathLike] | Run,
        Option(
            Kind(_files, "RECORDING", form="list"),
            "A recorded run, or I/Q samples: SigMF, WAV, .mat, .npy, raw, or - for a pipe. "
            "Several files of samples are one for each receive chain.",
        ),
    ]
    _: KW_ONLY
    frames: Annotated[int | None, Option(FRAMES, "Stop after this many frames.")] = None
    profile: Annotated[
        PathLike | Profile | None,
        Option(opened_later("PROFILE"), "For samples: the bench whose frames to look for."),
    ] = None
    snr_db: Annotated[
        float | None,
        like(CaptureOptions, "snr_db", "For samples: add dither down to this SNR, in dB."),
    ] = None
    channels: Annotated[
        Any,
        like(
            ChannelOptions,
            "channels",
            "The file or model of the channels that were sent. Each frame is scored against the "
            "channel that it carries.",
        ),
    ] = None


@takes(ReplayOptions)
def replay(options: ReplayOptions) -> Run:
    """Estimate again from a recording, or from another tool's samples, as `hil-rx replay` does.

    What you leave out is as in the recorded run. The keywords for the antennas, the pilots and the
    data describe the frames in another tool's samples.
    """
    return keep(functools.partial(replay_file, options), options.folder, options.stop, False)


def replay_file(options: ReplayOptions, monitor: Monitor) -> None:
    """`replay`, in constant memory: each frame goes to `monitor`."""
    capture = _files("the recording", options.recording)
    if isinstance(capture, list):
        _check_output(options, capture)
        info, frames = _from_samples(options, capture)
    else:
        path = locate_recording(capture)
        _check_output(options, [path])
        info, frames = _from_file(options, path)
    source = FrameSource(itertools.islice(frames, options.frames), info, options.frames)
    process(source, options, monitor)


def _check_output(options: ReplayOptions, paths: list[Path]) -> None:
    out = options.folder
    for path in paths:
        if out and out.resolve() == path.resolve().parent and (out / run_folder.INFO).exists():
            raise InputError(f"--out would replace the run that holds {path}. Choose another.")
    options.check_output()


def _from_file(options: ReplayOptions, path: Path) -> tuple[RunInfo, Iterator[Frame]]:
    raw = options.format is not None and path.suffix == DATA and not path.with_suffix(META).exists()
    files = None if raw else find_sigmf(path)
    recorded = None if files is None else recorded_run(files)
    if files is None or recorded is None:
        return _from_samples(options, path)
    return _from_levels(options, path, recorded, recorded_frames(files, recorded))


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
            f"{path} holds sign bits and their own description, which "
            f"{options.flag(refused[0])} cannot change. Leave it out."
        )
    options.warn_unused(_IDLE_ON_LEVELS, "on a recording of signs, whose frames are already found")
    if not (options.method or options.track) and not traits_of(recorded.settings.method).built_in:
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
    still_tracked = recorded.track and traits_of(settings.method).tracks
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


def _from_samples(
    options: ReplayOptions, capture: Path | list[Path]
) -> tuple[RunInfo, Iterator[Frame]]:
    samples = open_samples(capture, options.format, variable=options.variable)
    path = capture[0] if isinstance(capture, list) else capture
    if options.profile is None:
        raise InputError(
            f"{path} is not a recording of sign bits from `hil-rx run --record`.\n"
            "To look for frames in its samples, name their bench with --profile PROFILE."
        )
    profile, run = choose_profile(options.profile), samples.run
    if run is not None:
        options = _as_recorded(options, run, path)
    sent = choose_transmission(options, profile)
    setup = replace(
        choose_setup(options, profile, sent), listen=True, spectrum=options.wants_live_page
    )
    snr_db, calibration = setup.snr_db, setup.calibration
    scored = options.channels is not None
    if snr_db is None and not sent.payload and not (scored and sent.channels.count is None):
        options.warn_unused(["seed"], "with no channel model, payload or dither (--snr-db)")
    rate_hz = options.sample_rate or samples.sample_rate_hz
    bench = {"channel": "captured by another tool", "radio": {"sample_rate_hz": rate_hz}}
    calibrated = {
        "calibration": calibration and calibration.describe(),
        "uncalibrated": is_uncalibrated(profile, calibration),
    }
    notes = (
        samples.description and f"{samples.path.name}: {samples.description}",
        sent.channels.note if scored else "",
    )
    info = RunInfo(
        f"{path}, with the frames of {profile.name}",
        sent.num_rx,
        sent.training,
        choose_settings(options),
        (run.bench if run else bench) | calibrated,
        noise_std=options.noise_std,
        snr_db=snr_db,
        seed=options.seed,
        channels=sent.channels.name if scored else None,
        notes=tuple(note for note in notes if note),
        bits=setup.receiver.bits,
        rx_array=sent.rx_array,
        tx_array=sent.tx_array,
        track=bool(options.track),
        payload=None if run else sent.payload,
    )
    found = _found_frames(samples, setup, rate_hz)
    frames = _once_locked(found, profile, sent, samples.path)
    if scored:
        exact = profile.bench.wiring == "synthetic"
        frames = match_channels(frames, sent.channels, sent.channels.count, exact=exact)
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


def _found_frames(samples: SampleFile, setup: LinkSetup, rate_hz: float | None) -> Iterator[Frame]:
    index, elapsed_s, latest_s = 0, 0.0, 0.0
    for chunks in samples.streams(setup.chains[0]):
        found = find_frames(
            chunks,
            setup.profile,
            setup.training,
            setup.num_rx,
            sample_rate_hz=rate_hz,
            snr_db=setup.snr_db,
            seed=setup.seed + index,  # each stretch gets dither of its own
            calibration=setup.calibration,
            assisted_sync=setup.assisted_sync,
            bits=setup.bits,
            rx_array=setup.rx_array,
            tx_array=setup.tx_array,
            payload=setup.payload,
            spectrum=setup.spectrum,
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
    frames: Iterator[Frame], profile: Profile, sent: Transmission, path: Path
) -> Iterator[Frame]:
    """Hold frames back until one has lock, so that a capture of something else leaves no run."""
    held: list[Frame] = []
    for frame in frames:
        held.append(frame)
        if frame.link.locked or len(held) > _MOST_HELD:
            yield from itertools.chain(held, frames)
            return
    training = sent.training
    root = f", root {training.root}" if training.kind == "zc" else ""
    reasons = [warning for frame in held for warning in frame.link.warnings]
    raise HilError(
        f"found no frame of {profile.name} ({sent.num_rx}×{training.num_tx}, "
        f"{training.num_pilots} pilots{root}) in {path}"
        + (f"; {len(held)} began like one, but: {reasons[-1]}.\n" if reasons else ".\n")
        + "Check that the size, pilots, root, taps, payload and sample rate are the transmitter's, "
        "that --format is right, and that the capture is longer than a frame."
    )
