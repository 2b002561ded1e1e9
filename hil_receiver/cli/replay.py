"""`hil-rx replay`: estimate again from recorded signs, or find frames in anybody's samples."""

import argparse
import itertools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from hil_receiver.checks import real_number, whole_number
from hil_receiver.cli.bench_flags import add_capture_flags, capture_options
from hil_receiver.cli.channel_flags import add_file_flags, add_size_flags
from hil_receiver.cli.client_flags import add_client_flags, open_client
from hil_receiver.cli.estimator_flags import add_estimator_flags, settings_from
from hil_receiver.cli.link_setup import choose_link
from hil_receiver.cli.outputs import add_output_flags, process
from hil_receiver.cli.training_flags import add_training_flags
from hil_receiver.errors import HilError, InputError
from hil_receiver.estimators.dispatch import METHODS
from hil_receiver.estimators.settings import Settings
from hil_receiver.frames import Frame, LinkStatus
from hil_receiver.link.stream import find_frames
from hil_receiver.profiles.profile import load_profile
from hil_receiver.recording import run_folder
from hil_receiver.recording.sample_files import open_raw, open_sigmf
from hil_receiver.recording.sigmf_files import SigmfFiles, find_sigmf
from hil_receiver.recording.sign_recording import recorded_frames, recorded_run
from hil_receiver.run.info import RunInfo

_FOR_SAMPLES_ONLY = (
    *("format", "sample_rate", "snr_db", "channels", "calibration"),
    *("num_rx", "num_tx", "pilots", "training", "root"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "recording",
        type=Path,
        metavar="RECORDING",
        help="a run folder made with --record, a SigMF file or archive, or raw I/Q samples",
    )
    parser.add_argument("--frames", type=int, metavar="N", help="stop after this many frames")
    add_estimator_flags(parser).description = "What is not given is as in the recorded run."
    add_output_flags(parser)
    samples = parser.add_argument_group("samples that another tool captured")
    samples.add_argument("--profile", help="the bench profile whose frames to look for")
    samples.add_argument(
        "--format", metavar="TYPE", help="of a raw file: cf32 (GNU Radio), ci16 (iio_readdev), …"
    )
    samples.add_argument(
        "--sample-rate", type=float, metavar="HZ", help="where the file or profile has it wrong"
    )
    samples.add_argument("--snr-db", type=float, metavar="X", help="add dither down to this SNR")
    samples.add_argument("--seed", type=int, default=0, metavar="N", help="of the dither (0)")
    samples.add_argument(
        "--channels", metavar="FILE", help="score frame k against channel k of this file"
    )
    add_file_flags(samples)
    add_size_flags(samples)
    add_training_flags(samples)
    add_capture_flags(samples)
    add_client_flags(parser)


def main(args: argparse.Namespace) -> None:
    path = _locate(args.recording)
    if args.out is not None:
        if args.out.resolve() == path.resolve().parent and (args.out / run_folder.INFO).exists():
            raise InputError(f"--out would replace the run that holds {path}. Choose another.")
        run_folder.check_destination(args.out, args.force)
    count = None if args.frames is None else whole_number("--frames", args.frames, 1, 2**53)
    files = find_sigmf(path)
    recorded = None if files is None else recorded_run(files)
    if files is not None and recorded is not None:
        info, frames = _from_signs(args, path, recorded), recorded_frames(files, recorded)
    else:
        info, frames = _from_samples(args, path, files)
    with open_client(args, str(info.settings.method)) as client:
        process(itertools.islice(frames, count), client, info, args, total=count)


def _locate(path: Path) -> Path:
    if not path.is_dir():
        return path
    if not (path / run_folder.SIGNS).exists():
        raise InputError(f"{path} holds no {run_folder.SIGNS}. Record a run with --record.")
    return path / run_folder.SIGNS


def _from_signs(args: argparse.Namespace, path: Path, recorded: RunInfo) -> RunInfo:
    for name in _FOR_SAMPLES_ONLY:
        if getattr(args, name) is not None:
            raise InputError(
                f"{path} holds sign bits and their own description, which "
                f"--{name.replace('_', '-')} cannot change. Leave it out."
            )
    if args.method is None and recorded.settings.method not in METHODS:
        raise InputError(
            f"{path} was estimated with {recorded.settings.method!r:.200}, and code that a file "
            "names is never run unasked. Pass --method."
        )
    return RunInfo(
        f"{recorded.name}, replayed from {path}",
        recorded.num_rx,
        recorded.training,
        settings_from(args, recorded.settings),
        recorded.bench,
        noise_std=recorded.noise_std if args.noise_std is None else args.noise_std,
        snr_db=recorded.snr_db,
        seed=recorded.seed,
        channels=recorded.channels,
        notes=recorded.notes,
    )


def _from_samples(
    args: argparse.Namespace, path: Path, files: SigmfFiles | None
) -> tuple[RunInfo, Iterator[Frame]]:
    samples = None if files is None else open_sigmf(files)
    if samples is None and not path.exists():
        raise InputError(f"there is no file {path}. Check the path.")
    if args.profile is None:
        raise InputError(
            f"{path} is not a recording of sign bits from `hil-rx run --record`.\n"
            "To look for frames in its samples, name their bench with --profile PROFILE."
        )
    profile, run = load_profile(args.profile), samples.run if samples else None
    if run is not None:
        args.num_rx, args.num_tx = run.shape
    channels, training, num_rx = choose_link(args, profile)
    training = run.training if run else training
    if samples is None:
        samples = open_raw(path, args.format, profile.chains(num_rx, training.num_tx)[0])
    rate_hz = samples.sample_rate_hz
    if args.sample_rate is not None:
        rate_hz = real_number("--sample-rate", args.sample_rate, 1, 1e12)
    info = RunInfo(
        f"{path}, with the frames of {profile.name}",
        num_rx,
        training,
        settings_from(args, Settings()),
        run.bench
        if run
        else {"channel": "captured by another tool", "radio": {"sample_rate_hz": rate_hz}},
        noise_std=args.noise_std,
        snr_db=profile.snr_db if args.snr_db is None else args.snr_db,
        seed=args.seed,
        channels=channels.name if args.channels else None,
    )
    options = {"sample_rate_hz": rate_hz, "snr_db": args.snr_db, **capture_options(args)}

    def frames() -> Iterator[Frame]:
        index, any_lock = 0, False
        for chunks in samples.streams():
            seed = args.seed + index  # each stretch gets dither of its own
            found = find_frames(chunks, profile, training, num_rx, seed=seed, **options)
            if samples.run is not None:  # a capture of two periods may hold its frame twice
                locked = (frame for frame in found if frame.link.locked)
                found = iter([next(locked, Frame(index, None, LinkStatus(locked=False)))])
            for frame in found:
                yield replace(frame, index=index, truth=channels[index] if args.channels else None)
                index, any_lock = index + 1, any_lock or frame.link.locked
        if not any_lock:
            raise HilError(
                f"found no frame of {profile.name} ({num_rx}×{training.num_tx}, "
                f"{training.num_pilots} pilots, root {training.root}) in {path}.\n"
                "Check that the size, pilots, root and sample rate are the transmitter's, that "
                "--format is right, and that the capture is longer than a frame."
            )

    return info, frames()
