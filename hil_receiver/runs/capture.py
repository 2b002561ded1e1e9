"""`run()`: from a bench or the twin, through the service, to a report."""

import itertools
import logging
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from hil_receiver.errors import InputError
from hil_receiver.estimators.settings import Settings
from hil_receiver.frames import Frame
from hil_receiver.metrics import nuclear_norm_percentile
from hil_receiver.pipeline.info import RunInfo
from hil_receiver.profiles.profile import Profile
from hil_receiver.radios.benches import Bench, open_bench
from hil_receiver.runs.monitor import Monitor
from hil_receiver.runs.options import (
    CaptureOptions,
    LinkOptions,
    PathLike,
    as_texts,
    checked,
    real,
    switch,
    whole,
)
from hil_receiver.runs.process import ProcessOptions, open_solver, process
from hil_receiver.runs.result import Run, keep, takes
from hil_receiver.runs.setup import ChannelSource, choose_link, choose_profile, choose_settings

_log = logging.getLogger(__name__)
USUAL_FRAMES = 100
_WATCHING_RATE_HZ, _PERCENTILE_DRAWS, _NAP_S = 10.0, 200, 0.1


@dataclass(frozen=True, kw_only=True, eq=False)
class RunOptions(ProcessOptions, CaptureOptions, LinkOptions):
    frames: int | None = whole(1, 2**53)
    frame_rate: float | None = real(1e-4, 1e6)
    beta_percentile: float | None = real(0, 100)
    uri: str | Sequence[str] = checked(as_texts, ())
    listen: bool = switch()
    record: bool = switch()
    record_samples: bool = switch()

    @property
    def endless(self) -> bool:
        return self.frames is None and self.wants_live_page


@takes(RunOptions)
def run(
    profile: PathLike | Profile = "twin", *, stop: threading.Event | None = None, **keywords: Any
) -> Run:
    """Capture frames from the twin or a bench, and estimate their channels, as `hil-rx run` does.

    profile   a shipped profile's name, a file, or a `Profile`
    stop      set it from another thread to end the run early, with the frames so far
    keywords  the command's flags, such as snr_db=0, method="adaptive", uri="usb:" or out="runs/a".
              `channels` may also be an array, `method` a function, and `training` a `Training`.

    The radio is silenced however the run ends. Ctrl-C or a `HilError` is raised with the finished
    frames as its `run` attribute.
    """
    options = RunOptions.from_keywords(keywords)
    return keep(
        lambda monitor: run_bench(profile, options, monitor), options.folder, stop, options.endless
    )


def run_bench(profile: PathLike | Profile, options: RunOptions, monitor: Monitor) -> None:
    """`run`, in constant memory: each frame goes to `monitor`."""
    record = options.record or options.record_samples
    if record and options.out is None:
        raise InputError("a recording needs a folder. Add --out DIR.")
    options.check_output()
    profile = choose_profile(profile)
    channels, training, num_rx = choose_link(options, profile)
    settings = _settings(options, channels)
    snr_db = profile.snr_db if options.snr_db is None else options.snr_db

    with (
        open_solver(options, settings) as solver,
        open_bench(
            profile,
            training,
            num_rx,
            uris=options.uri,
            snr_db=options.snr_db,
            seed=options.seed,
            calibration=options.calibration,
            assisted_sync=options.sync == "assisted",
            keep_samples=options.record_samples,
            listen=options.listen,
        ) as bench,
    ):
        sent = channels if bench.needs_channel else None
        _check_options(options, profile, bench, sent, snr_db)
        count = None if options.endless else options.frames or (sent and sent.count) or USUAL_FRAMES
        if sent and sent.count and count and count > sent.count:
            _log.warning("%s holds %d channels, so they repeat.", sent.name, sent.count)
        info = RunInfo(
            profile.name,
            num_rx,
            training,
            settings,
            bench.describe(),
            noise_std=options.noise_std,
            snr_db=snr_db,
            seed=options.seed,
            channels=sent.name if sent else None,
            notes=(sent.note,) if sent and sent.note else (),
        )
        rate_hz = options.frame_rate or (_WATCHING_RATE_HZ if options.endless else None)
        indices = _paced(count, rate_hz if bench.can_wait else None, monitor.check)
        process(
            _frames(bench, sent, indices),
            info,
            options,
            monitor,
            total=count,
            solver=solver,
            can_wait=bench.can_wait,
            record=record,
        )


def _settings(options: RunOptions, channels: ChannelSource) -> Settings:
    settings = choose_settings(options)
    if options.beta_percentile is None:
        return settings
    if options.beta is not None:
        raise InputError("--beta and --beta-percentile both set β. Pass one of them.")
    drawn = (channels[k] for k in range(channels.count or _PERCENTILE_DRAWS))
    return replace(settings, beta=nuclear_norm_percentile(drawn, options.beta_percentile))


def _check_options(
    options: RunOptions,
    profile: Profile,
    bench: Bench,
    sent: ChannelSource | None,
    snr_db: float | None,
) -> None:
    """Name the options that this bench has no use for."""
    if sent is None and options.channels is not None and options.beta_percentile is None:
        raise InputError(
            f"{profile.name} measures the channel that is there. Leave --channels out."
        )
    if not bench.can_wait:
        options.warn_unused(["frame_rate"], "on a live stream, which sets its own pace")
    if not profile.frame.preamble:
        options.warn_unused(["sync"], f"on {profile.name}, which needs no synchronisation")
    drawn = sent is not None and sent.count is None
    if not (drawn or profile.is_twin or snr_db is not None or ":" in profile.radio.backend):
        options.warn_unused(["seed"], "with no channel model and no dither (--snr-db)")


def _paced(count: int | None, rate_hz: float | None, check: Callable[[], None]) -> Iterator[int]:
    """Yield the frames' numbers, no faster than `rate_hz`."""
    due = time.monotonic()
    for index in itertools.count() if count is None else range(count):
        if rate_hz:
            while (left := due - time.monotonic()) > 0:
                check()
                time.sleep(min(left, _NAP_S))
            due = max(due + 1 / rate_hz, time.monotonic())
        yield index


def _frames(bench: Bench, sent: ChannelSource | None, indices: Iterator[int]) -> Iterator[Frame]:
    """Closes the bench at the end, so that it does not transmit while the report is drawn."""
    with bench:
        for index in indices:
            try:
                frame = bench.measure(index, None if sent is None else sent[index])
            except EOFError:
                return
            if index == 0 and bench.capture.keep_samples and frame.samples is None:
                _log.warning("this bench gives no 12-bit samples, so only signs are recorded.")
            yield frame
