"""The progress bar and the closing summary."""

import logging
import re
import time
from collections.abc import Iterable

from tqdm import tqdm

from hil_receiver.reporting.summary import YARDSTICKS, Tally
from hil_receiver.run.outcome import DROPPED, NO_LOCK, Outcome

_log = logging.getLogger(__name__)
_MOST_WARNINGS = 20


class Progress:
    """Counts frames once they are stored, and gives each kind of link warning once."""

    def __init__(self, total: int | None) -> None:
        self.tally = Tally()
        self._bar = tqdm(total=total, unit=" frames", leave=False, disable=None, dynamic_ncols=True)
        self._warned: set[str] = set()
        self._shown = 0.0

    def append(self, outcome: Outcome) -> None:
        self.tally.add(outcome.record)
        for warning in outcome.frame.link.warnings:
            kind = re.sub(r"[-+−\d.,]+", "", warning)
            if kind not in self._warned and len(self._warned) < _MOST_WARNINGS:
                self._warned.add(kind)
                _log.warning("frame %d: %s", outcome.frame.index, warning)
        if time.monotonic() - self._shown > 0.1:
            self._shown = time.monotonic()
            self._bar.set_postfix_str(self._running_figures(), refresh=False)
        self._bar.update()

    def _running_figures(self) -> str:
        means = (self.tally.mean(name) for name in YARDSTICKS)
        parts = [f"NMSE {mean:.1f} dB" for mean in means if mean is not None][:1]
        counts = self.tally.statuses
        return ", ".join(parts + [f"{counts[s]} {s}" for s in (NO_LOCK, DROPPED) if counts[s]])

    def close(self) -> None:
        self._bar.close()


def print_rows(rows: Iterable[tuple[str, str]]) -> None:
    """Print labelled lines. Names come from files, so control characters are not passed on."""
    for label, text in rows:
        line = "".join(c if c.isprintable() else "?" for c in f"{label:<9}{text}")
        print(line, flush=True)
