"""Installs the oldest versions that pyproject.toml allows, and runs the tests with them.

Usage: python3.11 scripts/check_minimum_versions.py FOLDER [pytest's arguments]
"""

import os
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TOOLS = ("mypy", "pdoc", "ruff")  # no test imports them


def oldest_pins() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    lists = [project["dependencies"], *project["optional-dependencies"].values()]
    return [
        requirement.replace(">=", "==")
        for requirements in lists
        for requirement in requirements
        if not requirement.startswith((project["name"], *TOOLS))
    ]


def main(folder: Path, pytest_arguments: list[str]) -> int:
    python = folder / ("Scripts" if os.name == "nt" else "bin") / "python"
    if not python.parent.exists():
        venv.create(folder, with_pip=True)
    install = [str(python), "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    subprocess.run([*install, *oldest_pins(), "--editable", str(ROOT)], check=True)
    # Kernels that another Numba compiled must not be mixed with the checkout's own.
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "numba"), "CI": "true"}
    tests = [str(python), "-m", "pytest", *pytest_arguments]
    return subprocess.run(tests, cwd=ROOT, env=environment).returncode


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1].startswith("-"):
        sys.exit(__doc__)
    sys.exit(main(Path(sys.argv[1]).resolve(), sys.argv[2:]))
