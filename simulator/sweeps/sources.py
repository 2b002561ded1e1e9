"""The code behind users' own methods, so that a sweep notices when it has changed."""

import ast
import contextlib
import hashlib
import importlib.util
import inspect
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path

from hil_receiver.estimators.dispatch import load_method
from hil_receiver.estimators.traits import traits_of
from hil_receiver.support.plugins import forget_files, load_callable

_NOT_FOLLOWED = ("hil_receiver", "simulator", "__main__")
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}
_loaded: dict[str, dict[Path, str]] = {}  # each method's files, as this process last ran them


def load_sources(methods: Iterable[str]) -> dict[str, str]:
    """Load users' methods as they now stand, and return a digest of each module that they import.

    Imports are followed through the user's files and the method's own package, but not into other
    installed libraries. Data files that a method opens cannot be known.
    """
    own = [name for name in methods if not traits_of(name).built_in]
    if not own:
        return {}
    _forget_edited_code()
    digests: dict[str, str] = {}
    for method in own:
        function = load_callable(method)  # first, as it may add to sys.path
        files = _files_behind(method.rpartition(":")[0])
        _loaded[method] = {path: _digest(path) for path in files.values()}
        digests |= {name: _loaded[method][path] for name, path in files.items()}
        if not files:  # it was typed into a notebook, or into the script that runs the sweep
            with contextlib.suppress(OSError, TypeError):
                digests[method] = hashlib.sha256(inspect.getsource(function).encode()).hexdigest()
    return dict(sorted(digests.items()))


def _forget_edited_code() -> None:
    """A notebook would otherwise run old code, and store its results as those of the new code."""
    for method, files in list(_loaded.items()):
        if any(_digest(path) != digest for path, digest in files.items()):
            del _loaded[method]
            for name, module in list(sys.modules.items()):
                if Path(getattr(module, "__dict__", {}).get("__file__") or "") in files:
                    del sys.modules[name]
    forget_files()
    load_method.cache_clear()


def _files_behind(start: str) -> dict[str, Path]:
    """Return the file of each module that `start`, a file or a module, reaches by its imports."""
    files: dict[str, Path] = {}
    waiting = [start]
    if start.endswith(".py"):
        files[start], waiting = Path(start).resolve(), list(_imports(Path(start), None))
    while waiting:
        for spec in _specs(waiting.pop()):
            if spec.name not in files and spec.has_location and spec.origin:
                path, package = Path(spec.origin), spec.name.partition(".")[0]
                if package == start.partition(".")[0] or not _is_library(path):
                    files[spec.name] = path
                    waiting += _imports(path, spec.parent)
    return files


def _specs(name: str) -> Iterator[ModuleSpec]:
    """Yield a module's packages and then the module, as far as they exist, and import none."""
    top, *rest = name.split(".")
    with contextlib.suppress(ImportError, ValueError, KeyError):
        spec = None if top in _NOT_FOLLOWED else importlib.util.find_spec(top)
        while spec is not None:
            yield spec
            if not rest or not spec.submodule_search_locations:
                return
            folders = list(spec.submodule_search_locations)
            spec = PathFinder.find_spec(f"{spec.name}.{rest.pop(0)}", folders)


def _imports(path: Path, package: str | None) -> Iterator[str]:
    """Yield every name that a file imports, inside its functions too."""
    try:
        tree = ast.parse(path.read_bytes())
    except (OSError, SyntaxError, ValueError):  # such as a compiled extension
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            with contextlib.suppress(ImportError):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{base}.{alias.name}" for alias in node.names)


def _is_library(path: Path) -> bool:
    standard = {sysconfig.get_path("stdlib"), str(Path(sys.base_prefix, "DLLs"))}
    return bool(_LIBRARY_FOLDERS & {*path.parts}) or any(map(path.is_relative_to, standard))


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else ""
