"""The options of `hil-sim sweep` and `hil-sim paper`, and the plan that they mean."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hil_receiver.estimators.dispatch import METHODS
from hil_receiver.estimators.settings import OPTIONS, Settings, unused_options
from hil_receiver.estimators.tracking import TRACKING_METHOD
from hil_receiver.profiles.profile import Profile, load_profile
from hil_receiver.runs.options import ChannelFileOptions, PayloadOptions
from hil_receiver.runs.setup import choose_payload
from hil_receiver.support.errors import InputError
from hil_receiver.training import KINDS
from simulator.channels.request import ArraySpec
from simulator.channels.source import Channels, open_channels
from simulator.sweep.plan import Plan

USUAL_SNRS_DB = (-10, -5, 0, 5, 10, 15, 20)
USUAL_TRIALS, USUAL_TRACK_FRAMES, USUAL_TRACKS = 100, 100, 5
_log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True, eq=False)
class SweepOptions(ChannelFileOptions, PayloadOptions):
    """Each has its flag's name. None leaves the choice to the profile, or the usual value."""

    out: Path
    restart: bool = False
    workers: int | None = None
    scheduler: str | None = None

    snr_db: Sequence[float] | None = None
    pilots: Sequence[int] | None = None
    training: Sequence[str] | None = None
    size: Sequence[tuple[int, int]] | None = None
    bits: Sequence[int] | None = None
    impairment: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    self_calibrate: Sequence[int] | None = None
    along: str | None = None

    channels: str | None = None
    trials: int | None = None
    rx_array: str | None = None
    tx_array: str | None = None
    taps: int | None = None
    bandwidth_hz: float | None = None
    motion: float | None = None
    profile: str | None = None

    method: Sequence[str] | None = None
    options: Mapping[str, Any] | None = None
    noise_std: str | None = None
    beta: float | None = None
    beta_percentile: float | None = None
    max_iterations: int | None = None
    tolerance: float | None = None
    noise_floor: float | None = None
    track: bool = False
    track_frames: int | None = None


def choose_plan(options: SweepOptions) -> Plan:
    """Fill in what was left out, and warn of what has no effect."""
    profile = None if options.profile is None else load_profile(options.profile)
    sizes: Sequence[tuple[int | None, int | None]] = options.size or [(None, None)]
    sources = [_open(options, profile, *size) for size in sizes]
    payloads = {choose_payload(options, s.rx_array, s.tx_array, s.num_taps) for s in sources}
    if len(payloads) > 1:
        raise InputError("each separate antenna sends a stream, so --size must keep their number.")
    length = USUAL_TRACK_FRAMES if options.track_frames is None else options.track_frames
    usual_trials = sources[0].count or (USUAL_TRACKS * length if options.track else USUAL_TRIALS)
    plan = Plan(
        sources,
        snrs_db=options.snr_db or USUAL_SNRS_DB,
        pilots=options.pilots or [None],
        trainings=options.training or ["zc"],
        methods=options.method or ([TRACKING_METHOD] if options.track else list(METHODS)),
        impairments=dict(options.impairment),
        profile=options.profile,
        trials=usual_trials if options.trials is None else options.trials,
        seed=options.seed,
        settings=Settings(**{name: getattr(options, name) for name in options.given(OPTIONS)}),
        blind=options.noise_std == "auto",
        beta_percentile=options.beta_percentile,
        options=dict(options.options) if options.options else None,
        bits=options.bits or ([profile.bits] if profile and profile.bits else None),
        calibration_frames=options.self_calibrate,
        track_frames=length if options.track else None,
        payload=payloads.pop(),
    )
    _warn(options, plan)
    return plan


def _open(
    options: SweepOptions, profile: Profile | None, num_rx: int | None, num_tx: int | None
) -> Channels:
    rx_array: ArraySpec = options.rx_array
    tx_array: ArraySpec = options.tx_array
    taps = options.taps
    if profile is not None:
        rx_array = profile.array("rx", rx_array, num_rx)
        tx_array = profile.array("tx", tx_array, num_tx)
        taps = profile.num_taps if taps is None else taps
    return open_channels(
        options.channels,
        num_rx,
        num_tx,
        seed=options.seed,
        **options.reading,
        rx_array=rx_array,
        tx_array=tx_array,
        num_taps=taps,
        bandwidth_hz=options.bandwidth_hz,
        motion=options.motion,
    )


def _warn(options: SweepOptions, plan: Plan) -> None:
    source, methods = plan.channels[0], {*plan.methods, *[TRACKING_METHOD] * options.track}
    idle = [name for name in OPTIONS if all(unused_options(m, [name]) for m in methods)]
    idle += ["beta_percentile"] * ("beta" in idle)
    options.warn_unused(idle, f"on {', '.join(sorted(methods))}")
    if methods <= METHODS.keys():
        options.warn_unused(["options"], "without a --method of your own")
    if not set(plan.trainings) & set(KINDS):
        options.warn_unused(["pilots"], "on your own pilots")
    if not options.track:
        options.warn_unused(["track_frames"], "without --track")
    if source.motion and not options.track:
        _log.warning("trials of one moving scene are alike, so the intervals are too narrow.")
    if options.track and not (source.motion or source.count or plan.impairments or plan.profile):
        _log.warning("a model's channels are unrelated, so --track gains nothing. Add --motion.")
    if any(s.shape == (1, 1) and s.num_taps == 1 for s in plan.channels):
        _log.warning("1×1 has no NMSE, which leaves out one complex scale: that is all there is.")
