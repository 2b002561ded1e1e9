"""Serves the live page's files and its state, on loopback only."""

import contextlib
import importlib.util
import os
from collections.abc import Callable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.resources import files
from pathlib import Path
from typing import Any

from hil_receiver.support.errors import InputError, missing_extra

_LOCAL_HOSTS = ("127.0.0.1", "localhost")
_POLICY = "default-src 'self'; img-src 'self' data: blob:; style-src 'self' 'unsafe-inline'"


class LiveServer(ThreadingHTTPServer):
    allow_reuse_address = os.name == "posix"  # Windows would share a port that is in use

    def __init__(self, port: int, state: Callable[[], bytes]) -> None:
        plotly = importlib.util.find_spec("plotly")  # only its JavaScript is used
        if plotly is None or plotly.origin is None:
            raise missing_extra("--live", "plotly", "live")
        assets = files(__package__) / "assets"
        script = Path(plotly.origin).parent / "package_data" / "plotly.min.js"
        self.routes = {
            "/": ("text/html", (assets / "live.html").read_bytes),
            "/live.js": ("text/javascript", (assets / "live.js").read_bytes),
            "/style.css": ("text/css", (assets / "style.css").read_bytes),
            "/plotly.js": ("text/javascript", script.read_bytes),
            "/state": ("application/json", state),
        }
        try:
            super().__init__(("127.0.0.1", port), _Handler)
        except OSError as error:
            raise InputError(
                f"cannot serve the live page on port {port}: {error.strerror}. "
                "Choose another --live-port."
            ) from None


class _Handler(BaseHTTPRequestHandler):
    server: LiveServer
    timeout = 10

    def handle(self) -> None:
        with contextlib.suppress(OSError):  # a browser may leave at any moment
            super().handle()

    def do_GET(self) -> None:
        route = self.server.routes.get(self.path.partition("?")[0])
        # Any other name means that a foreign page has pointed its own at this machine.
        if self.headers.get("Host", "").partition(":")[0] not in _LOCAL_HOSTS:
            self.send_error(HTTPStatus.FORBIDDEN)
        elif route is None:
            self.send_error(HTTPStatus.NOT_FOUND)
        else:
            body = route[1]()
            self.send_response(HTTPStatus.OK)
            self.send_header("Content-Type", f"{route[0]}; charset=utf-8")
            self.send_header("Content-Length", str(len(body)))
            self.send_header("Content-Security-Policy", _POLICY)
            self.send_header("Cache-Control", "no-store")
            self.end_headers()
            self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """Keep requests out of the run's terminal."""
