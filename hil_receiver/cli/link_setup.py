"""From flags and a profile to the size, pilots and channels of a link."""

import argparse

from hil_receiver.cli.keywords import options_from
from hil_receiver.profiles.profile import Profile
from hil_receiver.runs import setup
from hil_receiver.runs.options import LinkOptions
from hil_receiver.runs.setup import ChannelSource
from hil_receiver.training import Training


def choose_link(args: argparse.Namespace, profile: Profile) -> tuple[ChannelSource, Training, int]:
    link = setup.choose_link(options_from(args, LinkOptions), profile)
    return link.channels, link.training, link.num_rx
