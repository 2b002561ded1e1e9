"""Users' own code, named as "module:function" or "file.py:function", and entry points."""

import functools
import importlib
import importlib.metadata
import importlib.util
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from hil_receiver.support.errors import InputError, unknown_name


def load_callable(spec: str, base: Path | None = None) -> Callable[..., Any]:
    """Import the callable that `spec` names. A relative file is looked for under `base`."""
    where, _, name = spec.rpartition(":")
    if not where or not name.isidentifier():
        raise InputError(f"{spec!r} must look like 'file.py:function' or 'module:function'.")
    try:
        if where.endswith(".py"):
            module = _import_file(((base or Path()) / where).resolve())
        else:
            module = importlib.import_module(where)
    except Exception as error:
        raise InputError(
            f"cannot load {spec!r}: {type(error).__name__}: {error}\n"
            "Name a file as 'path/to/file.py:function', or an installed 'module:function'."
        ) from error
    found = getattr(module, name, None)
    if not callable(found):
        raise InputError(f"{where} has no function or class named {name!r}.")
    return found


def load_entry_point(group: str, name: str, what: str) -> Any:
    """Load what an installed package registered as `name` in `group`."""
    registered = importlib.metadata.entry_points(group=group)
    if name not in registered.names:
        raise unknown_name(what, name, sorted(registered.names))
    return registered[name].load()


def forget_files() -> None:
    """Have `load_callable` read each file again, as it may have been edited."""
    _import_file.cache_clear()


@functools.cache
def _import_file(path: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(f"hil_plugin_{path.stem}", path)
    assert spec is not None and spec.loader is not None  # true of any name that ends in .py
    module = importlib.util.module_from_spec(spec)
    sys.modules[spec.name] = module  # dataclasses look their module up here
    spec.loader.exec_module(module)
    return module
