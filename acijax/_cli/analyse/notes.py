"""The warnings that a report repeats."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

from ..cache import is_about_cache
from ..wording import with_flags


@contextlib.contextmanager
def noted() -> Iterator[list[str]]:
    """List the warnings that are shown."""
    notes = []
    show = warnings.showwarning

    def note(message: Warning | str, *details: Any, **more: Any) -> None:
        if not is_about_cache(message):
            notes.append(with_flags(message))
        show(message, *details, **more)

    with warnings.catch_warnings():
        warnings.showwarning = note
        yield notes
