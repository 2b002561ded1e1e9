"""`run()`: from a bench or the twin, through the service, to a report."""

import contextlib
import itertools
import logging
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hil_receiver.adc import Adc
from hil_receiver.estimators.dispatch import METHODS
from hil_receiver.estimators.settings import Settings, unused_options
from hil_receiver.frames import Frame
from hil_receiver.metrics import nuclear_norm_percentile
from hil_receiver.modulation import beams
from hil_receiver.observation import Observation
from hil_receiver.pipeline.info import RunInfo
from hil_receiver.pipeline.loop import Sounding
from hil_receiver.pipeline.solvers import Solver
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
from hil_receiver.runs.setup import Link, choose_link, choose_profile, choose_settings
from hil_receiver.support.errors import InputError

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

    The radio is silenced however the run ends. Ctrl-C or a `HilError` is raised with the finished
    frames as its `run` attribute.

    Args:
        profile: a shipped profile's name, a file, or a `Profile`
        stop: set it from another thread to end the run early, with the frames so far
        keywords: the command's flags, such as snr_db=0, method="adaptive", uri="usb:" or
            out="runs/a". `channels` may also be an array, `method` a function, and `training` a
            `Training`.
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
    simulated = (profile.is_twin or profile.bench.wiring == "synthetic") and not options.listen
    link = choose_link(options, profile, sends_channels=simulated and not profile.radio.stream)
    settings = _settings(options, link)
    snr_db = profile.snr_db if options.snr_db is None else options.snr_db

    bits = options.bits or profile.bits or 1

    with contextlib.ExitStack() as stack:
        solver = stack.enter_context(open_solver(options, settings))
        if profile.radio.stream and settings.method in METHODS:
            _warm_up(solver, link, settings, bits, bool(options.track), monitor.check)
        bench = open_bench(
            profile,
            link.training,
            link.num_rx,
            uris=options.uri,
            snr_db=options.snr_db,
            seed=options.seed,
            calibration=options.calibration,
            assisted_sync=options.sync == "assisted",
            keep_samples=options.record_samples,
            listen=options.listen,
            bits=options.bits,
            rx_array=link.rx_array,
            tx_array=link.tx_array,
            payload=link.payload_symbols,
            spectrum=options.wants_live_page,
        )
        stack.enter_context(bench)
        sent = link.channels if bench.needs_channel else None
        _check_options(options, profile, bench, link, snr_db)
        stored = sent.count if sent else None
        count = None if options.endless else options.frames or stored or USUAL_FRAMES
        if sent and stored and count and count > stored:
            _log.warning("%s holds %d channels, so they repeat.", sent.name, stored)
        info = RunInfo(
            profile.name,
            link.num_rx,
            link.training,
            settings,
            bench.describe(),
            noise_std=options.noise_std,
            snr_db=snr_db,
            seed=options.seed,
            channels=sent.name if sent else None,
            notes=(sent.note,) if sent and sent.note else (),
            bits=bits,
            rx_array=link.rx_array,
            tx_array=link.tx_array,
            track=bool(options.track),
            payload=link.payload,
        )
        rate_hz = options.frame_rate or (_WATCHING_RATE_HZ if options.endless else None)
        indices = _paced(count, rate_hz if bench.can_wait else None, monitor.check)
        process(
            _frames(bench, link, indices, sends=not (options.listen or profile.radio.stream)),
            info,
            options,
            monitor,
            total=count,
            solver=solver,
            can_wait=bench.can_wait,
            record=record,
        )


def _settings(options: RunOptions, link: Link) -> Settings:
    settings = choose_settings(options)
    if options.beta_percentile is None:
        return settings
    if options.beta is not None:
        raise InputError("--beta and --beta-percentile both set β. Pass one of them.")
    if unused_options(settings.method, ["beta"]):
        options.warn_unused(["beta_percentile"], f"on {settings.method_name}")
        return settings
    count = link.channels.count or _PERCENTILE_DRAWS
    drawn = (link.channels[k] for k in range(count))
    return replace(settings, beta=nuclear_norm_percentile(drawn, options.beta_percentile))


def _warm_up(
    solver: Solver,
    link: Link,
    settings: Settings,
    bits: int,
    track: bool,
    check: Callable[[], None],
) -> None:
    """Have the service load, or compile, what this run needs. A stream would not wait for it."""
    training, adc = link.training, Adc(bits)
    levels = adc.quantize(training.receive(np.ones(training.channel_shape(link.num_rx), complex)))
    arrays: dict[str, Any] = {"rx_array": link.rx_array, "tx_array": link.tx_array}
    history: dict[str, Any] = {"time": 0.0} if track else {}
    ticket = solver.submit(
        Observation(levels, training, 1.0, adc=adc, **arrays), settings, **history
    )
    while solver.collect(ticket, _NAP_S) is None:
        check()


def _check_options(
    options: RunOptions, profile: Profile, bench: Bench, link: Link, snr_db: float | None
) -> None:
    """Name the options that this bench has no use for."""
    if not bench.needs_channel and options.channels is not None and options.beta_percentile is None:
        raise InputError(
            f"{profile.name} measures the channel that is there. Leave --channels out."
        )
    if not bench.can_wait:
        options.warn_unused(["frame_rate"], "on a live stream, which sets its own pace")
    if not profile.frame.preamble:
        options.warn_unused(["sync"], f"on {profile.name}, which needs no synchronisation")
    elif profile.is_twin and profile.twin.adc_bits == 1:
        options.warn_unused(
            ["sync"], f"on {profile.name}, whose only samples are the receiver's own"
        )
    drawn = link.payload or (bench.needs_channel and link.channels.count is None)
    if not drawn and snr_db is None and profile.radio.backend in ("pluto", "gnuradio"):
        options.warn_unused(["seed"], "with no channel model, payload or dither (--snr-db)")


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


def _frames(
    bench: Bench, link: Link, indices: Iterator[int], sends: bool
) -> Iterator[Frame | Sounding]:
    """Closes the bench at the end, so that it does not transmit while the report is drawn."""
    payload = link.payload if sends else None
    with bench, contextlib.suppress(EOFError):  # a radio's way to say that it has no more
        for index in indices:
            channel = link.channels[index] if bench.needs_channel else None
            data: dict[str, Any] = {}
            if payload is not None and link.tx_array.kind == "separate":
                data["beams"] = payload.fixed_beams(link.tx_array.size)
            elif payload is not None:  # steer by an earlier estimate of this same channel
                sounding = Sounding(bench.measure(index, channel, sounding=True))
                yield sounding
                if sounding.estimate is not None:
                    data["beams"] = beams(sounding.estimate.channel, payload.streams)
            if payload is not None and data:
                data["symbols"] = payload.sent_symbols(index)
            frame = bench.measure(index, channel, **data)
            if index == 0 and bench.capture.keep_samples and frame.samples is None:
                _log.warning("this bench gives no 12-bit samples, so only signs are recorded.")
            yield frame
