"""Units as people write them in names and headers: `delay_ns`, `Freq (GHz)`, `x [mm]`."""

import re
from collections.abc import Mapping


def _spelt(units: Mapping[str, float]) -> dict[str, float]:
    return {word: size for words, size in units.items() for word in words.split()}


def _metric(prefix: str) -> str:
    return " ".join(prefix + word for word in ("metre", "metres", "meter", "meters"))


SECONDS = _spelt(
    {
        "s sec secs second seconds": 1.0,
        "ms msec milliseconds": 1e-3,
        "us µs μs usec microseconds": 1e-6,
        "ns nsec nanoseconds": 1e-9,
        "ps picoseconds": 1e-12,
    }
)
HERTZ = _spelt({"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12})
METRES = _spelt(
    {
        f"m {_metric('')}": 1.0,
        f"cm {_metric('centi')}": 1e-2,
        f"mm {_metric('milli')}": 1e-3,
        f"um µm μm {_metric('micro')}": 1e-6,
        "in inch inches": 0.0254,
        "mil mils": 2.54e-5,
        "ft feet": 0.3048,
    }
)
_LAST_WORD = re.compile(r"(.*?)(?:[\s_(\[/,:-]+(?:in[\s_]+)?|(?<=[a-z])(?=[A-Z]))([^\W_]+)[\s)\]]*")


def split_unit(label: str, units: Mapping[str, float]) -> tuple[str, str | None]:
    """Split off a label's last word, in lower case, if it is one of `units`."""
    found = _LAST_WORD.fullmatch(label.strip()[:200])
    if found and found[1] and found[2].lower() in units:
        return found[1], found[2].lower()
    return label, None


def plain_name(name: str) -> str:
    """Return a variable's name for comparison: "info.Path_Delays" becomes "pathdelays"."""
    return re.sub(r"[\W_]", "", name.rpartition(".")[2].lower())
