"""The live page. The run only leaves its newest frame here, and other threads serve browsers."""

import contextlib
import importlib.util
import json
import threading
import time
from collections import deque
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from hil_receiver.checks import whole_number
from hil_receiver.errors import InputError, missing_extra
from hil_receiver.reporting.summary import YARDSTICKS, Tally, result_rows, setup_rows
from hil_receiver.reporting.views import BEAMSPACE_FLOOR_DB, frame_views, path_points
from hil_receiver.run.info import RunInfo
from hil_receiver.run.outcome import DROPPED, Outcome

_HISTORY_FRAMES, _MOST_CELLS_ACROSS = 500, 128
_REFRESH_S = 0.2  # however many browsers ask, the state is worked out no more often
_LOCAL_HOSTS = ("127.0.0.1", "localhost")
_POLICY = "default-src 'self'; img-src 'self' data: blob:; style-src 'self' 'unsafe-inline'"


class LivePage:
    """Serves the page at `url`, on loopback. Port 0 takes a free one."""

    def __init__(self, info: RunInfo, port: int = 0) -> None:
        self._info = info
        self._tally = Tally()
        self._history: deque[tuple[float, dict[str, Any]]] = deque(maxlen=_HISTORY_FRAMES)
        self._newest: Outcome | None = None
        self._frames_lock, self._state_lock = threading.Lock(), threading.Lock()
        self._state, self._state_time = b"", -_REFRESH_S
        self._server = _Server(whole_number("--live-port", port, 0, 65535), self)
        self.url = f"http://127.0.0.1:{self._server.server_port}/"
        threading.Thread(target=self._server.serve_forever, args=(0.1,), daemon=True).start()

    def append(self, outcome: Outcome) -> None:
        record = {**outcome.record, "paths": ()}
        with self._frames_lock:
            self._tally.add(record)
            self._history.append((time.monotonic(), record))
            if outcome.channel is not None:
                self._newest = outcome

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()

    def state(self) -> bytes:
        with self._state_lock:
            if time.monotonic() - self._state_time >= _REFRESH_S:
                self._state = json.dumps(self._gather()).encode()
                self._state_time = time.monotonic()
            return self._state

    def _gather(self) -> dict[str, Any]:
        with self._frames_lock:
            history, newest = list(self._history), self._newest
            rows = setup_rows(self._info) + result_rows(self._info, self._tally)
            statuses = self._tally.statuses.copy()
        records = [record for _, record in history]
        series = {label: [r[name] for r in records] for name, label in YARDSTICKS.items()}
        span_s = time.monotonic() - history[0][0] if len(history) > 1 else 0
        return {
            "name": self._info.name,
            "rows": rows,
            "frames": statuses.total(),
            "dropped": statuses[DROPPED],
            "frames_per_s": (len(history) - 1) / span_s if span_s else None,
            "last": records[-1] if records else None,
            "history": {
                "frames": [record["frame"] for record in records],
                "series": {k: v for k, v in series.items() if any(x is not None for x in v)},
            },
            "view": None if newest is None else _view(newest),
        }


def _view(outcome: Outcome) -> dict[str, Any]:
    assert outcome.channel is not None
    views = frame_views(outcome.channel, outcome.frame.truth, outcome.frame.reference)
    estimate = views[-1]
    stride = [-(-count // _MOST_CELLS_ACROSS) for count in estimate.channel.shape]
    shown = estimate.channel[:: stride[0], :: stride[1]]
    beams = estimate.beamspace_db()
    pools = [max(1, count // _MOST_CELLS_ACROSS) for count in beams.shape]
    for axis, pool in enumerate(pools):  # keep the peaks, which plain thinning would miss
        beams = np.maximum.reduceat(beams, np.arange(0, beams.shape[axis], pool), axis)
    return {
        "shape": estimate.channel.shape,
        "stride": stride,
        "magnitude": np.abs(shown).round(2).tolist(),
        "peak": max(2.0, float(np.ceil(np.abs(shown).max()))),
        "phase_deg": np.degrees(np.angle(shown)).round().tolist(),
        "beamspace_db": beams.round(1).tolist(),
        "floor_db": BEAMSPACE_FLOOR_DB,
        "paths": path_points(outcome.record),
        "singular_values": {view.label: view.singular_values().round(3).tolist() for view in views},
    }


class _Server(ThreadingHTTPServer):
    def __init__(self, port: int, page: LivePage) -> None:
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
            "/state": ("application/json", page.state),
        }
        try:
            super().__init__(("127.0.0.1", port), _Handler)
        except OSError as error:
            raise InputError(
                f"cannot serve the live page on port {port}: {error.strerror}. "
                "Choose another --live-port."
            ) from None


class _Handler(BaseHTTPRequestHandler):
    server: _Server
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
