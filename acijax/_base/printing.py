"""Text that can be printed where the encoding is narrow, as in a Windows code page."""

import functools
import locale
import sys
from collections.abc import Callable
from typing import Any

_SPELLED_OUT = {"→": "->", "±": "+/-", "π": "pi", "°": "deg", "δ": "delta", "σ": "sigma"}


def printable(text: str) -> str:
    """With each character spelled out that the console, or a file opened by default, lacks."""
    encodings = {
        getattr(sys.stdout, "encoding", None) or "utf-8",
        locale.getpreferredencoding(False),
    }

    def fits(character: str) -> bool:
        return all(character.encode(encoding, "ignore") for encoding in encodings)

    def spelled_out(character: str) -> str:
        return _SPELLED_OUT.get(character) or character.encode("ascii", "backslashreplace").decode()

    return "".join(x if x.isascii() or fits(x) else spelled_out(x) for x in text)


def prints_anywhere(describe: Callable[[Any], str]) -> Callable[[Any], str]:
    """For a `__repr__`."""

    @functools.wraps(describe)
    def wrapped(self: Any) -> str:
        return printable(describe(self))

    return wrapped
