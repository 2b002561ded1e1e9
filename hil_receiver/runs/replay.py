"""`replay()`: estimate again from a recording, or find frames in anybody's samples."""

import functools
import itertools
import logging
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from hil_receiver.adc import Adc
from hil_receiver.antennas import AntennaArray
from hil_receiver.estimators.traits import traits_of
from hil_receiver.frames import Frame
from hil_receiver.link.matching import from_tap_zero, match_channels
from hil_receiver.link.plan import is_uncalibrated
from hil_receiver.pipeline.info import RunInfo
from hil_receiver.profiles.profile import Profile
from hil_receiver.recording import run_folder
from hil_receiver.recording.sample_files import SampleFile, capture_paths, open_samples
from hil_receiver.recording.sigmf_files import DATA, META, find_sigmf
from hil_receiver.recording.sign_recording import recorded_frames, recorded_run
from hil_receiver.runs.found_frames import found_frames, found_packets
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
    RecordOptions,
    SampleFileOptions,
    SizeOptions,
    StopOptions,
    TrainingOptions,
    like,
    names_in,
    takes,
)
from hil_receiver.runs.options.payload import DataAidedOptions
from hil_receiver.runs.options.waveform import SearchOptions
from hil_receiver.runs.process import FrameSource, ProcessOptions, process
from hil_receiver.runs.result import Run, keep
from hil_receiver.runs.setup import (
    choose_profile,
    choose_settings,
    choose_setup,
    choose_transmission,
)
from hil_receiver.runs.waveform import choose_waveform, waveform_transmission
from hil_receiver.support.array_types import ComplexArray
from hil_receiver.support.checks import numeric_array
from hil_receiver.support.errors import InputError
from hil_receiver.support.kinds import Kind, as_path, opened_later

_log = logging.getLogger(__name__)
_ANY_RADIO = "gnuradio"  # the shipped profile that says nothing of antennas, carrier or SNR
_NO_RATE = "the capture has no sample rate, so no carrier offset is given. Add --sample-rate HZ"
_FRAME_OPTIONS = tuple(
    name for name in names_in(SizeOptions, TrainingOptions, PayloadOptions) if name != "seed"
)
# On recorded levels, these would promise another experiment, and the rest are merely idle.
_REFUSED_ON_LEVELS = (
    *("format", "coding", "sample_rate", "snr_db", "channels", "calibration", "waveform"),
    *_FRAME_OPTIONS,
)
_IDLE_ON_LEVELS = (
    *("profile", "seed", "sync", "variable", "bandwidth_hz", "motion", "max_offset_hz"),
    *names_in(ChannelFileOptions),
)


def _files(name: str, value: Any) -> Path | list[Path] | np.ndarray:
    """Return one file, a list of several, or an array of samples."""
    if isinstance(value, Run):
        if value.path is None:
            raise InputError("this run was not recorded. Run it with out=DIR and record=True.")
        return value.path
    if isinstance(value, np.ndarray):
        return value
    if isinstance(value, list | tuple) and value and isinstance(value[0], np.ndarray | list):
        return numeric_array(name, value, "biufc")
    if not isinstance(value, list | tuple) or not value:
        return as_path(name, value)
    paths = [as_path(name, each) for each in value]
    return paths if len(paths) > 1 else paths[0]


@dataclass(frozen=True, eq=False)
class ReplayOptions(
    ProcessOptions,
    DataAidedOptions,
    RecordOptions,
    SampleFileOptions,
    SearchOptions,
    CaptureOptions,
    LinkOptions,
    StopOptions,
):
    recording: Annotated[
        PathLike | Sequence[PathLike] | Run | np.ndarray,
        Option(
            Kind(_files, "RECORDING", form="list"),
            "A recorded run, or I/Q samples: SigMF, WAV, .mat, .npy, raw, or - for a pipe. "
            "Several files of samples are one for each receive chain.",
            python="An array of samples is [chains, samples] or [captures, chains, samples].",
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
    if not isinstance(capture, Path):
        _check_output(options, capture_paths(capture))
        info, frames = _from_samples(options, capture)
    else:
        path = locate_recording(capture)
        _check_output(options, [path])
        info, frames = _from_file(options, path)
    source = FrameSource(itertools.islice(frames, options.frames), info, options.frames)
    process(source, options, monitor, record=options.record)


def _check_output(options: ReplayOptions, paths: list[Path]) -> None:
    out = options.folder
    if options.record and out is None:
        raise InputError("a recording needs a folder. Add --out DIR.")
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
    chosen = options.method or options.track or options.data_aided
    if not chosen and not traits_of(recorded.settings.method).built_in:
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
    able = traits_of(settings.method).tracks
    still_tracked = recorded.track and able and not options.data_aided
    still_aided = recorded.data_aided and able and not options.track
    info = recorded.again(
        name=f"{recorded.name}, replayed from {path}",
        settings=settings,
        noise_std=recorded.noise_std if options.noise_std is None else options.noise_std,
        notes=notes,
        bits=bits,
        track=still_tracked if options.track is None else options.track,
        data_aided=still_aided if options.data_aided is None else options.data_aided,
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


def _from_samples(options: ReplayOptions, capture: Any) -> tuple[RunInfo, Iterator[Frame]]:
    packets = options.waveform is not None
    samples = open_samples(
        capture, options.format, variable=options.variable, apart=packets, coding=options.coding
    )
    path = capture[0] if isinstance(capture, list) else samples.path
    if options.profile is None and not packets:
        raise InputError(
            f"{path} is not a recording of sign bits from `hil-rx run --record`.\n"
            "To look for frames in its samples, name their bench with --profile PROFILE. For "
            "another radio's packets, give what was sent with --waveform FILE."
        )
    profile, run = choose_profile(options.profile or _ANY_RADIO), samples.run
    rate_hz, note = options.sample_rate or samples.sample_rate_hz, ""
    if packets:
        stated_hz = profile.radio.sample_rate_hz if options.profile else None
        waveform, rate_hz, note = choose_waveform(options, profile, rate_hz or stated_hz)
        profile = replace(profile, radio=replace(profile.radio, backend=""))  # never the twin
        profile, sent = waveform_transmission(options, profile, waveform, _chains(options, samples))
    else:
        options.warn_unused(["max_offset_hz"], "without --waveform")
        if run is not None:
            options = _as_recorded(options, run, path)
        waveform, sent = None, choose_transmission(options, profile)
    setup = replace(
        choose_setup(options, profile, sent),
        listen=True,
        spectrum=options.wants_live_page,
        waveform=waveform,
        max_offset_hz=options.max_offset_hz,
    )
    snr_db, calibration = setup.snr_db, setup.calibration
    scored = options.channels is not None
    if snr_db is None and not sent.payload and not (scored and sent.channels.count is None):
        options.warn_unused(["seed"], "with no channel model, payload or dither (--snr-db)")
    bench = {"channel": "captured by another tool", "radio": {"sample_rate_hz": rate_hz}}
    calibrated = {
        "calibration": calibration and calibration.describe(),
        "uncalibrated": is_uncalibrated(profile, calibration),
    }
    notes = (
        samples.description and f"{samples.path.name}: {samples.description}",
        note,
        sent.channels.note if scored else "",
        _NO_RATE if packets and not rate_hz else "",
    )
    info = RunInfo(
        f"{path}, with a waveform" if packets else f"{path}, with the frames of {profile.name}",
        sent.num_rx,
        sent.training,
        choose_settings(options),
        (run.bench if run else bench) | calibrated | (options.model_keys if scored else {}),
        noise_std=options.noise_std,
        snr_db=snr_db,
        seed=options.seed,
        channels=sent.channels.name if scored else None,
        notes=tuple(filter(None, notes)),
        bits=setup.receiver.bits,
        rx_array=sent.rx_array,
        tx_array=sent.tx_array,
        track=bool(options.track),
        payload=None if run else sent.payload,
        data_aided=bool(options.data_aided),
    )
    frames = (found_packets if packets else found_frames)(samples, setup, rate_hz)
    if scored:
        exact = profile.bench.wiring == "synthetic"
        frames = match_channels(frames, sent.channels, sent.channels.count, exact=exact)
    return info, map(from_tap_zero, frames) if packets else frames


def _chains(options: ReplayOptions, samples: SampleFile) -> int | None:
    """Return the receive chains of a capture. Raw samples do not say, so there --num-rx does."""
    if samples.chains is not None and options.num_rx not in (None, samples.chains):
        raise InputError(
            f"{samples.path} holds {samples.chains} receive chains, but --num-rx is "
            f"{options.num_rx}. Leave --num-rx out, or give only the chains that you want."
        )
    return samples.chains or options.num_rx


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
