"""Compiled code, kept between runs of the command. The library never turns this on."""

import contextlib
import os
import re
import warnings
from pathlib import Path
from typing import Any

import jax
import platformdirs

_CODE_BYTES = 256 * 2**20


def is_about_cache(warning: object) -> bool:
    return bool(re.match("Error (reading|writing) persistent compilation cache", str(warning)))


def keep_compiled_code() -> None:
    """Unless the user has set JAX's cache up already. No fault in it costs more than time."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    root = os.environ.get("ACIJAX_CACHE") or platformdirs.user_cache_dir("acijax")
    folder = Path(root).expanduser() / "compiled"
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)  # private, since it holds code to run
    except OSError:
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", _CODE_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    show = warnings.showwarning

    def clear_if_damaged(message: Warning | str, *details: Any, **more: Any) -> None:
        if not is_about_cache(message):
            return show(message, *details, **more)
        # JAX would never replace a damaged entry.
        with contextlib.suppress(OSError):
            for entry in (*folder.glob("*-cache"), *folder.glob("*-atime")):
                entry.unlink()

    warnings.showwarning = clear_if_damaged
