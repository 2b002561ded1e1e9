"""From options and a profile to the channels, the pilots and the estimator's settings."""

import os
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

from hil_receiver.arrays import ComplexArray
from hil_receiver.errors import InputError
from hil_receiver.estimators.dispatch import check_method
from hil_receiver.estimators.settings import Settings
from hil_receiver.plugins import load_entry_point
from hil_receiver.profiles.profile import Profile, load_profile
from hil_receiver.runs.options import (
    ChannelFileOptions,
    EstimatorOptions,
    LinkOptions,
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
