"""What `run` and `replay` share: estimate a stream of frames, and show and store the results."""

import argparse
import contextlib
import errno
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hil_receiver.errors import HilError
from hil_receiver.frames import Frame
from hil_receiver.recording import run_folder
from hil_receiver.recording.durable import exclusive
from hil_receiver.reporting.summary import result_rows, setup_rows
from hil_receiver.reporting.terminal import Progress, print_rows
from hil_receiver.run.info import RunInfo
from hil_receiver.run.outcome import ESTIMATED, Outcome
from hil_receiver.run.pipeline import Pipeline
from hil_receiver.service.client import Client


def add_output_flags(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("output")
    group.add_argument("--out", type=Path, metavar="DIR", help="write a run folder with a report")
    group.add_argument("--force", action="store_true", help="replace a run that is in --out")
    group.add_argument(
        "--live", action="store_true", help="serve a live page and publish estimates, on loopback"
    )
    group.add_argument(
        "--live-port", type=int, metavar="PORT", help="serve the live page on this port"
    )
    group.add_argument(
        "--publish", type=int, metavar="PORT", help="publish estimates on this ZeroMQ PUB port"
    )
    return group


def wants_live_page(args: argparse.Namespace) -> bool:
    return args.live or args.live_port is not None


def process(
    frames: Iterator[Frame],
    client: Client,
    info: RunInfo,
    args: argparse.Namespace,
    *,
    total: int | None = None,
    can_wait: bool = True,
    record: bool = False,
) -> None:
    """However the run ends, the frames that it finished are stored and summarised."""
    print_rows(setup_rows(info))
    try:
        with contextlib.ExitStack() as stack:
            store = stack.enter_context(contextlib.closing(_Store(args, info, record)))
            watchers = _open_watchers(args, info, stack)
            progress = Progress(total)
            stack.callback(_summarise, info, progress)

            def deliver(outcome: Outcome) -> None:
                for sink in (store, *watchers, progress):
                    sink.append(outcome)

            Pipeline(client, info, deliver, can_wait).run(frames, store.captured)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) or args.out is None:
            raise
        raise HilError(
            f"cannot write {error.filename}: {error.strerror}. The finished frames are kept.\n"
            f"Make room, then run: hil-rx report {shlex.quote(str(args.out))}"
        ) from None
    counts = progress.tally.statuses
    if not counts[ESTIMATED]:
        raise HilError(
            f"none of the {counts.total()} frames had lock, so nothing was estimated.\n"
            "`hil-rx doctor PROFILE` checks the level and the link."
        )


def _open_watchers(
    args: argparse.Namespace, info: RunInfo, stack: contextlib.ExitStack
) -> list[Any]:
    watchers: list[Any] = []
    if wants_live_page(args):
        from hil_receiver.reporting.live import LivePage

        page = stack.enter_context(contextlib.closing(LivePage(info, args.live_port or 0)))
        watchers.append(page)
        print_rows([("live", page.url)])
    if wants_live_page(args) or args.publish is not None:
        from hil_receiver.reporting.publisher import Publisher

        socket = stack.enter_context(contextlib.closing(Publisher(info.shape, args.publish or 0)))
        watchers.append(socket)
        print_rows([("publish", socket.endpoint)])
    return watchers


def _summarise(info: RunInfo, progress: Progress) -> None:
    progress.close()
    if progress.tally.statuses:
        print_rows(result_rows(info, progress.tally))


def complete_folder(folder: run_folder.RunFolder) -> None:
    """Write estimates.npz and report.html."""
    from hil_receiver.reporting.report import write_report

    folder.pack()
    write_report(folder)
    saved = {"signs": folder.path / run_folder.SIGNS, "report": folder.path / run_folder.REPORT}
    print_rows((label, str(path)) for label, path in saved.items() if path.exists())


class _Store:
    """The run folder and its recording. Nothing is touched until there is a frame to keep."""

    def __init__(self, args: argparse.Namespace, info: RunInfo, record: bool) -> None:
        self._path, self._force, self._info = args.out, args.force, info
        self._record, self._lock = record, contextlib.ExitStack()
        self._writer: run_folder.RunWriter | None = None
        self._recorder: Any = None

    def captured(self, frame: Frame) -> None:
        if self._path is not None and self._writer is None:
            self._path.mkdir(parents=True, exist_ok=True)
            self._lock.enter_context(exclusive(self._path))
            run_folder.check_destination(self._path, self._force)
            self._writer = run_folder.RunWriter(self._path, self._info)
            if self._record:
                from hil_receiver.recording.sign_recording import Recorder

                self._recorder = Recorder(self._path, self._info)
        if self._recorder is not None:
            self._recorder.append(frame)

    def append(self, outcome: Outcome) -> None:
        if self._writer is not None:
            self._writer.append(outcome)

    def close(self) -> None:
        with self._lock:
            if self._recorder is not None:
                self._recorder.close()
            if self._writer is not None:
                self._writer.close()
                if self._writer.count or self._recorder is not None:
                    complete_folder(run_folder.RunFolder(self._path))
                else:  # an empty run should not stand in the way of the next try
                    run_folder.remove_run(self._path)
