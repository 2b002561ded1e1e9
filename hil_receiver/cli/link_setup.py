"""From flags and a profile to the size, pilots and channels of a link."""

import argparse
from typing import Protocol

from hil_receiver.arrays import ComplexArray
from hil_receiver.cli.channel_flags import channel_options
from hil_receiver.cli.training_flags import training_from
from hil_receiver.plugins import load_entry_point
from hil_receiver.profiles.profile import Profile
from hil_receiver.training import Training


class ChannelSource(Protocol):
    """What `simulator.open_channels` returns."""

    name: str
    shape: tuple[int, int]
    count: int | None
    note: str

    def __getitem__(self, index: int) -> ComplexArray: ...


def choose_link(args: argparse.Namespace, profile: Profile) -> tuple[ChannelSource, Training, int]:
    """Return the channels, the training and the number of receive antennas."""
    open_channels = load_entry_point("hil_receiver.channels", "simulator", "channel source")
    channels = open_channels(
        args.channels,
        profile.num_rx if args.num_rx is None else args.num_rx,
        profile.num_tx if args.num_tx is None else args.num_tx,
        **channel_options(args),
    )
    num_rx, num_tx = channels.shape
    return channels, training_from(args, profile, num_tx), num_rx
