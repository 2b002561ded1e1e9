"""Keeps Ctrl-C and SIGTERM from tearing a file or leaving a transmitter on."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType
from typing import Any, Self

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")  # the last is Windows' own
_SIGNALS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]


class Interrupts:
    """Inside this context, a signal's handler runs only within `allowed()`, or on the way out."""

    def __init__(self) -> None:
        self._handlers: dict[int, Any] = {}
        self._held: int | None = None
        self._open = False

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                if callable(signal.getsignal(number)):
                    self._handlers[number] = signal.signal(number, self._receive)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        self.check()

    def check(self) -> None:
        """Act now on a signal that was held back."""
        number, self._held = self._held, None
        if number is not None:
            self._handlers[number](number, None)

    @contextlib.contextmanager
    def allowed(self) -> Iterator[None]:
        self._open = True
        try:
            self.check()
            with unwrapping_interrupts():
                yield
        finally:
            self._open = False

    def _receive(self, number: int, _frame: FrameType | None) -> None:
        self._held = number
        if self._open:
            self._open = False  # a second signal must not break into the radio's clean-up
            self.check()


@contextlib.contextmanager
def unwrapping_interrupts() -> Iterator[None]:
    """Let an interrupt out as itself, though it was made the cause of another error.

    Native code that calls back into Python, such as a user's own Numba kernel, may wrap a signal
    handler's exception in a SystemError.
    """
    try:
        yield
    except Exception as error:
        wrapper: BaseException = error
        while isinstance(wrapper.__cause__, Exception):
            wrapper = wrapper.__cause__
        # A user's method that calls sys.exit() is reported as an error, and must stay one.
        exited = isinstance(wrapper, SystemError) and isinstance(wrapper.__cause__, SystemExit)
        if wrapper.__cause__ and (exited or isinstance(wrapper.__cause__, KeyboardInterrupt)):
            raise wrapper.__cause__ from None
        raise


def unwind_on_termination() -> None:
    """Make SIGTERM run `finally` and `atexit` code, unless the program has its own handler."""
    if threading.current_thread() is threading.main_thread():
        for number in _SIGNALS:
            if signal.getsignal(number) == signal.SIG_DFL:
                signal.signal(number, _exit)


def _exit(number: int, _frame: FrameType | None) -> None:
    raise SystemExit(128 + number)
