"""Speed and memory, printed as the tables of docs/performance.md. Run it as scripts/benchmark."""

import argparse
import itertools
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from baseline import plain_frank_wolfe

from hil_receiver import Client, Frame, Settings, Training, estimate, load_profile, open_bench
from hil_receiver.metrics import nmse_db
from hil_receiver.recording.run_folder import RunWriter
from hil_receiver.recording.sign_recording import Recorder
from hil_receiver.run.info import RunInfo
from hil_receiver.run.outcome import Outcome
from hil_receiver.service.local import local_service
from simulator import open_channels

SIZES = (4, 8, 16, 32, 64, 128, 256)
HIL_RX = (sys.executable, "-m", "hil_receiver")
# A child inherits its parent's peak memory, so a small process must be the one to start it.
_LAUNCHER = """
import resource, subprocess, sys, time
started = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
_ONE_ESTIMATE = """
import sys, numpy as np, hil_receiver as h
n = int(sys.argv[1])
h.estimate(np.full((n, 4 * n), 1 + 1j), h.Training.zadoff_chu(n, 4 * n), 1.0)
"""


def twin_frames(size: int, count: int) -> list[Frame]:
    channels = open_channels(None, size, size)
    with open_bench(load_profile("twin"), Training.zadoff_chu(size, 4 * size), size) as bench:
        return [bench.measure(k, channels[k]) for k in range(count)]


def timed(function: Callable[..., Any], frames: Iterable[Frame]) -> tuple[float, list[Any]]:
    """Return the median seconds of function(signs, training, σ), and its results."""
    seconds, results = [], []
    for frame in frames:
        seen = frame.observation
        assert seen is not None
        started = time.perf_counter()
        results.append(function(seen.signs, seen.training, seen.noise_std))
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds), results


def child(*words: object) -> tuple[float, float]:
    """Run a command, and return its seconds and peak MB."""
    printed = subprocess.check_output([sys.executable, "-c", _LAUNCHER, *map(str, words)])
    seconds, peak = map(float, printed.split())
    return seconds, peak / (1e6 if sys.platform == "darwin" else 1e3)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)
    print()


def kernel() -> None:
    def row(size: int, count: int) -> list[str]:
        frames = twin_frames(size, count)
        timed(estimate, frames[:1])
        fast_s, fast = timed(estimate, frames)
        plain_s, plain = timed(plain_frank_wolfe, frames)
        truth = np.array([frame.truth for frame in frames])
        errors = (
            nmse_db(truth, np.array([r.channel for r in fast])),
            nmse_db(truth, np.array(plain)),
        )
        times = f"{1e3 * fast_s:.3g}", f"{1e3 * plain_s:.3g}", f"{plain_s / fast_s:.0f}×"
        return [f"{size}×{size}", str(count), *times, *(f"{error:.2f}" for error in errors)]

    header = ["Size", "Frames", "`estimate()`, ms", "NumPy, ms", "Ratio", "NMSE, dB", "NumPy's, dB"]
    table(header, itertools.starmap(row, [(4, 200), (16, 200), (64, 40)]))


def sizes() -> None:
    idle_mb = child(sys.executable, "-c", _ONE_ESTIMATE, 2)[1]

    def row(client: Client, size: int) -> list[str]:
        frames = twin_frames(size, min(2000, 2**20 // size**2))
        timed(client.estimate, frames[:2])
        local_s, remote_s = timed(estimate, frames)[0], timed(client.estimate, frames[:300])[0]
        started = time.perf_counter()
        count = sum(
            1 for _ in client.estimate_many(f.observation for f in frames * 3 if f.observation)
        )
        rate = count / (time.perf_counter() - started)
        extra_mb = child(sys.executable, "-c", _ONE_ESTIMATE, size)[1] - idle_mb
        return [
            *(f"{size}×{size}", f"{1e3 * local_s:.3g}", f"{1e9 * local_s / (8 * size**2):.0f}"),
            *(f"{max(extra_mb, 0):.0f}", f"{1e3 * remote_s:.3g}", f"{rate:,.0f}"),
        ]

    header = [
        "Size",
        "`estimate()`, ms",
        "ns a bit",
        "MB over idle",
        "Round trip, ms",
        "Pipelined, /s",
    ]
    with local_service() as endpoint, Client(endpoint) as client:
        table(header, map(partial(row, client), SIZES))


def stages() -> None:
    training, channels = Training.zadoff_chu(16, 64), open_channels()
    info = RunInfo("twin", 16, training, Settings(), {})
    spent = []

    def stage(name: str, work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        work(items[0])
        started = time.perf_counter()
        results = [work(item) for item in items]
        spent.append([name, f"{1e6 * (time.perf_counter() - started) / len(items):.0f}"])
        return results

    def solve(frame: Any) -> Outcome:
        return Outcome(frame, estimate(frame.observation.signs, training, 1.0))

    with (
        open_bench(load_profile("twin"), training, 16) as bench,
        tempfile.TemporaryDirectory() as out,
    ):
        drawn = stage("Draw a channel", lambda k: (k, channels[k]), range(2000))
        frames = stage("TX driver, twin and capture", lambda pair: bench.measure(*pair), drawn)
        outcomes = stage("Frank-Wolfe, in the service's process", solve, frames)
        stage("NMSE and the frame's record", lambda outcome: outcome.record, outcomes)
        writer = RunWriter(Path(out), info)
        recorder = Recorder(Path(out), info)
        stage("`--out`", writer.append, outcomes)
        stage("`--record`", recorder.append, frames)
        writer.close()
        recorder.close()
    table(["Stage", "µs a frame"], spent)


def commands() -> None:
    imports = (sys.executable, "-c", "import numpy, scipy.special, zmq, numba")
    floor_s, start_s = (
        min(child(*words)[0] for _ in range(3))
        for words in (imports, (*HIL_RX, "run", "--frames", 10))
    )
    print(f"`run --frames 10`: {start_s:.2f} s, {start_s / floor_s:.1f}× the bare imports\n")
    rows = []
    with tempfile.TemporaryDirectory() as scratch, local_service("frank-wolfe") as endpoint:
        for count in (1000, 10_000):
            out, again = Path(scratch, f"run{count}"), Path(scratch, f"replay{count}")
            for name, words, folder in (
                ("run --record", ("run", "--frames", count, "--record"), out),
                ("replay", ("replay", out), again),
            ):
                seconds, peak_mb = child(*HIL_RX, *words, "--out", folder, "--service", endpoint)
                report_mb = (folder / "report.html").stat().st_size / 1e6
                rows.append(
                    [
                        f"`{name}`",
                        f"{count:,}",
                        f"{seconds:.1f}",
                        f"{peak_mb:.0f}",
                        f"{report_mb:.2f}",
                    ]
                )
    table(["Command", "Frames", "Seconds", "Peak MB", "report.html, MB"], sorted(rows))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (kernel, sizes, stages, commands)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, help="measure one part")
    only = parser.parse_args().only
    for part in [parts[only]] if only else parts.values():
        part()
