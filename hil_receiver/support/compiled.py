"""The package's Numba decorators, and a disk cache that cannot go stale or break a run.

Numba's own cache watches only a function's file, and raises if it is damaged or unwritable. This
one is keyed on every file and constant that a kernel reaches, and compiles again on any fault.
With NUMBA_DISABLE_JIT=1, kernels run as plain Python.
"""

import contextlib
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
from numba.core import caching, compiler, serialize
from numba.core.types import unliteral
from numba.core.typing.templates import infer_global

Function = TypeVar("Function", bound=Callable[..., Any])

# As each file was when it was imported, which is the code that gets compiled.
_source_digests: dict[str, bytes] = {}


def compiled(function: Function) -> Function:
    """Compile a kernel on first use. It releases the GIL, and may call kernels of any file."""
    kernel: Any = _jit(function, nogil=True, pipeline_class=_SelfContained)
    if kernel is not function:
        # Numba raises RuntimeError when it finds no folder that it can write to.
        with contextlib.suppress(RuntimeError, OSError):
            kernel._cache = _KernelCache(function)
    return kernel


def subroutine(function: Function) -> Function:
    """Mark a routine that only kernels call. Called from Python, it runs as Python."""
    return _for_kernels(function, forceinline=False)


def inlined(function: Function) -> Function:
    """Mark a small subroutine that works `in_place`, and is copied into each of its callers."""
    return _for_kernels(in_place(function), forceinline=True)


def in_place(function: Function) -> Function:
    """Promise that a function reads, writes and slices arrays, but creates and returns none.

    It is then compiled without reference counts, which is faster to compile and to call.
    """
    vars(function)["in_place"] = True
    return function


def _for_kernels(function: Function, forceinline: bool) -> Function:
    """Like `register_jitable`, which would compile it again for each kind of caller."""
    routine = _jit(function, no_cpython_wrapper=True, forceinline=forceinline)
    if routine is not function:
        vars(function)["routine"] = routine  # Numba keeps only a weak reference
        infer_global(function, numba.typeof(routine))
    return function


def _jit(function: Callable[..., Any], **options: Any) -> Any:
    # Infinities and NaN keep their meaning; sums may be reordered, so that loops vectorise.
    options |= {"error_model": "numpy", "fastmath": {"contract", "reassoc"}}
    options |= {"_nrt": not hasattr(function, "in_place"), "no_cfunc_wrapper": True}
    dispatcher: Any = numba.njit(**options)(watched(function))
    if dispatcher is not function:
        # Numba would compile it again for each constant that a kernel passes, such as 0 or True.
        template = dispatcher.get_call_template
        dispatcher.get_call_template = lambda types, named: template(
            tuple(map(unliteral, types)), named
        )
    return dispatcher


class _SelfContained(compiler.Compiler):
    """Gives a kernel private copies of the routines that it calls.

    Numba shares them by name, and whichever copy a process loads first wins. Each was optimised
    along with its own kernel and may round differently, so a first run would differ from the next.
    """

    def __init__(self, typing: Any, target: Any, _library: Any, *others: Any) -> None:
        library = target.codegen().create_library("kernel")
        library.enable_object_caching()
        optimise = library._optimize_final_module

        def make_private_then_optimise() -> None:
            for routine in library.get_defined_functions():
                if routine.linkage.name == "linkonce_odr" and routine.name.startswith("_ZN"):
                    routine.linkage = "internal"
            optimise()

        library._optimize_final_module = make_private_then_optimise
        super().__init__(typing, target, library, *others)


def watched(function: Function) -> Function:
    """Make the caches of the kernels that use this function depend on its file."""
    path = function.__code__.co_filename
    try:
        source = Path(path).read_bytes()
    except OSError:  # a notebook cell, or a zipped package
        source = function.__code__.co_code
    _source_digests[path] = hashlib.sha256(source).digest()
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

    def __init__(self, folder: str, function: Callable[..., Any]) -> None:
        self._folder, self._function = Path(folder), function
        self._stem = f"{Path(function.__code__.co_filename).stem}.{function.__name__}"

    def load(self, key: Any) -> Any:
        stored = self._path(key).read_bytes()
        digest, payload = stored[:32], stored[32:]
        return pickle.loads(payload) if digest == self._digest(payload) else None

    def save(self, key: Any, data: Any) -> None:
        payload, path = serialize.dumps(data), self._path(key)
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
        parts = (*_dependencies((self._function, watched), [], set()), payload)
        return hashlib.sha256(b"\0".join(parts)).digest()


class _KernelCache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _CheckedFiles(self.cache_path, function)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with contextlib.suppress(OSError):
            return super().load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(sig, data)


watched(watched)  # the options above are part of every kernel
