"""A bench measures one frame at a time: TX driver, radio, capture."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from hil_receiver.arrays import ComplexArray
from hil_receiver.errors import InputError
from hil_receiver.frames import Frame
from hil_receiver.link.calibration import Calibration
from hil_receiver.link.capture import Capture
from hil_receiver.link.transmitter import Burst, array_burst, synthetic_burst
from hil_receiver.observation import noise_std_at
from hil_receiver.radios.rig import Rig


class Bench:
    """Captures a frame that is already on the air. Use it as a context manager.

    needs_channel  whether measure() must be given the channel to simulate or synthesise
    can_wait       false for a live stream, which goes on while nobody reads it
    """

    needs_channel = False
    can_wait = True

    def __init__(self, rig: Rig, capture: Capture, calibration: Calibration | None) -> None:
        self.rig, self.capture, self.calibration = rig, capture, calibration
        self.layout = capture.layout

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Silence the transmitter and let the radios go."""
        self.rig.close()

    @property
    def channel_label(self) -> str:
        return "synthetic channel from another transmitter" if self.layout.serial else "physical"

    def describe(self) -> dict[str, Any]:
        """Return what a recording keeps about the bench, as plain JSON values."""
        return {
            "profile": self.rig.profile.name,
            "channel": self.channel_label,
            "frame_layout": self.layout.describe(),
            "radio": self.rig.settings(),
            "calibration": self.calibration and self.calibration.describe(),
        }

    def start(self) -> None:
        """Put a typical frame on the air, where this bench is the one to do it."""

    def measure(self, index: int, channel: ComplexArray | None = None) -> Frame:
        """Return frame `index`. One without lock has no observation, and its link says why."""
        return self._receive(index)

    def probe(self, index: int) -> Frame:
        """Return a frame that shows the state of the link, whatever the channel."""
        return self.measure(index, self._plain_channel())

    def _plain_channel(self) -> ComplexArray:
        """Return a chirp: every entry has unit gain, and no training makes it peak."""
        steps = np.add.outer(np.arange(self.layout.num_rx), np.arange(self.layout.training.num_tx))
        return np.exp(1j * steps**2)

    def _receive(self, index: int, noise_std: float | None = None) -> Frame:
        samples = self.rig.receive(self.layout.capture_length)
        return self.capture.frame(index, samples, noise_std)

    def _array_burst(self) -> Burst:
        return array_burst(self.layout, 1 / self.calibration.tx if self.calibration else 1.0)

    def _checked(self, channel: ComplexArray | None) -> ComplexArray:
        shape = (self.layout.num_rx, self.layout.training.num_tx)
        if channel is None or np.shape(channel) != shape or not np.isfinite(channel).all():
            raise InputError(f"this bench needs a finite channel of shape {list(shape)}.")
        return np.asarray(channel)


class ArrayBench(Bench):
    """A chain for each antenna, and whatever lies between them."""

    def start(self) -> None:
        self.rig.transmitter.transmit(self._array_burst().waveform)


class SyntheticBench(Bench):
    """One chain sends what each receive antenna would get, one antenna after another."""

    needs_channel = True
    channel_label = "synthetic channel through real converters"

    def start(self) -> None:
        self.rig.transmitter.transmit(synthetic_burst(self.layout, self._plain_channel()).waveform)

    def measure(self, index: int, channel: ComplexArray | None = None) -> Frame:
        channel = self._checked(channel)
        self.rig.transmitter.transmit(synthetic_burst(self.layout, channel).waveform)
        return replace(self._receive(index), truth=channel)


class TwinBench(Bench):
    """The twin. Its own noise sets the SNR, so nothing is dithered."""

    needs_channel = True
    channel_label = "simulated"

    def __init__(self, rig: Rig, capture: Capture, calibration: Calibration | None) -> None:
        super().__init__(rig, replace(capture, snr_db=None), calibration)
        self._noise_std = noise_std_at(capture.snr_db or 0.0)
        self._twin: Any = rig.receiver
        self._scale = 1.0

    def start(self) -> None:
        if not self.layout.serial:
            self._send(self._array_burst())

    def measure(self, index: int, channel: ComplexArray | None = None) -> Frame:
        truth = self._checked(channel)
        if self.layout.serial:
            self._send(synthetic_burst(self.layout, truth))
            self._twin.set_scene(index, np.ones((1, 1)), self._noise_std * self._scale)
        else:
            truth = self._twin.set_scene(index, truth, self._noise_std * self._scale)
        return replace(self._receive(index, self._noise_std), truth=truth)

    def _send(self, burst: Burst) -> None:
        self._twin.transmit(burst.waveform)
        self._scale = burst.scale
