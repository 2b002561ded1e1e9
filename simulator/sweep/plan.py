"""What a sweep measures."""

import hashlib
import importlib.metadata
import itertools
import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from hil_receiver.arrays import ComplexArray
from hil_receiver.checks import check_size, real_number, whole_number
from hil_receiver.errors import InputError
from hil_receiver.estimators.dispatch import METHODS, check_method
from hil_receiver.estimators.settings import Settings
from hil_receiver.metrics import normalize, nuclear_norm_percentile
from hil_receiver.observation import noise_std_at
from hil_receiver.profiles.profile import Profile, load_profile
from hil_receiver.training import Training
from simulator.channels.models import Rays, few_path_rays
from simulator.channels.source import Channels

BATCH = 10  # trials that are sent, seeded and saved together
MAX_POINTS, MAX_ESTIMATES = 10_000, 5_000_000
BOUND = "cramer-rao"
_DEFAULT_BLOCKS = 4
_PERCENTILE_DRAWS = 1000

Impairments = tuple[tuple[str, Any], ...]


@dataclass(frozen=True)
class Point:
    """One setting of every axis. `impairments` holds keys of a profile's [twin] table."""

    num_rx: int
    num_tx: int
    training: str
    pilots: int
    snr_db: float
    impairments: Impairments = ()

    def axes(self) -> dict[str, Any]:
        values = asdict(self)
        del values["impairments"]
        return values | dict(self.impairments)

    def build_training(self) -> Training:
        return Training.of_kind(self.training, self.num_tx, self.pilots)


@dataclass(frozen=True, eq=False)
class Batch:
    """All that a worker needs, so that it reads no channel file or profile.

    `key` is the point's number and the first trial's. `rays` is empty where there is no bound.
    """

    key: tuple[int, int]
    point: Point
    seed: int
    channels: list[ComplexArray]
    rays: list[Rays]
    methods: dict[str, Settings]
    blind: bool
    profile: Profile | None


@dataclass(frozen=True, eq=False)
class Plan:
    """Every method at every point, on the same `trials` channels.

    channels         one source for each array size
    impairments      the values to try for each key of [twin]
    profile          the twin to measure through; None with no impairments is the paper's equation
    blind            estimate the noise level from the bits
    beta_percentile  take β from the channels, for each size
    """

    channels: Sequence[Channels]
    snrs_db: Sequence[float]
    pilots: Sequence[int | None] = (None,)
    trainings: Sequence[str] = ("zc",)
    methods: Sequence[str] = tuple(METHODS)
    impairments: dict[str, Sequence[Any]] = field(default_factory=dict)
    profile: str | None = None
    trials: int = 100
    seed: int = 0
    settings: Settings = field(default_factory=Settings)
    blind: bool = False
    beta_percentile: float | None = None

    def __post_init__(self) -> None:
        whole_number("the number of trials", self.trials, 1, MAX_ESTIMATES)
        whole_number("seed", self.seed, 0, 2**63 - 1)
        if self.beta_percentile is not None and self.settings.beta is not None:
            raise InputError("--beta and --beta-percentile both set β. Pass one of them.")
        axes = [self.channels, self.snrs_db, self.pilots, self.trainings]
        count = math.prod(map(len, [*axes, *self.impairments.values()]))
        if count > MAX_POINTS or count * self.trials * len(self.methods) > MAX_ESTIMATES:
            raise InputError(
                f"{count:,} points of {self.trials:,} trials are past the limit of {MAX_POINTS:,} "
                f"points and {MAX_ESTIMATES:,} estimates. Split the sweep."
            )
        if self.beta_percentile is not None:
            real_number("the percentile", self.beta_percentile, 0, 100)
        for method in self.methods:
            check_method(method)
        for point in self.points():
            noise_std_at(point.snr_db)
            check_size(point.num_rx, point.num_tx, point.pilots)
            point.build_training()
        for impairments in self._impairment_grid():
            self._twin(impairments)

    def points(self) -> list[Point]:
        sizes = [source.shape for source in self.channels]
        grid = itertools.product(
            sizes, self.trainings, self.pilots, self._impairment_grid(), self.snrs_db
        )
        return [
            Point(rx, tx, kind, _DEFAULT_BLOCKS * tx if pilots is None else pilots, snr_db, faults)
            for (rx, tx), kind, pilots, faults, snr_db in grid
        ]

    def batches(self, done: set[tuple[int, int]]) -> Iterator[Batch]:
        """Yield the work that is left, a point at a time."""
        sources = {source.shape: (source, self._methods(source)) for source in self.channels}
        for number, point in enumerate(self.points()):
            source, methods = sources[point.num_rx, point.num_tx]
            profile = self._twin(point.impairments)
            for first in range(0, self.trials, BATCH):
                if (number, first) not in done:
                    drawn = self.draw(source, range(first, min(first + BATCH, self.trials)))
                    yield Batch(
                        (number, first), point, self.seed, *drawn, methods, self.blind, profile
                    )

    def draw(self, source: Channels, trials: range) -> tuple[list[ComplexArray], list[Rays]]:
        """Return the trials' channels, and their paths where the bound applies to them."""
        if source.name != "few-path" or source.count:
            return [source[k] for k in trials], []
        rays = [few_path_rays(np.random.default_rng([self.seed, 1, k])) for k in trials]
        return [normalize(paths.channel(*source.shape)) for paths in rays], rays

    def describe(self) -> dict[str, Any]:
        """Return all that the results depend on, as JSON values. Files count by their content."""
        described = {
            **vars(self),
            "channels": [_describe_channels(source) for source in self.channels],
            "methods": [[name, _digest_file(name.rpartition(":")[0])] for name in self.methods],
            "impairments": list(self.impairments.items()),
            "profile": self.profile and _digest_file(str(load_profile(self.profile).path)),
            "settings": {**asdict(self.settings), "method": None},
            "release": importlib.metadata.version("hil-receiver"),
        }
        return json.loads(json.dumps(described))

    def _impairment_grid(self) -> list[Impairments]:
        grid = itertools.product(*self.impairments.values())
        return [tuple(zip(self.impairments, values, strict=True)) for values in grid]

    def _twin(self, impairments: Impairments) -> Profile | None:
        overrides = {f"twin.{key}": value for key, value in impairments}
        if self.profile is None:
            # Without a preamble, nothing would be synchronised.
            return (
                load_profile("twin", {"frame.preamble": True, **overrides}) if overrides else None
            )
        profile = load_profile(self.profile, overrides)
        if not profile.is_twin:
            raise InputError(f"{profile.name} drives a radio. A sweep needs a twin's profile.")
        return profile

    def _methods(self, source: Channels) -> dict[str, Settings]:
        settings = self.settings
        if self.beta_percentile is not None:
            channels = (source[k] for k in range(source.count or _PERCENTILE_DRAWS))
            settings = replace(
                settings, beta=nuclear_norm_percentile(channels, self.beta_percentile)
            )
        return {name: replace(settings, method=name) for name in self.methods}


def _describe_channels(source: Channels) -> list[Any]:
    if source.stored is None:
        return [source.name, *source.shape, source.seed]
    return [hashlib.sha256(np.ascontiguousarray(source.stored).data).hexdigest(), *source.shape]


def _digest_file(name: str) -> str | None:
    return hashlib.sha256(Path(name).read_bytes()).hexdigest() if Path(name).is_file() else None
