"""What a detector returns."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from hil_receiver.modulation import Bits, modulation_named
from hil_receiver.support.array_types import ComplexArray, RealArray


@dataclass(frozen=True, eq=False)
class Detection:
    """What `detect` found. With OFDM, each block's subcarriers take the place of its samples.

    Attributes:
        symbols: the likeliest constellation points [streams, samples], of unit mean energy
        bits: their bits [streams, samples, bits a symbol]; the even ones choose I
        llrs: the soft bits, log P(0)/P(1), in the shape of `bits`
        soft_symbols: the equalised samples [streams, samples], which are not drawn towards their
            own constellation points
    """

    symbols: ComplexArray
    bits: Bits
    llrs: RealArray
    soft_symbols: ComplexArray

    @classmethod
    def from_llrs(cls, modulation: str, llrs: RealArray, soft_symbols: ComplexArray) -> Self:
        """Decide each bit by its soft bit. @private"""
        bits = (llrs < 0).astype(np.uint8)
        return cls(modulation_named(modulation).modulate(bits), bits, llrs, soft_symbols)

    @property
    def expected_bit_errors(self) -> float:
        """The number of wrong bits that the soft bits imply."""
        odds = np.exp(-np.abs(self.llrs))
        return float(np.sum(odds / (1 + odds)))
