"""Whether this process is compiling kernels, which can take minutes and is no fault."""

import functools
import logging
import threading
from typing import Any

notices = logging.getLogger(__name__)
_NOTICE = "compiling for this processor, which can take a minute or two; later runs start at once"
_NOTICE_AFTER_S = 4.0  # a shorter wait needs no explanation


class _Compiler:
    def __init__(self) -> None:
        self.depth = 0  # Numba compiles under one lock, so only one thread changes this
        self._notice: threading.Timer | None = None

    def start(self) -> None:
        self.depth += 1
        if self._notice is None:
            self._notice = threading.Timer(_NOTICE_AFTER_S, self._explain)
            self._notice.daemon = True
            self._notice.start()

    def _explain(self) -> None:
        if self.depth:
            notices.warning(_NOTICE)
        else:
            self._notice = None


_compiler, _registering = _Compiler(), threading.Lock()


def is_compiling() -> bool:
    return _compiler.depth > 0


def watch_compiler() -> None:
    """Start counting, and explain a long wait once. This imports Numba, so it is left late."""
    with _registering:
        _register()


@functools.cache
def _register() -> None:
    from numba.core import event

    class Listener(event.Listener):
        def on_start(self, _event: Any) -> None:
            _compiler.start()

        def on_end(self, _event: Any) -> None:
            _compiler.depth = max(_compiler.depth - 1, 0)  # it may have begun before we listened

    event.register("numba:compile", Listener())
