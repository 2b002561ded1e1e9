"""`hil-rx status`: how a service is doing."""

import argparse
import json
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Annotated, Any

from hil_receiver.cli.flags import add_flags, options_from
from hil_receiver.cli.terminal import print_rows
from hil_receiver.runs.options import (
    ServiceOptions,
    like,
)
from hil_receiver.service.security import DEFAULT_ENDPOINT


@dataclass(frozen=True, kw_only=True, eq=False)
class StatusOptions(ServiceOptions):
    service: Annotated[
        str | Sequence[str],
        like(ServiceOptions, "service", f"The service's address. Default: {DEFAULT_ENDPOINT}."),
    ] = ()


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("endpoints", nargs="*", metavar="ENDPOINT", help="The same as --service.")
    parser.add_argument("--json", action="store_true", help="Print JSON, for monitoring.")
    add_flags(parser, StatusOptions)


def main(args: argparse.Namespace) -> int:
    options = options_from(args, StatusOptions)
    with options.connect([*args.endpoints, *options.service] or [DEFAULT_ENDPOINT]) as client:
        statuses = client.status()
    if args.json:
        print(json.dumps(statuses, indent=2))
    else:
        for endpoint, status in statuses.items():
            print_rows([("service", endpoint), *(_rows(status) if status else [("", "no answer")])])
    return 0 if all(statuses.values()) else 1


def _rows(status: dict[str, Any]) -> list[tuple[str, str]]:
    latency = [f"{p} {ms:.3g} ms" for p, ms in status["latency_ms"].items() if ms is not None]
    rows = [
        ("uptime", f"{timedelta(seconds=round(status['uptime_s']))}, release {status['release']}"),
        ("rate", f"{status['frames_per_s']:,.1f} frames/s lately, {status['frames']:,} in all"),
        (
            "queue",
            "{waiting} requests waiting, {running} running, {workers} workers".format(**status),
        ),
        ("latency", ", ".join(latency) or "no requests yet"),
        ("errors", ", ".join(f"{count} {kind}" for kind, count in status["errors"].items())),
    ]
    if status.get("compiling"):
        rows.append(("state", "compiling a method for its processor"))
    return [*rows, ("last", status["last_error"])] if status["last_error"] else rows
