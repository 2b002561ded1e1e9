"""A `cached_property` for objects that threads use.

Before Python 3.12, that of `functools` holds one lock for all instances of a class. Two threads
whose properties call each other in opposite orders then wait for ever, even on different objects.
"""

import contextlib
import functools
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

__all__ = ["cached_property"]

if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property
else:

    class cached_property(functools.cached_property):
        """Two threads may both compute a value, as they may from Python 3.12 on."""

        def __init__(self, func: Callable[[Any], Any]) -> None:
            super().__init__(func)
            self.lock = contextlib.nullcontext()
