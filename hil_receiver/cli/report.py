"""`hil-rx report`: complete a run folder that was cut short, redraw its report, or export it."""

import argparse
from pathlib import Path

import numpy as np

from hil_receiver.cli.outputs import complete_folder
from hil_receiver.recording.durable import exclusive
from hil_receiver.recording.matlab import check_variable_size, write_mat
from hil_receiver.recording.run_folder import MATLAB, RunFolder
from hil_receiver.reporting.summary import YARDSTICKS, Tally, result_rows, setup_rows
from hil_receiver.reporting.terminal import print_rows


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the --out of a run or replay")
    parser.add_argument("--mat", action="store_true", help=f"also write {MATLAB}, for MATLAB")


def main(args: argparse.Namespace) -> None:
    with exclusive(args.folder):
        folder = RunFolder(args.folder)
        tally = Tally()
        for record in folder.records():
            tally.add(record)
        print_rows(setup_rows(folder.info) + result_rows(folder.info, tally))
        complete_folder(folder)
        if args.mat:
            _export(folder)


def _export(folder: RunFolder) -> None:
    check_variable_size("H_hat", 16 * folder.count * folder.info.num_rx * folder.info.shape[1])
    with folder.stacks() as stacks:
        arrays = {
            name: np.array([stack[k] for k in range(min(stack.count, folder.count))])
            for name, stack in stacks.items()
        }
    for name in ("frame", *YARDSTICKS):
        arrays[name] = np.array([record.get(name) for record in folder.records()], float)
    write_mat(folder.path / MATLAB, arrays)
    print_rows([("MATLAB", str(folder.path / MATLAB))])
