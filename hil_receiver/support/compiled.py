"""The package's Numba decorators. With NUMBA_DISABLE_JIT=1, kernels run as plain Python.

Some of Numba's private parts make kernels quicker to compile and to call. Each is optional: where
a version of Numba lacks it, the public interface serves.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numba
from numba.extending import register_jitable

from hil_receiver.support.kernel_cache import Function, watched, watched_by_all, with_cache

__all__ = ["Function", "compiled", "in_place", "inlined", "subroutine", "watched"]

# Infinities and NaN keep their meaning; sums may be reordered, so that loops vectorise.
_ARITHMETIC: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc"}}


def compiled(function: Function) -> Function:
    """Compile a kernel on first use. It releases the GIL, and may call kernels of any file.

    It must return no array inside a tuple. Numba runs Python code to hand back each array, and a
    Ctrl-C that lands there leaves a broken tuple.
    """
    jit = functools.partial(_jit, nogil=True, **_pipeline("KernelPipeline"))
    return with_cache(jit, watched(function))


def subroutine(function: Function) -> Function:
    """Mark a routine that only kernels call. Called from Python, it runs as Python."""
    return _for_kernels(watched(function), forceinline=False)


def inlined(function: Function) -> Function:
    """Mark a small subroutine that works `in_place`, and is copied into each of its callers."""
    return _for_kernels(watched(in_place(function)), forceinline=True)


def in_place(function: Function) -> Function:
    """Promise that a function reads, writes and slices arrays, but creates and returns none.

    It is then compiled without reference counts, which is faster to compile and to call.
    """
    vars(function)["in_place"] = True
    return function


def _for_kernels(function: Function, forceinline: bool) -> Function:
    """Like `register_jitable`, which would compile it again for each kind of caller."""
    try:
        from numba.core.typing.templates import infer_global
    except ImportError:
        return register_jitable(forceinline=forceinline, **_ARITHMETIC)(function)
    options = _if_known(no_cpython_wrapper=True) | _pipeline("SubroutinePipeline")
    routine = _jit(function, forceinline=forceinline, **options)
    if routine is not function:
        vars(function)["routine"] = routine  # Numba keeps only a weak reference
        infer_global(function, numba.typeof(routine))
    return function


@watched_by_all
def _jit(function: Callable[..., Any], **options: Any) -> Any:
    options |= _if_known(_nrt=not hasattr(function, "in_place"), no_cfunc_wrapper=True)
    dispatcher: Any = numba.njit(**_ARITHMETIC, **options)(function)
    # Numba would compile it again for each constant that a kernel passes, such as 0 or True.
    with contextlib.suppress(ImportError, AttributeError):
        from numba.core.types import unliteral

        template = dispatcher.get_call_template
        dispatcher.get_call_template = lambda types, named: template(
            tuple(map(unliteral, types)), named
        )
    return dispatcher


def _if_known(**options: Any) -> dict[str, Any]:
    """Return those of these undocumented options that this version of Numba has."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


def _pipeline(name: str) -> dict[str, Any]:
    try:
        import hil_receiver.support.kernel_pipeline as pipelines
    except ImportError:
        return {}
    return {"pipeline_class": getattr(pipelines, name)}
