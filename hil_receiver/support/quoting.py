"""Words of a command that a message tells the user to type."""

import shlex
import subprocess
import sys


def quoted(word: object) -> str:
    """Return `word` as this system's shell needs it. cmd.exe knows no single quotes."""
    text = str(word)
    return subprocess.list2cmdline([text]) if sys.platform == "win32" else shlex.quote(text)
