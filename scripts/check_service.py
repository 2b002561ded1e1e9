"""Measures the figures of docs/service.md, on Linux.

Usage: .venv/bin/python scripts/check_service.py [--requests 100000] [--skip-speed]
"""

import argparse
import functools
import resource
import statistics
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import is_dataclass
from multiprocessing import get_context
from typing import Any, NamedTuple

import numpy as np
import psutil
import zmq
from threadpoolctl import threadpool_limits

from hil_receiver import Client, Estimate, Observation, Settings, Training, estimate
from hil_receiver.adc import ONE_BIT, Adc
from hil_receiver.antennas import AntennaArray
from hil_receiver.estimators.dispatch import solve
from hil_receiver.estimators.reception import Reception, read_reception, solve_with_data
from hil_receiver.estimators.tracking import step
from hil_receiver.estimators.traits import METHODS
from hil_receiver.service import replies, requests, wire
from simulator import open_channels

CLIENTS, IN_FLIGHT, MEMORY_CAP = 8, 4, 2 * 2**30


class Case(NamedTuple):
    """A request, and what this process makes of it. Without an estimate, it must be refused."""

    kind: str
    message: bytes
    expected: Estimate | Reception | None = None
    memory: bytes = b""


def observe(
    channel: Any, training: Training, rng: np.random.Generator, adc: Adc = ONE_BIT, **more: Any
) -> Observation:
    clean = training.receive(channel)
    noise_std = more.pop("noise_std", 1.0)
    noise = np.reshape(noise_std, (-1, 1)) * (rng.normal(size=(*clean.shape, 2)) @ [1, 1j])
    thresholds = np.reshape(more.get("thresholds", np.zeros(len(clean))), (len(clean), -1))
    levels = adc.quantize(clean + noise - thresholds)
    return Observation(levels, training, noise_std, adc=adc, **more)


def receive_case(channel: Any, training: Training, rng: np.random.Generator) -> Case:
    sent = channel @ (rng.choice([1, -1], (training.num_tx, 16, 2)) @ [1, 1j]) / 8**0.5
    levels = ONE_BIT.quantize(sent + 0.3 * rng.normal(size=(*sent.shape, 2)) @ [1, 1j])
    seen, settings = observe(channel, training, rng, noise_std=0.3), Settings("adaptive")
    _, data = read_reception(seen, levels, "qpsk", {})
    message = requests.encode_request(0, [seen], settings, data)
    return Case("receive", message, solve_with_data(seen, data, settings))


def cases(seed: int) -> Iterator[Case]:
    """Yield requests that no other client has, so that the service's caches keep turning over."""
    rng = np.random.default_rng(seed)
    large, small = open_channels(seed=seed), open_channels(None, 8, 4, seed=seed)
    paper, short = Training.zadoff_chu(16, 64), Training.zadoff_chu(4, 32)

    def case(kind: str, seen: Observation, method: str) -> Case:
        settings = Settings(method)
        return Case(kind, requests.encode_request(0, [seen], settings), solve(seen, settings))

    memory = None
    for k, method in enumerate([*METHODS, *["frank-wolfe", "adaptive"] * 3]):
        own = Training.from_pilots(np.exp(2j * np.pi * rng.random((4, 24))))
        panel = AntennaArray.planar(2, 4, gains=rng.uniform(0.8, 1.2, 8))
        taps, wide = np.array([small[k], small[k + 1]]), Training.zadoff_chu(4, 32, num_taps=2)
        known = {"phases": np.zeros((8, 32)), "mask": rng.random((8, 32)) < 0.9}
        offsets = rng.normal(0, 0.3, (*(8, 32)[: 1 + k % 2], 2)) @ [1, 1j]
        good = [
            *(case("version 1", observe(large[k], paper, rng), "frank-wolfe") for _ in range(4)),
            case("version 1", observe(small[k], short, rng, ONE_BIT, **known), method),
            case(
                "bits", observe(small[k], short, rng, Adc(2 + k % 6, rng.uniform(0.3, 1))), method
            ),
            case("arrays", observe(small[k], short, rng, rx_array=panel), method),
            case("pilots", observe(small[k], own, rng), method),
            case("taps", observe(taps, wide, rng), method),
            case("thresholds", observe(small[k], short, rng, thresholds=offsets), method),
            case("noise", observe(small[k], short, rng, noise_std=rng.uniform(0.5, 2, 8)), method),
            *([receive_case(small[k], short, rng)] if k % 6 == 0 else []),
        ]
        seen, settings = observe(small[0], short, rng), Settings("adaptive")
        message = requests.encode_request(0, [seen], settings, requests.TrackStep(float(k), memory))
        result, memory = step(seen, float(k), memory, settings)
        yield from (*good, Case("tracked", message, result, memory))
        victim = [*(one.message for one in good), message][-1 - k % 10]
        huge = victim.replace(b'"num_rx":8', b'"num_rx":9').replace(b'"num_rx":16', b'"num_rx":-1')
        damaged = victim[: rng.integers(8, len(victim))], victim[:12] + b"\xff" + victim[13:], huge
        yield Case("malformed", damaged[k % 3])


def is_right(case: Case, text: bytes, payload: memoryview) -> bool:
    header = wire.parse_header(text)
    if case.expected is None or header["status"] != wire.OK:
        return case.expected is None and header["status"] == wire.INVALID
    if isinstance(case.expected, Reception):
        return is_same(replies.decode_reception(header, payload, "qpsk"), case.expected)
    (result,) = replies.decode_reply(header, payload, 1)
    return is_same(result, case.expected) and replies.reply_memory(header, payload) == case.memory


def is_same(found: Any, expected: Any) -> bool:
    """Compare every field of two results, but for the time that they took."""
    if is_dataclass(expected):
        names = vars(expected).keys() - {"seconds"}
        return all(is_same(getattr(found, name), getattr(expected, name)) for name in names)
    return (
        np.array_equal(found, expected) if isinstance(expected, np.ndarray) else found == expected
    )


def feed(endpoint: str, seed: int, count: int) -> Counter[tuple[str, bool]]:
    """Send `count` requests, a few at a time, and judge each reply."""
    threadpool_limits(1)  # as in the service, or sums would round differently
    known, tally = list(cases(seed)), Counter[tuple[str, bool]]()
    waiting: dict[int, Case] = {}
    with zmq.Context() as context, context.socket(zmq.DEALER) as peer:
        peer.linger, peer.rcvtimeo = 0, 300_000
        peer.connect(endpoint)
        for number in range(1, count + 1):
            case = known[number % len(known)]
            peer.send(case.message[:4] + number.to_bytes(4, "little") + case.message[8:])
            waiting[number] = case
            while len(waiting) >= (IN_FLIGHT if number < count else 1):
                answered, text, payload = wire.unpack(peer.recv())
                # A damaged envelope is refused with id 0, and refusals come in order.
                case = waiting.pop(answered or min(n for n in waiting if not waiting[n].expected))
                tally[case.kind, is_right(case, text, payload)] += 1
    return tally


def load(endpoint: str, client: Client, service: psutil.Process, total: int) -> bool:
    def answered() -> int:
        status = client.status()[endpoint] or {}
        return status["requests"] + status["errors"][wire.INVALID]

    before, samples = answered(), []
    with ProcessPoolExecutor(CLIENTS, get_context("spawn")) as pool:
        jobs = [pool.submit(feed, endpoint, seed, total // CLIENTS) for seed in range(CLIENTS)]
        while not all(job.done() for job in jobs):
            samples.append((answered() - before, service.memory_info().rss / 1e6))
            time.sleep(0.1)
        tally = sum((job.result() for job in jobs), Counter[tuple[str, bool]]())
    for kind in dict.fromkeys(kind for kind, _ in tally):
        print(f"{kind}: {tally[kind, True]:,} right, {tally[kind, False]:,} wrong")
    for share in (0.2, 0.6, 1.0):
        peak_mb = max(mb for count, mb in samples if count <= share * total)
        print(f"service's peak memory up to {share * total:,.0f} requests: {peak_mb:.1f} MB")
    return all(right for _, right in tally)


def speed(client: Client) -> None:
    """Alternate the three loops, so that a change in the machine's pace touches all alike."""
    rng, channels, training = np.random.default_rng(0), open_channels(), Training.zadoff_chu(16, 64)
    frames = [observe(channels[k], training, rng) for k in range(2000)]

    def median_s(call: Callable[[Observation], Estimate]) -> float:
        marks = [time.perf_counter()]
        for seen in frames:
            call(seen)
            marks.append(time.perf_counter())
        return float(np.median(np.diff(marks)))

    rounds = []
    for _ in range(8):
        local_s, remote_s = median_s(estimate), median_s(client.estimate)
        started = time.perf_counter()
        count = sum(1 for _ in client.estimate_many(frames * 2))
        rate = count / (time.perf_counter() - started)
        rounds.append((1e3 * local_s, 1e3 * (remote_s - local_s), rate, rate * local_s))
    figures = [statistics.median(column) for column in zip(*rounds[1:], strict=True)]
    print("estimate(): {:.3f} ms; a round trip adds {:.3f} ms".format(*figures))
    print("pipelined: {2:,.0f} frames/s, {3:.2f}× the one-thread loop".format(*figures))


def main(total: int, skip_speed: bool) -> bool:
    command = [sys.executable, "-m", "hil_receiver", "serve", "--bind", "tcp://127.0.0.1:*"]
    cap = functools.partial(resource.setrlimit, resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
    with psutil.Popen(
        [*command, "--workers", "2"],
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,  # a line a second about the malformed requests
        text=True,
        preexec_fn=cap,
    ) as service:
        try:
            endpoint = service.stdout.readline().strip()
            with Client(endpoint) as client:
                if not skip_speed:
                    speed(client)
                feed(endpoint, CLIENTS, 200)  # so that loading the kernels is not taken for growth
                return load(endpoint, client, service, total)
        finally:
            service.kill()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", dest="total", type=int, default=100_000)
    parser.add_argument("--skip-speed", action="store_true")
    sys.exit(not main(**vars(parser.parse_args())))
