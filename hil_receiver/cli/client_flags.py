"""Flags that say which estimation service to use."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from hil_receiver.service.client import DEFAULT_TIMEOUT_S, Client


def add_client_flags(
    parser: argparse.ArgumentParser, default: str = "a private one, started and stopped for you"
) -> None:
    group = parser.add_argument_group("service")
    group.add_argument(
        "--service",
        action="append",
        metavar="ENDPOINT",
        help=f"a running `hil-rx serve`; repeat it for several (default: {default})",
    )
    group.add_argument("--key", type=Path, metavar="FILE", help="this client's .key_secret")
    group.add_argument("--server-key", type=Path, metavar="FILE", help="the service's .key")
    group.add_argument(
        "--timeout",
        type=float,
        default=DEFAULT_TIMEOUT_S,
        metavar="S",
        help="longest wait for a result (%(default)g)",
    )


def connect(args: argparse.Namespace, endpoints: Sequence[str]) -> Client:
    return Client(endpoints, timeout_s=args.timeout, key_file=args.key, server_key=args.server_key)
