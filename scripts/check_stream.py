"""Plays a GNU Radio-style stream at the air's pace into `hil-rx run`, and counts what it loses.

Usage: .venv/bin/python scripts/check_stream.py [--seconds 60] [--rate 4e6] [flags of the run]
"""

import argparse
import itertools
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import psutil
import zmq
from scipy.ndimage import median_filter

from hil_receiver import Training, load_profile, load_run
from hil_receiver.link.plan import plan_layout
from hil_receiver.link.transmitter import synthetic_burst
from hil_receiver.metrics import decibels, nmse
from hil_receiver.support.array_types import ComplexArray
from simulator import open_channels

CHANNELS = 61  # a prime, so that a skipped run of frames is unlikely to be a whole cycle
ITEMS = 4096  # in a message, as a flowgraph's sink sends them
OFFSET = 0.01  # of the carrier, in cycles a sample


def messages(channels: ComplexArray) -> tuple[list[bytes], int]:
    """Return one cycle of the stream as a receiver would hear it, and a frame's length."""
    layout = plan_layout(load_profile("gnuradio"), Training.zadoff_chu(16, 64), 16)
    sent = np.concatenate([synthetic_burst(layout, channel).waveform[0] for channel in channels])
    cycles = round(OFFSET * len(sent)) * np.arange(len(sent)) / len(sent)
    noise = np.random.default_rng(0).normal(0, 0.002, (len(sent), 2)) @ [1, 1j]
    heard = (0.5 * sent * np.exp(2j * np.pi * cycles) + noise).astype(np.complex64)
    return [heard[k : k + ITEMS].tobytes() for k in range(0, len(heard), ITEMS)], layout.period


def play(sink: zmq.Socket, cycle: list[bytes], rate_hz: float, log: Path, run: psutil.Popen) -> int:
    """Send until the run ends. Return how many messages found the sink's queue full."""
    refused: list[float] = []
    due = time.monotonic()
    for message in itertools.cycle(cycle):
        if run.poll() is not None:
            break
        due += len(message) / 8 / rate_hz
        time.sleep(max(0.0, due - time.monotonic()))
        try:
            sink.send(message, zmq.DONTWAIT)
        except zmq.Again:
            refused.append(time.time())
    last_frame = log.stat().st_mtime if log.exists() else 0.0
    return sum(when < last_frame for when in refused)


def main(seconds: float, rate_hz: float, flags: list[str]) -> bool:
    source = open_channels()
    channels = np.array([source[k] for k in range(CHANNELS)])
    cycle, period = messages(channels)
    count = round(seconds * rate_hz / period)
    with (
        tempfile.TemporaryDirectory() as folder,
        zmq.Context() as context,
        context.socket(zmq.XPUB) as sink,
    ):
        sink.linger, sink.rcvtimeo, sink.xpub_nodrop = 0, 600_000, True  # so drops can be counted
        sink.bind("tcp://127.0.0.1:*")
        log = Path(folder, "frames.jsonl")
        words = ["--uri", sink.getsockopt_string(zmq.LAST_ENDPOINT), "--frames", str(count)]
        words += ["--method", "adaptive", "--snr-db", "0", "--out", folder, *flags]
        command = [sys.executable, "-m", "hil_receiver", "run", "gnuradio", *words]
        run = psutil.Popen(command, stdout=subprocess.DEVNULL)
        try:
            while not sink.poll(100):  # for the subscription
                if run.poll() is not None:
                    return False
            started = time.time()
            refused = play(sink, cycle, rate_hz, log, run)
        finally:
            if run.poll() is None:
                run.terminate()
        if run.wait():
            return False
        lag_s = log.stat().st_mtime - started - count * period / rate_hz
        result = load_run(folder)

    statuses = Counter(record["status"] for record in result.records)
    done = np.flatnonzero(np.isfinite(result.channels).all(axis=(1, 2)))
    units = channels / np.linalg.norm(channels, axis=(1, 2), keepdims=True)
    which = np.abs(np.einsum("frt,crt->fc", result.channels[done], units.conj())).argmax(axis=1)
    # A skipped frame shifts all that follow. A lone mismatch is an estimate nearer another channel.
    shifts = median_filter((which - done) % CHANNELS, 3, mode="mirror")
    skips, sent = np.count_nonzero(np.diff(shifts)), channels[(done + shifts) % CHANNELS]
    errors = nmse(sent, result.channels[done])
    print(f"{count:,} frames at {rate_hz / 1e6:g} MS/s: {dict(statuses)}")
    print(f"NMSE {decibels(errors.mean()):.1f} dB, and {decibels(errors.max()):.1f} dB at worst")
    print(f"{refused} messages dropped by the sink, {skips} breaks in the order of the frames")
    print(f"the last frame was written {lag_s:.2f} s after it was sent")
    return len(done) == count and not refused and not skips


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--rate", type=float, default=4e6, help="samples a second")
    args, rest = parser.parse_known_args()
    sys.exit(not main(args.seconds, args.rate, rest))
