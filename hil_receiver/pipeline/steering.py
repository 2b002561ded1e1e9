"""Sound the channel, steer beams by that estimate, and send the payload on them."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Protocol

from hil_receiver.antennas import AntennaArray
from hil_receiver.estimators.result import Estimate
from hil_receiver.frames import Frame
from hil_receiver.modulation import beams
from hil_receiver.pipeline.payload import PayloadFormat
from hil_receiver.support.array_types import ComplexArray


class Measurer(Protocol):
    """A bench, or a sweep's ideal link."""

    def measure(
        self,
        index: int,
        channel: ComplexArray | None,
        *,
        beams: ComplexArray | None = None,
        symbols: ComplexArray | None = None,
        sounding: bool = False,
    ) -> Frame:
        """As `Bench.measure`. A `sounding` sees the same channel as the frame, with other noise."""


@dataclass
class EstimateWanted:
    """A frame that its source needs estimated before it can go on, as it does to steer beams.

    Whoever takes it sets `estimate`, uncalibrated, unless there was no lock.
    """

    frame: Frame
    estimate: Estimate | None = None


Steering = Generator[EstimateWanted, None, Frame]


def steered_frame(
    bench: Measurer,
    payload: PayloadFormat | None,
    tx_array: AntennaArray,
    index: int,
    channel: ComplexArray | None,
    sounding: Frame | None = None,
) -> Steering:
    """Return frame `index`. Where it needs beams, first yield a sounding to be estimated.

    Separate users cannot steer together. After a sounding without lock, no payload is sent.
    A caller that has already measured the `sounding` may pass it.
    """
    if payload is None:
        return bench.measure(index, channel)
    if tx_array.kind == "separate":
        chosen = payload.fixed_beams(tx_array.size)
    else:
        wanted = EstimateWanted(sounding or bench.measure(index, channel, sounding=True))
        yield wanted
        if wanted.estimate is None:
            return bench.measure(index, channel)
        chosen = beams(wanted.estimate.channel, payload.streams)
    return bench.measure(index, channel, beams=chosen, symbols=payload.sent_symbols(index))


def steer_with(estimate: Estimate | None, steering: Steering) -> Frame:
    """Return the frame of `steered_frame`, where its sounding's estimate is already known."""
    while True:
        try:
            next(steering).estimate = estimate
        except StopIteration as end:
            return end.value
