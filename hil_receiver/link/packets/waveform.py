"""A known waveform, as the search, the estimators and the transmitter each need it."""

import numpy as np

from hil_receiver.support.array_types import ComplexArray
from hil_receiver.support.caching import cached_property
from hil_receiver.support.checks import MAX_OWN_ENTRIES, MAX_TAPS, whole_number
from hil_receiver.support.errors import InputError
from hil_receiver.training import Training

SHORTEST = 16  # samples; noise matches the signs of a shorter one too often
LONGEST = 2**15  # the search's time grows with the length, and its memory too
_SILENCE = 1e-6  # of the peak: what an inverse FFT leaves where it should give zero
_SHORTEST_GAP = 1024  # samples: four times the most taps, so that no echo reaches the next packet


class Waveform:
    """What each transmit antenna sends, at the capture's sample rate. A tap is one sample.

    values  [num_tx, length] at a peak of 1, without the silence at either end
    lead    how many silent samples came before `values`
    """

    def __init__(self, given: ComplexArray, num_taps: int = 1) -> None:
        sizes = np.abs(given).max(axis=0)
        if not 0 < sizes.max(initial=0) < np.inf:
            raise InputError("the waveform must be finite, and not all zeros. Check --waveform.")
        first, last = np.flatnonzero(sizes > _SILENCE * sizes.max())[[0, -1]]
        self.values = np.array(given[:, first : last + 1], complex) / sizes.max()
        self.lead, self._tail = int(first), len(sizes) - 1 - int(last)
        self.num_tx, self.length = self.values.shape
        self.num_taps = whole_number("--taps", num_taps, 1, MAX_TAPS)
        self._check_size()

    @property
    def span(self) -> int:
        """The samples that one packet reaches through all its taps."""
        return self.length + self.num_taps - 1

    @cached_property
    def training(self) -> Training:
        """The waveform as pilots. Zeros after it make the training's cyclic delays linear."""
        padded = np.pad(self.values, ((0, 0), (0, self.num_taps - 1)))
        return Training.from_pilots(padded, self.num_taps, self.span)

    @cached_property
    def templates(self) -> ComplexArray:
        """What each antenna that is not silent sends, at unit energy."""
        norms = np.linalg.norm(self.values, axis=1)
        sending = norms > _SILENCE * norms.max()
        return self.values[sending] / norms[sending, None]

    @cached_property
    def duration(self) -> int:
        """The longest time for which one antenna sends, from its first sample to its last."""
        return max(
            int(np.ptp(np.flatnonzero(np.abs(row) > _SILENCE))) + 1 for row in self.templates
        )

    def repeated(self, least: int = 0) -> ComplexArray:
        """Return the waveform and a gap, for a transmitter to repeat: `least` samples or more."""
        gap = max(self.lead + self._tail, self.length, _SHORTEST_GAP)
        period = -(-max(self.length + gap, least) // 32) * 32  # a length that DMA accepts
        return np.pad(self.values, ((0, 0), (self.lead, period - self.length - self.lead)))

    def _check_size(self) -> None:
        num_tx, length, taps = self.num_tx, self.length, self.num_taps
        if not SHORTEST <= length <= LONGEST:
            fix = "Give only the packet's preamble." if length > LONGEST else "Use a longer one."
            raise InputError(
                f"a waveform must have {SHORTEST} to {LONGEST:,} samples, and this one has "
                f"{length:,}. {fix}"
            )
        # Half the samples are left over, to measure the noise and to tell a packet from it.
        fitting = min(length // (2 * num_tx), MAX_OWN_ENTRIES // (num_tx * self.span))
        if taps > fitting:
            antennas = f" on {num_tx} antennas" if num_tx > 1 else ""
            if not fitting:
                raise InputError(
                    f"a waveform{antennas} must have {2 * num_tx:,} to "
                    f"{MAX_OWN_ENTRIES // num_tx:,} samples, and this one has {length:,}. "
                    "Check that it is [antennas, samples]."
                )
            raise InputError(
                f"{taps} taps are too many for a waveform of {length:,} samples{antennas}. "
                f"Use --taps {fitting} or fewer."
            )
