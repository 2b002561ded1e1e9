"""Builds the API reference with pdoc. Run it as scripts/docs."""

import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing
import pdoc

MODULES = ("hil_receiver", "hil_receiver.metrics", "simulator")


class _AnyArray:
    def __class_getitem__(cls, _: Any) -> Any:
        return np.ndarray


def build(folder: Path) -> None:
    # Spelt out, NumPy's aliases fill lines. The docstrings give each array's shape and type.
    vars(numpy.typing).update(NDArray=_AnyArray, ArrayLike=np.ndarray)
    warnings.simplefilter("error", UserWarning)  # pdoc only warns of what it cannot import
    pdoc.render.configure(docformat="google", show_source=False, include_undocumented=False)
    pdoc.pdoc(*MODULES, output_directory=folder)
    print(f"Open {folder / 'index.html'}")


if __name__ == "__main__":
    build(Path(sys.argv[1]))
