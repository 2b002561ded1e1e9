"""`hil-rx serve`: the estimation service, until SIGTERM or Ctrl-C."""

import argparse
import logging
import os
import signal
from pathlib import Path

from threadpoolctl import threadpool_limits

from hil_receiver.estimators.settings import DEFAULT_METHOD
from hil_receiver.service import security
from hil_receiver.service.local import ONE_BLAS_THREAD, preload
from hil_receiver.service.server import Server
from hil_receiver.support.errors import InputError

_log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--bind",
        default=security.DEFAULT_ENDPOINT,
        metavar="ENDPOINT",
        help="where to listen; port * takes a free one (%(default)s)",
    )
    parser.add_argument("--workers", type=int, metavar="N", help="estimates at once (one a core)")
    parser.add_argument(
        "--allow-method",
        action="append",
        default=[],
        metavar="FILE.py:FUNCTION",
        help="offer a method of your own under this name; may be repeated",
    )
    group = parser.add_argument_group("beyond loopback")
    group.add_argument("--key", type=Path, metavar="FILE", help="the service's .key_secret")
    group.add_argument(
        "--allow",
        type=Path,
        action="append",
        default=[],
        metavar="PATH",
        help="a client's .key file, or a folder of them; may be repeated",
    )
    group.add_argument(
        "--insecure", action="store_true", help="let anyone who can reach the port use the service"
    )


def main(args: argparse.Namespace) -> None:
    endpoint = security.checked_endpoint(args.bind)
    secret_key, clients = None, frozenset[bytes]()
    if args.key is not None:
        secret_key = security.read_key(args.key, "secret")
        clients = frozenset(security.allowed_keys(args.allow))
    elif args.allow:
        raise InputError(
            "--allow needs the service's own key. Pass --key; `hil-rx keygen` makes one."
        )
    elif not security.is_local(endpoint) and not args.insecure:
        raise InputError(
            f"{endpoint} is not a loopback address, so anyone on the network could use it.\n"
            "Pass --key and --allow (see `hil-rx keygen`), or --insecure on a network you trust."
        )
    # The workers fill the cores by themselves. The variables reach libraries not yet loaded.
    os.environ.update(ONE_BLAS_THREAD)
    threadpool_limits(1)
    server = Server(endpoint, args.workers, args.allow_method, secret_key, clients)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: server.stop())
    print(server.endpoint, flush=True)

    logging.getLogger("hil_receiver").handlers.clear()
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("hil_receiver").setLevel(logging.INFO)
    guard = f"CURVE, {len(clients)} allowed clients" if secret_key else "no authentication"
    _log.info("serving at %s with %d workers, %s", server.endpoint, server.workers, guard)
    preload(DEFAULT_METHOD)
    server.run()
    logging.shutdown()
    os._exit(0)  # a worker may still be compiling or computing, and cannot be interrupted
