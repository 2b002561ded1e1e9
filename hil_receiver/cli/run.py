"""`hil-rx run`: from a bench or the twin, through the service, to a report."""

import argparse
import itertools
import logging
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hil_receiver.checks import real_number, whole_number
from hil_receiver.cli.bench_flags import add_bench_flags, bench_options
from hil_receiver.cli.channel_flags import CHANNELS_HELP, add_file_flags, add_size_flags
from hil_receiver.cli.client_flags import add_client_flags, open_client
from hil_receiver.cli.estimator_flags import add_estimator_flags, settings_from
from hil_receiver.cli.link_setup import ChannelSource, choose_link
from hil_receiver.cli.outputs import add_output_flags, process, wants_live_page
from hil_receiver.cli.training_flags import add_training_flags
from hil_receiver.errors import InputError
from hil_receiver.estimators.settings import Settings
from hil_receiver.frames import Frame
from hil_receiver.metrics import nuclear_norm_percentile
from hil_receiver.profiles.profile import load_profile
from hil_receiver.radios.benches import Bench, open_bench
from hil_receiver.recording.run_folder import check_destination
from hil_receiver.run.info import RunInfo

_log = logging.getLogger(__name__)
_USUAL_FRAMES, _WATCHING_RATE_HZ, _PERCENTILE_DRAWS = 100, 10.0, 200


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "profile",
        nargs="?",
        default="twin",
        metavar="PROFILE",
        help="a bench's .toml file, or the name of a shipped one (twin)",
    )
    parser.add_argument(
        "--frames",
        type=int,
        metavar="N",
        help=f"frames to capture ({_USUAL_FRAMES}, or one for each channel of a file; "
        "with --live, until Ctrl-C)",
    )
    parser.add_argument(
        "--frame-rate", type=float, metavar="HZ", help="capture no faster than this"
    )
    parser.add_argument(
        "--snr-db",
        type=float,
        metavar="X",
        help="1/σ², as in the paper: the twin's noise (0), or what dither brings a bench down to",
    )
    parser.add_argument(
        "--seed", type=int, default=0, metavar="N", help="of noise and channels (0)"
    )
    link = parser.add_argument_group("channels and pilots")
    link.add_argument("--channels", metavar="FILE|MODEL", help=CHANNELS_HELP)
    add_file_flags(link)
    add_size_flags(link)
    add_training_flags(link)
    add_estimator_flags(parser).add_argument(
        "--beta-percentile",
        type=float,
        metavar="P",
        help="take β from this percentile of the nuclear norms of --channels (the paper: 90)",
    )
    output = add_output_flags(parser)
    output.add_argument("--record", action="store_true", help="keep the sign bits, as SigMF")
    output.add_argument(
        "--record-samples", action="store_true", help="keep the 12-bit samples as well"
    )
    add_bench_flags(parser)
    add_client_flags(parser)


def main(args: argparse.Namespace) -> None:
    record = args.record or args.record_samples
    if args.out is not None:
        check_destination(args.out, args.force)
    elif record:
        raise InputError("a recording needs a folder. Add --out DIR.")
    profile = load_profile(args.profile)
    channels, training, num_rx = choose_link(args, profile)
    settings = _settings(args, channels)
    count, period_s = _schedule(args, channels)

    with open_client(args, str(settings.method)) as client:
        options = {"snr_db": args.snr_db, "seed": args.seed, "keep_samples": args.record_samples}
        with open_bench(profile, training, num_rx, **options, **bench_options(args)) as bench:
            used = channels if bench.needs_channel else None
            if used is None and args.channels and args.beta_percentile is None:
                raise InputError(
                    f"{profile.name} measures the channel that is there. Leave --channels out."
                )
            if used and used.count and count and count > used.count:
                _log.warning("%s holds %d channels, so they repeat.", used.name, used.count)
            info = RunInfo(
                profile.name,
                num_rx,
                training,
                settings,
                bench.describe(),
                noise_std=args.noise_std,
                snr_db=profile.snr_db if args.snr_db is None else args.snr_db,
                seed=args.seed,
                channels=used.name if used else None,
                notes=(used.note,) if used and used.note else (),
            )
            frames = _capture(bench, used, count, period_s if bench.can_wait else 0)
            process(frames, client, info, args, total=count, can_wait=bench.can_wait, record=record)


def _settings(args: argparse.Namespace, channels: ChannelSource) -> Settings:
    settings = settings_from(args, Settings())
    if args.beta_percentile is None:
        return settings
    if args.beta is not None:
        raise InputError("--beta and --beta-percentile both set β. Pass one of them.")
    drawn = np.array([channels[k] for k in range(channels.count or _PERCENTILE_DRAWS)])
    return replace(settings, beta=nuclear_norm_percentile(drawn, args.beta_percentile))


def _schedule(args: argparse.Namespace, channels: ChannelSource) -> tuple[int | None, float]:
    """Return the number of frames, None for no end, and the least time between them."""
    count, rate_hz = channels.count or _USUAL_FRAMES, None
    if args.frames is not None:
        count = whole_number("--frames", args.frames, 1, 2**53)
    endless = args.frames is None and wants_live_page(args)
    if args.frame_rate is not None:
        rate_hz = real_number("--frame-rate", args.frame_rate, 1e-4, 1e6)
    elif endless:
        rate_hz = _WATCHING_RATE_HZ
    return None if endless else count, 1 / rate_hz if rate_hz else 0.0


def _capture(
    bench: Bench, channels: ChannelSource | None, count: int | None, period_s: float
) -> Iterator[Frame]:
    """Closes the bench at the end, so that it does not transmit while the report is drawn."""
    due = time.monotonic()
    with bench:
        for index in itertools.count() if count is None else range(count):
            if period_s:
                time.sleep(max(0, due - time.monotonic()))
                due = max(due + period_s, time.monotonic())
            try:
                frame = bench.measure(index, None if channels is None else channels[index])
            except EOFError:
                return
            if index == 0 and bench.capture.keep_samples and frame.samples is None:
                _log.warning("this bench gives no 12-bit samples, so only signs are recorded.")
            yield frame
