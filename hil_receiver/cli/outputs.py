from hil_receiver.cli.terminal import print_rows
from hil_receiver.recording.run_folder import RunFolder
from hil_receiver.runs import store


def complete_folder(folder: RunFolder) -> None:
    print_rows(store.complete_folder(folder))
