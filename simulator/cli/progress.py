"""A progress bar for each sweep of a command."""

import contextlib
from collections.abc import Callable, Iterator

from tqdm import tqdm


@contextlib.contextmanager
def progress_bar(name: str, done: int, total: int) -> Iterator[Callable[[int], object]]:
    with tqdm(desc=name, total=total, initial=done, unit="trial", disable=None) as bar:
        yield bar.update
