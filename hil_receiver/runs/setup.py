"""From options and a profile to the channels, the pilots and the estimator's settings."""

import os
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

from hil_receiver.antennas import AntennaArray
from hil_receiver.arrays import ComplexArray
from hil_receiver.errors import InputError
from hil_receiver.estimators.dispatch import check_method
from hil_receiver.estimators.settings import Settings
from hil_receiver.pipeline.payload import PayloadFormat
from hil_receiver.plugins import load_entry_point
from hil_receiver.profiles.profile import Profile, load_profile
from hil_receiver.runs.options import (
    ChannelFileOptions,
    EstimatorOptions,
    LinkOptions,
    PayloadOptions,
    TrainingOptions,
    names_in,
)
from hil_receiver.training import Training

_DEFAULT_BLOCKS = 4
_SOLVER_OPTIONS = ("beta", "max_iterations", "tolerance", "noise_floor")


class ChannelSource(Protocol):
    """What `simulator.open_channels` returns."""

    name: str
    shape: tuple[int, int]
    count: int | None
    note: str

    def __getitem__(self, index: int) -> ComplexArray: ...


class Link(NamedTuple):
    """What both ends of a link agree on."""

    channels: ChannelSource
    training: Training
    num_rx: int


def choose_profile(profile: Any) -> Profile:
    if isinstance(profile, Profile):
        return profile
    if not isinstance(profile, str | os.PathLike):
        raise InputError(f"profile must be a name, a path or a Profile, not {profile!r:.60}.")
    return load_profile(profile)


def choose_link(options: LinkOptions, profile: Profile) -> Link:
    """Options win over the profile."""
    open_channels = load_entry_point("hil_receiver.channels", "simulator", "channel source")
    channels = open_channels(
        options.channels,
        _first(options.num_rx, profile.num_rx),
        _first(options.num_tx, profile.num_tx),
        seed=options.seed,
        axis={"first": 0, "last": -1}.get(options.channel_axis, options.channel_axis),
        variable=options.channel_variable,
        axes=options.channel_axes,
        subcarrier=options.subcarrier,
    )
    if channels.count is None:
        options.warn_unused(names_in(ChannelFileOptions), "without a file of --channels")
    num_rx, num_tx = channels.shape
    return Link(channels, choose_training(options, num_tx, profile), num_rx)


def choose_training(
    options: TrainingOptions, num_tx: int, profile: Profile | None = None
) -> Training:
    """Options win over the profile. The seed has no part, so both ends pick the same columns."""
    kind = _first(options.training, profile and profile.training, "zc")
    if kind != "zc":
        options.warn_unused(["root"], "except on Zadoff-Chu pilots")
    num_pilots = _first(options.pilots, profile and profile.num_pilots, _DEFAULT_BLOCKS * num_tx)
    root = _first(options.root, profile and profile.root, 1)
    return Training.of_kind(kind, num_tx, num_pilots, root=root)


def choose_settings(options: EstimatorOptions, base: Settings | None = None) -> Settings:
    """Return `base` with whatever the options change."""
    changes = {name: getattr(options, name) for name in options.given(("method", *_SOLVER_OPTIONS))}
    settings = replace(base or Settings(), **changes)
    if isinstance(settings.method, str) and not options.service:  # a service may offer others
        check_method(settings.method)
    return settings


def _first(*values: Any) -> Any:
    return next((value for value in values if value is not None), None)


def choose_payload(
    options: PayloadOptions, rx_array: AntennaArray, tx_array: AntennaArray, num_taps: int
) -> PayloadFormat | None:
    """Return the data that each frame carries, if any."""
    if not options.payload:
        options.warn_unused(["modulation", "streams"], "without --payload")
        return None
    if num_taps > 1:
        raise InputError(
            f"a payload is narrowband only, and this run has {num_taps} taps.\n"
            "Leave --payload out, or use one tap (--taps 1, or --subcarrier K of a file)."
        )
    streams, most = options.streams or 1, min(rx_array.size, tx_array.size)
    if tx_array.kind == "separate":
        streams = tx_array.size
        if options.streams not in (None, streams):
            raise InputError(
                f"with --tx-array separate, each of the {streams} users sends its own stream. "
                "Leave --streams out."
            )
    elif streams > most:
        raise InputError(
            f"{rx_array.size}×{tx_array.size} antennas carry at most {most} streams, not "
            f"{streams}. Lower --streams."
        )
    return PayloadFormat(options.payload, options.modulation or "qpsk", streams, options.seed)
