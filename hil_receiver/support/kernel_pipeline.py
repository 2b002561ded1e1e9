"""Changes to Numba's compiler that make kernels repeatable, and quicker to compile.

They rest on Numba's private parts. Importing this module fails if one of those is missing.
"""

import gc
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from hil_receiver.support.kernel_cache import watched_by_all

_NEEDED = (
    *("_optimize_final_module", "_finalize_final_module", "_get_module_for_linking"),
    *("get_defined_functions", "enable_object_caching"),
)
if not (
    all(hasattr(JITCodeLibrary, name) for name in _NEEDED) and hasattr(Compiler, "compile_extra")
):
    raise ImportError("this version of Numba builds its machine code in another way")


class _KernelLibrary(JITCodeLibrary):
    """Gives a kernel private copies of the routines that it calls.

    Numba shares them by name, and whichever copy a process loads first wins. Each was optimised
    along with its own kernel and may round differently, so a first run would differ from the next.
    """

    def _optimize_final_module(self) -> None:
        for routine in self.get_defined_functions():
            if routine.linkage.name == "linkonce_odr" and routine.name.startswith("_ZN"):
                routine.linkage = "internal"
        super()._optimize_final_module()


class _SubroutineLibrary(JITCodeLibrary):
    """Holds a subroutine only to be copied into kernels, where it is optimised once.

    Numba would also optimise it alone and inside each calling subroutine, and make machine code
    of each of those, which never runs.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # keeps the copy that callers get
        for routine in self.get_defined_functions():
            routine.linkage = "available_externally"  # LLVM makes no machine code for these
        super()._finalize_final_module()


class _SharingCompiler(Compiler):
    library_class: Any
    library_name: str

    @watched_by_all
    def __init__(self, typing: Any, target: Any, _library: Any, *others: Any) -> None:
        library = self.library_class(target.codegen(), self.library_name)
        library.enable_object_caching()
        super().__init__(typing, target, library, *others)

    def compile_extra(self, func: Any) -> Any:
        # Compiling makes millions of objects, and searching them for cycles takes a tenth of it.
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(func)
        finally:
            if collecting:
                gc.enable()


class KernelPipeline(_SharingCompiler):
    library_class, library_name = _KernelLibrary, "kernel"


class SubroutinePipeline(_SharingCompiler):
    library_class, library_name = _SubroutineLibrary, "subroutine"
