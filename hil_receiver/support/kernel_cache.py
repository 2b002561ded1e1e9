"""A disk cache for compiled kernels that cannot go stale or break a run.

Numba's own cache watches only a function's file, and raises if it is damaged or unwritable. This
one is keyed on every file and constant that a kernel reaches, and compiles again on any fault.
"""

import contextlib
import functools
import hashlib
import inspect
import os
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parents[1]
# As each file was when it was imported, which is the code that gets compiled.
_source_digests: dict[str, bytes] = {}
_in_every_kernel: list[Callable[..., Any]] = []


def with_cache(jit: Callable[..., Any], function: Callable[..., Any]) -> Any:
    """Return the kernel jit(function), with a disk cache if there is a folder to write to."""
    kernel = jit(function)
    if kernel is function:
        return kernel
    # Numba raises RuntimeError when it finds no folder that it can write to.
    with contextlib.suppress(RuntimeError, OSError):
        try:
            _replace_cache(kernel, function)
        except (ImportError, AttributeError):
            return _with_numbas_cache(jit, function)
    return kernel


def _replace_cache(kernel: Any, function: Callable[..., Any]) -> None:
    """Give the kernel this module's cache, by way of Numba's private parts."""
    from numba.core.caching import FunctionCache
    from numba.core.serialize import dumps

    class Cache(FunctionCache):
        def load_overload(self, sig: Any, target_context: Any) -> Any:
            with contextlib.suppress(OSError):
                return super().load_overload(sig, target_context)

        def save_overload(self, sig: Any, data: Any) -> None:
            with contextlib.suppress(OSError):
                super().save_overload(sig, data)

    cache = Cache(function)
    if not (hasattr(cache, "_cache_file") and hasattr(kernel, "_cache")):
        raise AttributeError("Numba keeps its cache elsewhere")
    cache._cache_file = _CheckedFiles(cache.cache_path, function, dumps)
    kernel._cache = cache


def _with_numbas_cache(jit: Callable[..., Any], function: Callable[..., Any]) -> Any:
    """Use the public `cache=True`, in a new folder after any change to the package's source."""
    config: Any = numba.config
    usual = config.CACHE_DIR
    config.CACHE_DIR = str(Path(usual or _PACKAGE / "__pycache__", _package_digest()))
    try:
        return jit(function, cache=True)
    finally:
        config.CACHE_DIR = usual


@functools.cache
def _package_digest() -> str:
    sources = (path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py")))
    return hashlib.sha256(b"\0".join(sources)).hexdigest()[:16]


def watched(function: Function) -> Function:
    """Make the caches of the kernels that use this function depend on its file."""
    path = function.__code__.co_filename
    try:
        source = Path(path).read_bytes()
    except OSError:  # a notebook cell, or a zipped package
        source = function.__code__.co_code
    _source_digests[path] = hashlib.sha256(source).digest()
    return function


def watched_by_all(function: Function) -> Function:
    """Make every kernel's cache depend on this function's file, as it shapes how they compile."""
    _in_every_kernel.append(watched(function))
    return function


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _dependencies(value: Any, names: list[str], seen: set[int]) -> Iterator[bytes]:
    """Yield the source digests and constants that compiling `value` would take in."""
    value = getattr(value, "py_func", value)
    if isinstance(value, np.ndarray):
        yield f"{value.dtype}{value.shape}".encode() + value.tobytes()
    elif isinstance(value, int | float | complex | str | np.generic):
        yield repr(value).encode()
    elif isinstance(value, tuple):
        for item in value:
            yield from _dependencies(item, names, seen)
    elif isinstance(value, ModuleType):
        for name in names:
            if not isinstance(member := vars(value).get(name), ModuleType):
                yield from _dependencies(member, names, seen)
    elif isinstance(value, FunctionType) and id(value) not in seen:
        seen.add(id(value))
        if digest := _source_digests.get(value.__code__.co_filename):
            yield digest
            names = list(_names(value.__code__))
            enclosed = inspect.getclosurevars(value).nonlocals.values() if value.__closure__ else ()
            used = (*map(value.__globals__.get, names), *enclosed, value.__defaults__)
            yield from _dependencies(used, names, seen)


class _CheckedFiles:
    """One file for each signature: a digest of the sources and the payload, then the payload."""

    def __init__(
        self, folder: str, function: Callable[..., Any], dumps: Callable[..., bytes]
    ) -> None:
        self._folder, self._function, self._dumps = Path(folder), function, dumps
        self._stem = f"{Path(function.__code__.co_filename).stem}.{function.__name__}"

    def load(self, key: Any) -> Any:
        stored = self._path(key).read_bytes()
        digest, payload = stored[:32], stored[32:]
        return pickle.loads(payload) if digest == self._digest(payload) else None

    def save(self, key: Any, data: Any) -> None:
        payload, path = self._dumps(data), self._path(key)
        partial = path.with_name(f"{uuid.uuid4().hex}.tmp")
        try:
            partial.write_bytes(self._digest(payload) + payload)
            os.replace(partial, path)
        finally:
            partial.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self._folder.glob(f"{self._stem}.*.nbc"):
            path.unlink(missing_ok=True)

    def _path(self, key: Any) -> Path:
        signature, processor, (_code, closure) = key
        build = (signature, processor, closure, numba.__version__, np.__version__, sys.version)
        name = hashlib.sha256(repr(build).encode()).hexdigest()[:16]
        return self._folder / f"{self._stem}.{name}.nbc"

    def _digest(self, payload: bytes) -> bytes:
        parts = (*_dependencies((self._function, *_in_every_kernel), [], set()), payload)
        return hashlib.sha256(b"\0".join(parts)).digest()
