"""A sample of a run's soft symbols, of a bounded size, for the report."""

import numpy as np

from hil_receiver.support.array_types import ComplexArray

MOST_SYMBOLS = 2000  # enough to show the clouds, and keeps a report small


class SymbolSample:
    """Keeps each instant of the run with the same chance, so good and bad frames both show."""

    def __init__(self) -> None:
        self.symbols: ComplexArray | None = None  # [streams, samples]
        self._lots, self._rng = np.empty(0), np.random.default_rng(0)

    def add(self, soft_symbols: ComplexArray) -> None:
        earlier = soft_symbols[:, :0] if self.symbols is None else self.symbols
        lots = np.append(self._lots, self._rng.random(soft_symbols.shape[1]))
        kept = np.argsort(lots, kind="stable")[: max(1, MOST_SYMBOLS // len(soft_symbols))]
        self.symbols, self._lots = np.hstack([earlier, soft_symbols])[:, kept], lots[kept]
