"""state.jsonl: a sweep's settings on the first line, then a line for each finished batch."""

import json
import logging
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

from hil_receiver.recording.durable import exclusive
from hil_receiver.support.checks import check_version
from hil_receiver.support.errors import InputError
from simulator.sweeps.batch import Results, Score, Scores
from simulator.sweeps.plan import Plan

FORMAT, FORMAT_VERSION = "hil-sim sweep", 2
FILE_NAME = "state.jsonl"
# Version 2 adds these to the plan, where they are used, and bit errors to the scores.
_LATER_KEYS = ("options", "bits", "calibration_frames", "track_frames", "payload", "own_pilots")
_FIRST_FIELDS = 5
_log = logging.getLogger(__name__)
_START_AGAIN = "Choose another --out, or pass --restart to discard it."


class State:
    """The batches that are done. Use it as a context manager, which holds the folder's lock."""

    def __init__(self, folder: Path, plan: Plan, restart: bool = False) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.path = folder / FILE_NAME
        self.scores: Results = {}
        with ExitStack() as stack:
            stack.enter_context(exclusive(folder))
            self._file = stack.enter_context(self.path.open("a+b"))
            self._resume(plan.describe(), restart)
            if not all(plan.has_batch(*batch) for batch in self.scores.items()):
                raise _damaged(self.path)
            self._resources = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    def add(self, key: tuple[int, int], scores: Scores) -> None:
        stored = {
            name: [s if s.payload_bits else s[:_FIRST_FIELDS] for s in trials]
            for name, trials in scores.items()
        }
        self._write({"point": key[0], "first_trial": key[1], "scores": stored})
        self.scores[key] = scores

    def _write(self, record: dict[str, Any]) -> None:
        self._file.write(json.dumps(record).encode() + b"\n")
        self._file.flush()

    def _resume(self, plan: dict[str, Any], restart: bool) -> None:
        self._file.seek(0)
        data = b"" if restart else self._file.read()
        whole = data[: data.rfind(b"\n") + 1]  # a kill can leave half a line
        if data:
            stored, self.scores = read_state(whole, self.path)
            if self.scores:
                self._check(stored, plan)
        self._file.truncate(len(whole) if self.scores else 0)
        if not self.scores:
            used = {k: v for k, v in plan.items() if v is not None or k not in _LATER_KEYS}
            version = FORMAT_VERSION if used.keys() & _LATER_KEYS else 1
            self._write({"format": FORMAT, "version": version, "plan": used})

    def _check(self, stored: dict[str, Any], plan: dict[str, Any]) -> None:
        changed = [name for name in plan if plan[name] != stored.get(name)]
        if changed == ["release"]:
            _log.warning(
                "the trials in %s are from release %s, whose methods may differ. "
                "--restart measures them again.",
                self.path.parent,
                stored.get("release"),
            )
        elif changed:
            raise InputError(
                f"{self.path.parent} holds a sweep with other settings: "
                f"{', '.join(name for name in changed if name != 'release')}.\n{_START_AGAIN}"
            )


def read_state(data: bytes, path: Path) -> tuple[dict[str, Any], Results]:
    """Return the stored plan, and the scores by point and first trial."""
    try:
        lines = data.splitlines()
        header = json.loads(lines[0])
        if header["format"] != FORMAT:
            raise KeyError("format")
        check_version(header["version"], FORMAT_VERSION, path)
        records = (json.loads(line) for line in lines[1:] if line.strip())
        return dict(header["plan"]), {
            (record["point"], record["first_trial"]): {
                name: [_score(values) for values in trials]
                for name, trials in record["scores"].items()
            }
            for record in records
        }
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError):
        raise _damaged(path) from None


def _damaged(path: Path) -> InputError:
    return InputError(f"{path} is damaged, or is not a sweep's state.\n{_START_AGAIN}")


def _score(values: list[Any]) -> Score:
    """A damaged line can still be JSON."""
    score = Score(*values)
    numbers = all(value is None or 0 <= value < 1e100 for value in score)
    counts = (score.bit_errors or 0) <= (score.payload_bits or 0)
    if not numbers or not counts or not isinstance(score.locked, bool):
        raise ValueError("not a score")
    return score
