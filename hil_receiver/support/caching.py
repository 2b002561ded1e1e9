"""A `cached_property` for objects that threads use.

Before Python 3.12, that of `functools` holds one lock for all instances of a class. Two threads
whose properties call each other in opposite orders then wait for ever, even on different objects.
"""

import functools
import sys
from typing import TYPE_CHECKING, Any

__all__ = ["cached_property"]

if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property
else:

    class cached_property(functools.cached_property):
        """Two threads may both compute a value. Both get the one that was stored first."""

        def __get__(self, instance: Any, owner: type | None = None) -> Any:
            if instance is None:
                return self
            return instance.__dict__.setdefault(self.attrname, self.func(instance))
