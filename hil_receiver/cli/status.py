"""`hil-rx status`: how a service is doing."""

import argparse
import json
from datetime import timedelta
from typing import Any

from hil_receiver.cli.client_flags import add_client_flags, connect
from hil_receiver.cli.terminal import print_rows
from hil_receiver.service.security import DEFAULT_ENDPOINT


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("endpoints", nargs="*", metavar="ENDPOINT", help="the same as --service")
    parser.add_argument("--json", action="store_true", help="print JSON, for monitoring")
    add_client_flags(parser, default=DEFAULT_ENDPOINT)


def main(args: argparse.Namespace) -> int:
    with connect(args, [*args.endpoints, *(args.service or ())] or [DEFAULT_ENDPOINT]) as client:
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
