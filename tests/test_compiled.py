import builtins
import importlib
import os
import re
import subprocess
import sys

import numba
import numpy as np
import pytest

from hil_receiver.support import kernel_cache
from hil_receiver.support.compiled import compiled
from tests.helpers import ROOT

FILES = {
    "sizes": "SCALE = 2\n",
    "inner": "@inlined\ndef offset(x):\n    return x + 1\n",
    "unrelated": "@compiled\ndef other(x):\n    return x\n",
    "outer": (
        "import inner, unrelated\nfrom sizes import SCALE\n"
        "@compiled\ndef kernel(x):\n    return SCALE * inner.offset(x)\n"
    ),
}


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Return a function that imports the files afresh, and gives kernel(1) and its cache hits."""
    for name, text in FILES.items():
        header = "from hil_receiver.support.compiled import compiled, inlined\n"
        (tmp_path / f"{name}.py").write_text(header + text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def run():
        try:
            kernel = importlib.import_module("outer").kernel
            return kernel(1), sum(kernel.stats.cache_hits.values())
        finally:
            for name in FILES:
                sys.modules.pop(name, None)

    return run


def edit(path, old, new):
    path.write_text(path.read_text().replace(old, new))


def test_only_a_change_to_what_a_kernel_uses_compiles_it_again(start, tmp_path):
    assert [start(), start()] == [(4, 0), (4, 1)]
    edit(tmp_path / "unrelated.py", "return x", "return -x")
    assert start() == (4, 1)
    edit(tmp_path / "inner.py", "+ 1", "+ 2")
    assert start() == (6, 0)
    edit(tmp_path / "sizes.py", "2", "5")
    assert [start(), start()] == [(15, 0), (15, 1)]


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:900] + bytes(64) + b[964:]],
    ids=["empty", "cut", "overwritten"],
)
def test_a_damaged_cache_is_replaced(start, tmp_path, damage):
    start()
    for path in (tmp_path / "cache").rglob("*.nbc"):
        path.write_bytes(damage(path.read_bytes()))
    assert [start(), start()] == [(4, 0), (4, 1)]


def test_a_cache_that_cannot_be_written_is_done_without(start, tmp_path, monkeypatch):
    start()
    (path,) = (tmp_path / "cache").rglob("*.nbc")
    path.unlink()
    path.mkdir()
    assert start() == (4, 0)

    def refuse(*_args, **_kwargs):
        raise PermissionError

    monkeypatch.setattr(os, "makedirs", refuse)  # no folder at all
    assert start() == (4, 0)


@pytest.mark.parametrize(
    "missing",
    [
        "caching.FunctionCache",
        "serialize.dumps",
        "compiler.Compiler",
        "codegen.JITCodeLibrary",
        "cpu.CPUTargetOptions",
        "types.unliteral",
        "typing.templates.infer_global",
    ],
)
def test_kernels_run_and_are_cached_without_a_private_part_of_numba(start, monkeypatch, missing):
    module, _, name = f"numba.core.{missing}".rpartition(".")
    real_import = builtins.__import__
    refused = []

    def import_without(wanted, scope=None, local=None, names=(), level=0):
        # Numba itself still needs the part, so it is hidden only from this package.
        if wanted == module and name in (names or ()) and "hil_receiver" in scope["__name__"]:
            refused.append(name)
            raise ImportError(name)
        return real_import(wanted, scope, local, names, level)

    monkeypatch.setattr(builtins, "__import__", import_without)
    monkeypatch.delitem(sys.modules, "hil_receiver.support.kernel_pipeline", raising=False)
    assert [start(), start()] == [(4, 0), (4, 1)]
    assert refused


def test_numbas_own_cache_is_not_used_after_the_package_has_changed(start, tmp_path, monkeypatch):
    def missing(*_args):
        raise AttributeError

    monkeypatch.setattr(kernel_cache, "_replace_cache", missing)
    monkeypatch.setattr(kernel_cache, "_PACKAGE", tmp_path)
    monkeypatch.setattr(kernel_cache, "_package_digest", kernel_cache._package_digest.__wrapped__)
    assert [start(), start()] == [(4, 0), (4, 1)]
    edit(tmp_path / "inner.py", "+ 1", "+ 2")
    assert start() == (6, 0)


def test_a_kernel_shares_no_routine_with_another(tmp_path, monkeypatch):
    # Which shared copy runs depends on what was compiled or loaded before, and so would the result.
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    @compiled
    def middles(x, y):
        return np.median(x) + np.median(y)  # too large to be inlined

    assert middles(np.arange(3.0), np.arange(5.0)) == 3
    (code,) = middles.inspect_llvm().values()
    linkages = set(re.findall(r"^define (\w+) .*@_ZN5numba", code, re.MULTILINE))
    assert linkages == {"internal"}


def test_the_vector_operations_are_part_of_the_cache_key(monkeypatch):
    from hil_receiver.estimators import simd
    from hil_receiver.estimators.frank_wolfe import loop

    files = loop.frank_wolfe_batch._cache._cache_file
    before = files._digest(b"")
    monkeypatch.setitem(kernel_cache._source_digests, simd.__file__, b"edited")
    assert files._digest(b"") != before


def test_frank_wolfe_gives_the_same_without_the_compiler():
    program = (
        "import numpy as np, hil_receiver as h\n"
        "likelihood = 0\n"
        "for taps, adc in ((1, h.Adc()), (2, h.Adc(2))):\n"
        "    t = h.Training.zadoff_chu(4, 16, num_taps=taps)\n"
        "    y = adc.quantize(np.outer([1, 1j, -0.3], [1, 0.5, 1j, 2]) @ t.pilots)\n"
        "    likelihood += h.estimate(y, t, 1.0, adc=adc, max_iterations=20).log_likelihood\n"
    )
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", program + "print(likelihood)"],
        env={**os.environ, "NUMBA_DISABLE_JIT": "1"},
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    exec(program, here := {})
    assert float(done.stdout) == pytest.approx(here["likelihood"], rel=1e-3)
