"""TOML as people type it: unambiguous slips are mended, and the rest are explained."""

import re
import tomllib
from typing import Any

from hil_receiver.support.errors import InputError

_QUOTES = str.maketrans({"“": '"', "”": '"', "„": '"', "‘": "'", "’": "'"})
_ASSIGNMENT = re.compile(r"(?m)^([ \t]*[\w.]+[ \t]*=[ \t]*)([^#\n\"'\[{]*[^#\s\"'\[{])")
_MENDS = (
    (r"([-+]?\d+),((?:\d{1,2}|\d{4,})(?:[eE][-+]?\d+)?)", r"\1.\2"),  # 2,4e9, but not 2,400
    (r"([-+]?)\.(\d+)", r"\g<1>0.\2"),
    (r"([-+]?\d+)\.", r"\1.0"),
    (r"(?i)true", "true"),
    (r"(?i)false", "false"),
)
_HINTS = (
    (r"=\s*[-+]?\d[\d.]*[,.' ]\d{3}", "That separator could mark decimals or thousands. "
     "Write a number as 2.4e9 or 2_400_000_000."),
    (r"=\s*[-+]?[\d.,_]+\s*[a-df-zA-DF-Zµ°]", "Leave the unit out: the key's name gives it."),
    (r'=\s*".*\\', "Put a path with backslashes in single quotes."),
    (r"=\s*[A-Za-z]", 'Put text in quotes, as in wiring = "array".'),
    (r"", "Each line is a [table], key = value, or a # comment."),
)  # fmt: skip


def parse_toml(text: str, source: str) -> dict[str, Any]:
    """Return the tables of `text`, or raise InputError with the line at fault."""
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError):
        mended = _ASSIGNMENT.sub(_mend, text.translate(_QUOTES).replace("–", "-"))
    try:
        return tomllib.loads(mended)
    except (ValueError, RecursionError) as error:
        found = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1].strip() if found else ""
        hint = next(hint for pattern, hint in _HINTS if re.search(pattern, line))
        if re.search("overwrite|twice", str(error)):
            hint = "It is given twice. Remove one."
        shown = f"\n  {line[:100]}" if line else ""
        raise InputError(f"{source} is not valid TOML: {error!s:.200}{shown}\n{hint}") from None


def _mend(assignment: re.Match[str]) -> str:
    key, value = assignment.groups()
    value = value.removesuffix(";")
    for pattern, replacement in _MENDS:
        if slip := re.fullmatch(pattern, value):
            return key + slip.expand(replacement)
    return key + value
