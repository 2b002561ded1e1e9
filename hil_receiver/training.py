"""Pilot blocks: a unitary matrix S, sent again and again at small phase offsets."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from hil_receiver.arrays import ComplexArray, IntArray, RealArray
from hil_receiver.checks import MAX_ANTENNAS, MAX_PILOTS, whole_number
from hil_receiver.errors import InputError, unknown_name

KINDS = ("zc", "dft")
LARGEST_MATMUL = 32  # above this an FFT is faster, and keeps the cost near N²


def zadoff_chu_sequence(length: int, root: int = 1) -> ComplexArray:
    """Return z[n] = exp(−jπ·root·n(n + length mod 2)/length), of unit magnitude, shape [length]."""
    n = np.arange(length, dtype=np.int64)
    half_turns = (n * (n + length % 2) % (2 * length)) * (root % (2 * length)) % (2 * length)
    return np.exp(-1j * np.pi * half_turns / length)


@dataclass(frozen=True)
class Training:
    """What the transmitter sends. Build one with `zadoff_chu` or `dft`.

    Pilot p is column `columns[p]` of `block`, turned by `offsets[p]`. Whole blocks send their
    columns in order; a partial last block sends `partial_columns`.
    """

    kind: str
    num_tx: int
    num_pilots: int
    root: int = 1
    partial_columns: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.kind, str) or self.kind not in KINDS:
            raise unknown_name("training", self.kind, KINDS)
        num_tx, num_pilots = _checked_counts(self.num_tx, self.num_pilots)
        root = whole_number("root", self.root, 1, 2**16 - 1)
        if self.kind == "zc" and math.gcd(root, num_tx) != 1:
            raise InputError(
                f"Zadoff-Chu root {root} shares a factor with {num_tx} antennas, so its shifts "
                "are not orthogonal. Choose a coprime root, such as 1."
            )
        if not isinstance(self.partial_columns, tuple | list | np.ndarray):
            raise InputError("partial_columns must be a list of column numbers.")
        partial = tuple(whole_number("a column", c, 0, num_tx - 1) for c in self.partial_columns)
        if not len(partial) == len(set(partial)) == num_pilots % num_tx:
            raise InputError(
                f"{num_pilots} pilots on {num_tx} antennas need {num_pilots % num_tx} distinct "
                "partial_columns. Training.zadoff_chu() and Training.dft() choose them for you."
            )
        vars(self).update(num_tx=num_tx, num_pilots=num_pilots, root=root, partial_columns=partial)

    @classmethod
    def zadoff_chu(cls, num_tx: int, num_pilots: int, *, root: int = 1, seed: int = 0) -> Self:
        """Return circular shifts of a Zadoff-Chu sequence. `seed` picks a partial block."""
        return cls.of_kind("zc", num_tx, num_pilots, root=root, seed=seed)

    @classmethod
    def dft(cls, num_tx: int, num_pilots: int, *, seed: int = 0) -> Self:
        """Return the columns of a DFT matrix, a beam sweep. `seed` picks a partial block."""
        return cls.of_kind("dft", num_tx, num_pilots, seed=seed)

    @classmethod
    def of_kind(
        cls, kind: str, num_tx: int, num_pilots: int, *, root: int = 1, seed: int = 0
    ) -> Self:
        """Return the training named "zc" or "dft"."""
        num_tx, num_pilots = _checked_counts(num_tx, num_pilots)
        rng = np.random.default_rng(whole_number("seed", seed, 0, 2**63 - 1))
        partial = sorted(rng.permutation(num_tx)[: num_pilots % num_tx].tolist())
        return cls(kind, num_tx, num_pilots, root, tuple(partial))

    @property
    def num_blocks(self) -> int:
        """The paper's B, with a partial block counted."""
        return -(-self.num_pilots // self.num_tx)

    @cached_property
    def block(self) -> ComplexArray:
        """The paper's unitary S, shape [num_tx, num_tx]."""
        n = np.arange(self.num_tx)
        if self.kind == "zc":
            entries = zadoff_chu_sequence(self.num_tx, self.root)[(n[:, None] - n) % self.num_tx]
        else:
            entries = np.exp(-2j * np.pi * n / self.num_tx)[np.outer(n, n) % self.num_tx]
        return _read_only(entries / math.sqrt(self.num_tx))

    @cached_property
    def columns(self) -> IntArray:
        """The column of S in each pilot, shape [num_pilots]."""
        whole = np.tile(np.arange(self.num_tx), self.num_pilots // self.num_tx)
        return _read_only(np.concatenate([whole, np.array(self.partial_columns, dtype=int)]))

    @cached_property
    def offsets(self) -> RealArray:
        """Each pilot's turn in radians, πb/2B for block b, shape [num_pilots]."""
        blocks = np.arange(self.num_pilots) // self.num_tx
        return _read_only(np.pi * blocks / (2 * self.num_blocks))

    @cached_property
    def pilots(self) -> ComplexArray:
        """The paper's S̃: one unit-norm pilot a column, shape [num_tx, num_pilots]."""
        return _read_only(self.block[:, self.columns] * np.exp(1j * self.offsets))

    def to_channel(self, pseudo_channel: ComplexArray) -> ComplexArray:
        """Return H = G·Sᴴ for the pseudo-channel G = H·S, shape [num_rx, num_tx]."""
        if self.num_tx <= LARGEST_MATMUL:
            return pseudo_channel @ self._inverse
        if self.kind == "dft":
            return np.fft.ifft(pseudo_channel, norm="ortho")
        return np.fft.ifft(np.fft.fft(pseudo_channel) * self._inverse_spectrum)

    @cached_property
    def _inverse(self) -> ComplexArray:
        return np.ascontiguousarray(self.block.conj().T)

    @cached_property
    def _inverse_spectrum(self) -> ComplexArray:
        return np.fft.fft(zadoff_chu_sequence(self.num_tx, self.root).conj(), norm="ortho")


def _checked_counts(num_tx: int, num_pilots: int) -> tuple[int, int]:
    return (
        whole_number("the number of transmit antennas", num_tx, 1, MAX_ANTENNAS),
        whole_number("the number of pilots", num_pilots, 1, MAX_PILOTS),
    )


def _read_only(array: Any) -> Any:
    array.flags.writeable = False
    return array
