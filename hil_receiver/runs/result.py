"""`Run`: the results of a run, in memory."""

import functools
import sys
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hil_receiver.pipeline.info import RunInfo
from hil_receiver.pipeline.outcome import Outcome
from hil_receiver.recording.run_folder import STACKS, RunFolder
from hil_receiver.reporting.summary import result_rows, setup_rows
from hil_receiver.reporting.tally import Tally
from hil_receiver.runs.monitor import Monitor
from hil_receiver.runs.options import PathLike
from hil_receiver.support.array_types import ComplexArray
from hil_receiver.support.errors import HilError
from hil_receiver.support.kinds import as_path


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """What `run`, `replay` and `load_run` return. Printed, it gives the command's summary.

    Row k of each array belongs to `records[k]`, and is NaN where that frame has no value.

    Attributes:
        info: the run's size, training, settings and bench, as in run.json
        records: a dict for each frame: the lines of frames.jsonl
        channels: the estimates, calibration applied, [frames, (num_taps,) num_rx, num_tx]
        truth: the true channels in the same shape, or None where nobody knows them
        reference: least-squares estimates from the radio's full resolution, or None
        path: the run folder, or None
    """

    info: RunInfo
    records: list[dict[str, Any]]
    channels: ComplexArray
    truth: ComplexArray | None = None
    reference: ComplexArray | None = None
    path: Path | None = None

    @functools.cached_property
    def _tally(self) -> Tally:
        return Tally.of(self.records)

    @property
    def nmse_db(self) -> float | None:
        """NMSE against `truth`, averaged over the scored frames and then put in dB, or None."""
        return self._tally.mean("nmse_db")

    @property
    def nmse_vs_reference_db(self) -> float | None:
        """The same against `reference`, which shares the chains' errors and has its own noise."""
        return self._tally.mean("nmse_vs_reference_db")

    @property
    def bit_error_rate(self) -> float | None:
        """The share of the payload's bits that arrived wrong, or None without a payload."""
        return self._tally.bit_errors.rate

    def _repr_html_(self) -> str:
        from hil_receiver.reporting.report import notebook_html

        def arrays(row: int) -> Any:
            stacks = (self.channels, self.truth, self.reference)
            return tuple(None if stack is None else stack[row] for stack in stacks)

        return notebook_html(self.info, self.records, arrays)

    def __repr__(self) -> str:
        rows = setup_rows(self.info) + result_rows(self.info, self._tally)
        return "\n".join(f"{label:<8} {text}" for label, text in rows)


def load_run(path: PathLike) -> Run:
    """Read a run folder: a finished one, or the whole frames of one that was killed or still runs.

    Nothing in the folder is changed.
    """
    folder = RunFolder(as_path("the run folder", path))
    with folder.stacks() as stacks:
        arrays = [stacks[name].read(folder.count) if name in stacks else None for name in STACKS]
    channels, truth, reference = arrays
    assert channels is not None  # a folder without estimates does not open
    return Run(folder.info, list(folder.records()), channels, truth, reference, folder.path)


def keep(
    work: Callable[[Monitor], None], path: Path | None, stop: threading.Event | None, endless: bool
) -> Run:
    """Do `work` and return its frames. An error or Ctrl-C carries them away as its `run`.

    Ctrl-C is the usual end of a run that is `endless`, so there it is not raised again.
    """
    keeper = _Keeper(path, stop)
    try:
        work(keeper)
    except (KeyboardInterrupt, HilError) as error:
        if not keeper.records:
            raise
        asked = isinstance(error, KeyboardInterrupt) and (endless or keeper.told_to_stop)
        if not asked:
            error.run = keeper.result()  # type: ignore[union-attr]
            error.add_note(
                f"{len(keeper.records):,} finished frames are kept as this exception's `run` "
                "(in a notebook: sys.last_value.run)" + (f", and in {path}." if path else ".")
            )
            raise
    return keeper.result()


class _Keeper(Monitor):
    def __init__(self, path: Path | None, stop: threading.Event | None) -> None:
        self.records: list[dict[str, Any]] = []
        self._rows: list[tuple[ComplexArray | None, ...]] = []
        self._path, self._stop = path, stop
        self._earlier_error = _unhandled_error()

    @property
    def told_to_stop(self) -> bool:
        return self._stop is not None and self._stop.is_set()

    def started(self, info: RunInfo, total: int | None) -> None:
        self._info = info

    def append(self, outcome: Outcome, tally: Tally) -> None:
        self.records.append(outcome.record)
        self._rows.append((outcome.channel, outcome.frame.truth, outcome.frame.reference))

    def check(self) -> None:
        """Ctrl-C reaches only the main thread, so other threads look for its trace."""
        error = _unhandled_error()
        if self.told_to_stop or (
            isinstance(error, KeyboardInterrupt) and error is not self._earlier_error
        ):
            raise KeyboardInterrupt

    def result(self) -> Run:
        stack = functools.partial(_stacked, self._info.channel_shape)
        channels, *yardsticks = zip(*self._rows, strict=True)
        truth, reference = (
            stack(rows) if any(row is not None for row in rows) else None for rows in yardsticks
        )
        return Run(self._info, self.records, stack(channels), truth, reference, self._path)


def _unhandled_error() -> BaseException | None:
    """The last exception that ended the main program, or a cell of a notebook."""
    return getattr(sys, "last_value", None)


def _stacked(shape: tuple[int, ...], rows: Iterable[ComplexArray | None]) -> ComplexArray:
    missing = np.full(shape, complex(np.nan, np.nan))
    return np.array([missing if row is None else row for row in rows], complex)
