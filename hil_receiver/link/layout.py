"""The frame: where the preamble, the quiet gap, the pilots and the markers lie.

    guard | preamble | quiet | 64 pilots | marker | 64 pilots | marker | ... | guard

Everything here is part of the format on the air: a change needs a new FORMAT_VERSION.
"""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hil_receiver.arrays import ComplexArray, IntArray
from hil_receiver.errors import InputError
from hil_receiver.training import Training, zadoff_chu_sequence

FORMAT_VERSION = 1
GUARD = 8  # lengths are in symbols
PREAMBLE = 256
QUIET = 48
GROUP = 64
MARKER = 16
KNOWN_AMPLITUDE = 2.5  # of preamble and markers, where a received pilot has unit power
IF_CYCLES = 3 / 16  # per sample: clear of DC, of its own image and of a comparator's harmonics
MAX_FRAME_SAMPLES = 2**24  # over all chains


@dataclass(frozen=True)
class BareLayout:
    """One sample a pilot and nothing else, for a radio that captures in step with its DACs.

    With `serial`, one chain carries the rows of H·S̃ in turn; otherwise each antenna has a chain.
    """

    training: Training
    num_rx: int
    serial: bool

    @property
    def num_slots(self) -> int:
        """Pilot symbols on one chain."""
        return self.training.num_pilots * (self.num_rx if self.serial else 1)

    @property
    def period(self) -> int:
        """Samples in one frame."""
        return self.num_slots

    @property
    def capture_length(self) -> int:
        """Samples in a capture that is sure to hold a whole frame."""
        return self.period

    def waveform(self, pilots: ComplexArray) -> ComplexArray:
        """Return one frame [chains, period] that carries `pilots` [chains, num_slots]."""
        return pilots

    def describe(self) -> dict[str, Any]:
        return {
            "version": FORMAT_VERSION,
            "preamble": False,
            "serial": self.serial,
            "samples": self.period,
        }


@dataclass(frozen=True)
class FrameLayout(BareLayout):
    """A frame that a receiver can find with no shared trigger, oscillator or clock."""

    preamble_root: int
    oversampling: int

    def __post_init__(self) -> None:
        chains = 1 if self.serial else max(self.num_rx, self.training.num_tx)
        if self.period * chains > MAX_FRAME_SAMPLES:
            raise InputError(
                f"this frame would have {self.period * chains:,} samples; the limit is "
                f"{MAX_FRAME_SAMPLES:,}. Use fewer pilots or antennas, or less oversampling."
            )

    @property
    def num_markers(self) -> int:
        return -(-self.num_slots // GROUP)

    @property
    def num_symbols(self) -> int:
        used = 2 * GUARD + PREAMBLE + QUIET + self.num_slots + self.num_markers * MARKER
        return -(-used // 32) * 32  # whole cycles of the IF, and a length that DMA accepts

    @property
    def period(self) -> int:
        return self.num_symbols * self.oversampling

    @property
    def capture_length(self) -> int:
        slack = 2 * GUARD * self.oversampling + self.period // 1024  # for a slow transmit clock
        return -(-(2 * self.period + slack) // 16) * 16

    @cached_property
    def pilot_symbols(self) -> IntArray:
        """The symbol that carries each pilot, shape [num_slots]."""
        slots = np.arange(self.num_slots)
        return GUARD + PREAMBLE + QUIET + slots + slots // GROUP * MARKER

    @cached_property
    def anchor_symbols(self) -> IntArray:
        """The first symbol of each known run of MARKER symbols: the preamble's, then markers."""
        last_pilots = np.minimum(np.arange(1, self.num_markers + 1) * GROUP, self.num_slots) - 1
        preamble = GUARD + np.arange(0, PREAMBLE, MARKER)
        return np.concatenate([preamble, self.pilot_symbols[last_pilots] + 1])

    @cached_property
    def preamble_steps(self) -> ComplexArray:
        """The turn from each preamble symbol to the next: a Zadoff-Chu sequence.

        A carrier offset adds the same angle to every turn, so it cannot hide or move them.
        """
        return zadoff_chu_sequence(PREAMBLE + 1, self.preamble_root)[: PREAMBLE - 1]

    @cached_property
    def known(self) -> ComplexArray:
        """The frame's symbols with the pilots left out, shape [num_symbols]."""
        symbols = np.zeros(self.num_symbols, np.complex64)
        symbols[GUARD : GUARD + PREAMBLE] = np.cumprod(np.append(1, self.preamble_steps))
        markers = self.anchor_symbols[-self.num_markers :, None] + np.arange(MARKER)
        # Not quarter turns: a comparator's third harmonic would be a copy of those, and mislead.
        symbols[markers] = self._sequence("markers", markers.size, 256).reshape(markers.shape)
        return KNOWN_AMPLITUDE * symbols

    @cached_property
    def scrambler(self) -> ComplexArray:
        """A quarter turn for each pilot, shape [num_slots].

        It spreads the spectrum, and makes a comparator's offset look like noise. Quarter turns
        leave the training's phase offsets as they are.
        """
        return self._sequence("scrambler", self.num_slots, 4)

    @cached_property
    def carrier(self) -> ComplexArray:
        """The intermediate frequency, shape [capture_length]."""
        cycle = np.exp(2j * np.pi * IF_CYCLES * np.arange(16)).astype(np.complex64)
        return np.tile(cycle, self.capture_length // 16)

    def shape_pulses(self, symbols: ComplexArray) -> ComplexArray:
        """Return symbols [..., n] as Hann pulses; symbol k stands alone at sample k·oversampling.

        The pulse needs no receive filter, which a comparator could not apply, and never overshoots.
        """
        rise = np.sin(np.pi / 2 * np.arange(self.oversampling) / self.oversampling) ** 2
        steps = np.roll(symbols, -1, axis=-1) - symbols
        samples = symbols[..., None] + steps[..., None] * rise.astype(np.float32)
        return samples.reshape(*symbols.shape[:-1], -1)

    def waveform(self, pilots: ComplexArray, sync_chain: int = 0) -> ComplexArray:
        """Return one frame [chains, period]. `sync_chain` sends the preamble and the markers."""
        symbols = np.zeros((len(pilots), self.num_symbols), np.complex64)
        symbols[sync_chain] = self.known
        symbols[:, self.pilot_symbols] = pilots * self.scrambler
        return self.shape_pulses(symbols) * self.carrier[: self.period]

    def describe(self) -> dict[str, Any]:
        return super().describe() | {
            "preamble": True,
            "preamble_root": self.preamble_root,
            "oversampling": self.oversampling,
            "if_cycles_per_sample": IF_CYCLES,
        }

    def _sequence(self, purpose: str, count: int, num_phases: int) -> ComplexArray:
        # Keyed by the training, so that two ends that disagree on it cannot lock.
        training = self.training
        root = training.root if training.kind == "zc" else 0
        key = (purpose, training.kind, root, self.num_rx, training.num_tx, training.num_pilots)
        text = " ".join(map(str, (*key, *training.partial_columns)))
        digest = hashlib.shake_128(text.encode()).digest(count)
        turns = np.frombuffer(digest, np.uint8).astype(int) % num_phases / num_phases
        return np.exp(2j * np.pi * turns).astype(np.complex64)
