"""Measures the figures of docs/service.md. Usage: .venv/bin/python scripts/check_service.py"""

import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import psutil
from benchmark import timed, twin_frames

from hil_receiver import Client, estimate
from hil_receiver.service.local import local_service

CLIENTS, FRAMES = 8, 100_000


def speed(client: Client) -> None:
    """Alternate the three loops, so that a change in the machine's pace touches all alike."""
    frames = twin_frames(16, 2000)
    seen = [frame.observation for frame in frames if frame.observation] * 2
    rounds = []
    for _ in range(8):
        local_s, remote_s = timed(estimate, frames)[0], timed(client.estimate, frames)[0]
        started = time.perf_counter()
        count = sum(1 for _ in client.estimate_many(seen))
        rate = count / (time.perf_counter() - started)
        rounds.append((1e3 * local_s, 1e3 * (remote_s - local_s), rate, rate * local_s))
    figures = [statistics.median(column) for column in zip(*rounds[1:], strict=True)]
    print("estimate(): {:.3f} ms; a round trip adds {:.3f} ms".format(*figures))
    print("pipelined: {2:,.0f} frames/s, {3:.2f}× the one-thread loop".format(*figures))


def feed(endpoint: str, number: int) -> int:
    """Send frames that no other client has, and count the answers that are right."""
    seen = [f.observation for f in twin_frames(16, 50 * (number + 1))[-50:] if f.observation]
    expected = [estimate(one.signs, one.training, one.noise_std).channel for one in seen]
    with Client(endpoint) as client:
        results = client.estimate_many(seen[k % 50] for k in range(FRAMES // CLIENTS))
        return sum(np.array_equal(r.channel, expected[k % 50]) for k, r in enumerate(results))


def load(endpoint: str, client: Client) -> None:
    (service,) = psutil.Process().children()

    def answered() -> int:
        return (client.status()[endpoint] or {})["frames"]

    before, samples = answered(), []
    with ProcessPoolExecutor(CLIENTS, get_context("spawn")) as pool:
        jobs = [pool.submit(feed, endpoint, number) for number in range(CLIENTS)]
        while not all(job.done() for job in jobs):
            samples.append((answered() - before, service.memory_info().rss / 1e6))
            time.sleep(0.1)
        print(
            f"{CLIENTS} clients: {sum(job.result() for job in jobs):,} of {FRAMES:,} answers right"
        )
    for share in (0.2, 0.6, 1.0):
        peak_mb = max(mb for count, mb in samples if count <= share * FRAMES)
        print(f"service's peak memory up to {share * FRAMES:,.0f} frames: {peak_mb:.1f} MB")


if __name__ == "__main__":
    with local_service() as address, Client(address) as connection:
        speed(connection)
        load(address, connection)
