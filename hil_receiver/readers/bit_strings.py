"""Rows such as 01101001 or 7A 3F, as HDL test benches and logic analysers write them."""

import re

_BINARY = re.compile(r"(?:0b|\d*'b)?([01][01_]+)")
_HEX = re.compile(r"(?:0x|\d*'h)?((?:[0-9a-f]{2})+)")
_DECIMAL = re.compile(r"\d+(e\d+)?")
_LOOKED_AT = 200  # lines


def spelt_out(text: str) -> str:
    """Return the text with a number for each bit, or for each byte, if it is in such rows."""
    head = [_words(line) for line in text[:200_000].split("\n", _LOOKED_AT)[:_LOOKED_AT]]
    rows = [words for words in head if words and all(map(_is_word, words))]
    words = [word for row in rows for word in row]
    if 2 * len(rows) <= sum(map(bool, head)):
        return text
    binary = all(map(_BINARY.fullmatch, words))
    # A number has no leading zero and no letter, and is not this long.
    if not any(w[0] == "0" or len(w) > 20 or not _DECIMAL.fullmatch(w) for w in words):
        return text

    def spelt(line: str) -> str:
        found = [(_BINARY if binary else _HEX).fullmatch(word) for word in _words(line)]
        if not found or not all(found):
            return line
        digits = "".join(word[1] for word in found if word).replace("_", "")
        return " ".join(digits if binary else map(str, bytes.fromhex(digits)))

    lettered = any(not _DECIMAL.fullmatch(word) for word in words)
    return "\n".join(map(spelt, text.split("\n"))) if binary or lettered else text


def _words(line: str) -> list[str]:
    return re.findall(r"[^\s,;\"]+", re.split(r"//|[#%]", line.lower(), maxsplit=1)[0])


def _is_word(word: str) -> bool:
    return bool(_BINARY.fullmatch(word) or _HEX.fullmatch(word))
