"""Measure the figures of docs/link.md: accuracy, lock, calibration and speed.

    python scripts/check_radios.py [--channels FILE] [accuracy] [lock] [calibration] [speed]

Benches run through pyadi-iio and libiio against emulated radios. Exits 1 if a target is missed.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from hil_receiver import Settings, Training, quantize
from hil_receiver.arrays import ComplexArray
from hil_receiver.estimators.dispatch import solve
from hil_receiver.frames import Frame
from hil_receiver.link.layout import FrameLayout
from hil_receiver.link.level import complex_noise
from hil_receiver.link.sync import LOCK_THRESHOLD, Lock, Synchroniser
from hil_receiver.link.transmitter import synthetic_burst
from hil_receiver.metrics import nmse_db
from hil_receiver.profiles.profile import Profile, load_profile
from hil_receiver.radios.benches import open_bench
from hil_receiver.radios.calibrating import measure_calibration
from simulator.channels.source import Channels, open_channels
from simulator.iiod.bench import EmulatedBench
from simulator.impairments import oscillator, sample_cyclic

Results = Iterator[tuple[str, bool | None]]  # a line, and whether it met its target if it has one
TRAINING = Training.zadoff_chu(16, 64)
USB_SAMPLES_PER_S = 5e6


def accuracy(channels: Channels) -> Results:
    def run(profile: Profile, snr_db: float, **options: Any) -> tuple[float, int]:
        with open_bench(profile, TRAINING, 16, snr_db=snr_db, **options) as bench:
            frames = [bench.measure(index, channels[index]) for index in range(200)]
        return score(frames), sum(frame.link.locked for frame in frames)

    for snr_db in (-10, 0, 10):
        ideal, _ = run(load_profile("twin"), snr_db)
        yield f"{snr_db:+3d} dB  twin           NMSE {ideal:6.2f} dB", None
        for name in ("twin_impaired", "pluto_cable", "pluto_pair"):
            profile = load_profile(name)
            if profile.is_twin:
                nmse, locked = run(profile, snr_db)
            else:
                with EmulatedBench(profile) as radios:
                    nmse, locked = run(profile, snr_db, uris=radios.uris)
            line = f"{snr_db:+3d} dB  {name:14} NMSE {nmse:6.2f} dB, {locked} of 200 locked"
            yield line, abs(nmse - ideal) < 1


def lock(channels: Channels) -> Results:
    rng = np.random.default_rng(0)
    layout = FrameLayout(TRAINING, 16, True, 71, 8)
    find, ticks = Synchroniser(layout).find, np.arange(layout.capture_length, dtype=float)

    def frame(index: int, root: int = 71) -> ComplexArray:
        burst = synthetic_burst(FrameLayout(TRAINING, 16, True, root, 8), channels[index])
        times = (ticks - rng.uniform(0, layout.period)) * (1 + rng.uniform(-50e-6, 50e-6))
        turn = oscillator(ticks + rng.uniform(0, 1e6), rng.uniform(-0.03, 0.03), 0, rng)
        return sample_cyclic(burst.waveform, times) * turn / burst.scale

    def signs(signal: ComplexArray, snr_db: float) -> ComplexArray:
        return quantize(signal + complex_noise(rng, (1, len(ticks)), 10 ** (-snr_db / 20)))

    for snr_db in (0, -10, -13, -15):
        found = [find(signs(frame(index), snr_db)) for index in range(500)]
        count = sum(isinstance(result, Lock) for result in found)
        yield f"{snr_db:+3d} dB  {count} of 500 frames lock", count >= 495 if snr_db == 0 else None
    others = [root for root in range(1, 257) if root != 71]
    impostors: dict[str, Callable[[int], ComplexArray]] = {
        "noise": lambda _: np.zeros((1, 1), np.complex64),
        "a tone": lambda _: oscillator(ticks, rng.uniform(0.05, 0.33), 0, rng)[None],
        "another root": lambda index: frame(index, others[index % len(others)]),
    }
    for name, make in impostors.items():
        scores = np.array([find(signs(make(k), rng.uniform(0, 40))).score for k in range(1000)])
        count = int((scores >= LOCK_THRESHOLD).sum())
        yield f"{count} of 1,000 captures of {name} lock; best score {scores.max():.3f}", not count


def calibration(_channels: Channels) -> Results:
    for name in ("pluto_2x2", "fmcomms5_4x4", "pluto_switched"):
        profile = load_profile(name)
        size = profile.num_rx or 0
        errors: dict[str, list[float]] = {"ideal chains": [], "calibrated": [], "uncalibrated": []}
        for seed in range(10):
            hidden = open_channels(None, size, size, seed=seed)[0]
            for case, values in errors.items():
                values.append(10 ** (physical_nmse_db(profile, hidden, case, seed) / 10))
        means = {case: 10 * np.log10(np.mean(values)) for case, values in errors.items()}
        line = ", ".join(f"{case} {value:.2f} dB" for case, value in means.items())
        yield f"{name:15} {line}", means["calibrated"] < means["ideal chains"] + 1


def physical_nmse_db(profile: Profile, hidden: ComplexArray, case: str, seed: int) -> float:
    ideal, size = case == "ideal chains", len(hidden)
    with (
        tempfile.TemporaryDirectory() as folder,
        EmulatedBench(profile, np.ones_like(hidden), seed=seed, ideal_chains=ideal) as radios,
    ):
        options: dict[str, Any] = {"uris": radios.uris, "snr_db": 0, "seed": seed}
        if case == "calibrated":
            options["calibration"] = Path(folder) / "calibration.json"
            measure_calibration(profile, size, size, uris=radios.uris).save(options["calibration"])
        radios.air.channel = hidden
        with open_bench(profile, Training.zadoff_chu(size, 64), size, **options) as bench:
            return score([bench.measure(index) for index in range(30)], hidden)


def speed(channels: Channels) -> Results:
    command = [str(Path(sys.executable).with_name("hil-sim")), "radio", "pluto_cable"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as emulator:
        try:
            assert emulator.stdout is not None
            uris = [emulator.stdout.readline().decode().strip()]
            bench = open_bench(load_profile("pluto_cable"), TRAINING, 16, uris=uris, snr_db=0)
            with closing(bench):
                rig, layout = bench.rig, bench.layout
                rig.transmitter.transmit(synthetic_burst(layout, channels[0]).waveform)
                stamps = np.empty((300, 3, 2))
                for index, stamp in enumerate(stamps):
                    stamp[0] = time.perf_counter(), time.process_time()
                    samples = rig.receive(layout.capture_length)
                    stamp[1] = time.perf_counter(), time.process_time()
                    bench.capture.frame(index, samples)
                    stamp[2] = time.perf_counter(), time.process_time()
        finally:
            emulator.terminate()
    usb_ms = 1e3 * layout.capture_length / USB_SAMPLES_PER_S
    yield f"a capture of {layout.capture_length:,} samples needs {usb_ms:.2f} ms over USB", None
    for clock, name in ((1, "this process's CPU"), (0, "wall, with the emulator's work")):
        read, sync = (1e3 * median(np.diff(stamps[:, :, clock])[:, step]) for step in (0, 1))
        ratio = (read + sync) / usb_ms
        line = f"{name}: capture {read:.2f} ms + sync {sync:.2f} ms = {ratio:.2f} of that"
        yield line, ratio < 1 if clock else None


def score(frames: list[Frame], hidden: ComplexArray | None = None) -> float:
    truths, estimates = [], []
    for frame in frames:
        if frame.observation is not None:
            channel = solve(frame.observation, Settings()).channel
            estimates.append(channel if frame.correction is None else channel * frame.correction)
            truths.append(frame.truth if hidden is None else hidden)
    return nmse_db(np.array(truths), np.array(estimates))


def main() -> int:
    checks = {check.__name__: check for check in (accuracy, lock, calibration, speed)}
    parser = argparse.ArgumentParser(description=(__doc__ or "").splitlines()[0])
    parser.add_argument("checks", nargs="*", help=f"any of {', '.join(checks)} (default: all)")
    parser.add_argument("--channels", help="16×16 channels: a file or a model (default: nyusim)")
    args = parser.parse_args()
    if unknown := set(args.checks) - set(checks):
        parser.error(f"unknown check {unknown.pop()!r}")
    channels, missed = open_channels(args.channels, 16, 16), False
    for name in args.checks or checks:
        print(name)
        for line, met in checks[name](channels):
            missed |= met is not None and not met
            print(f"  {line}{'' if met is None else '  ok' if met else '  MISSED'}", flush=True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
