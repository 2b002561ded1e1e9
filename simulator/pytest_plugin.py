"""pytest fixtures for integration tests against the twin. pytest finds them by itself."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import pytest

from hil_receiver import Client, Frame, Training, load_profile, open_bench
from hil_receiver.link.plan import ArraySpec
from hil_receiver.runs.options import TrainingOptions
from hil_receiver.runs.setup import choose_training
from hil_receiver.service.local import local_service
from simulator.channels.source import open_channels


@pytest.fixture(scope="session")
def hil_client() -> Iterator[Client]:
    """A Client of an estimation service that runs in its own process, on loopback."""
    with local_service() as endpoint, Client(endpoint) as client:
        yield client


@pytest.fixture
def hil_twin() -> Callable[..., list[Frame]]:
    """A function that returns frames from the twin: hil_twin(10, training, snr_db=5)."""
    return twin_frames


def twin_frames(
    count: int,
    training: Training | None = None,
    *,
    num_rx: int | None = None,
    snr_db: float | None = None,
    channels: str | None = None,
    seed: int = 0,
    profile: str = "twin",
    overrides: Mapping[str, Any] | None = None,
    bits: int | None = None,
    rx_array: ArraySpec = None,
    tx_array: ArraySpec = None,
) -> list[Frame]:
    loaded = load_profile(profile, overrides)
    num_tx, taps = (training.num_tx, training.num_taps) if training else (None, loaded.num_taps)
    options: dict[str, Any] = {
        "seed": seed,
        "rx_array": loaded.array("rx", rx_array, num_rx),
        "tx_array": loaded.array("tx", tx_array, num_tx),
    }
    source = open_channels(channels, num_rx, num_tx, num_taps=taps, **options)
    (num_rx, num_tx), taps = source.shape, source.num_taps
    training = training or choose_training(TrainingOptions(taps=taps), num_tx)
    with open_bench(loaded, training, num_rx, snr_db=snr_db, bits=bits, **options) as bench:
        return [bench.measure(index, source[index]) for index in range(count)]
