"""The flags that say what is sent: channels, antennas, pilots and payload."""

import argparse

from hil_receiver.cli.channel_flags import (
    add_array_flags,
    add_file_flags,
    add_model_flags,
    add_size_flags,
)
from hil_receiver.cli.training_flags import add_payload_flags, add_training_flags


def add_link_flags(parser: argparse.ArgumentParser, channels_help: str) -> None:
    channels = parser.add_argument_group("channels")
    channels.add_argument("--channels", metavar="FILE|MODEL", help=channels_help)
    add_model_flags(channels)
    add_file_flags(channels)
    antennas = parser.add_argument_group("antennas")
    add_size_flags(antennas)
    add_array_flags(antennas)
    frame = parser.add_argument_group("pilots and data (the same at both ends)")
    add_training_flags(frame)
    add_payload_flags(frame)
