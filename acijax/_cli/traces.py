"""Traced programs, kept between runs of the command.

JAX's cache spares the compiler, but finds an entry only by tracing the program again, which is a
quarter of a short run. Here a program is found by its arguments' shapes and static values.
"""

import contextlib
import functools
import io
import pickle
import sys
import types
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jaxlib
import numpy as np

from .._base.arrays import digest
from .._base.trees import Layout, flatten
from .._storage.atomic import atomic

_VERSIONED = {"acijax", "builtins", "equinox", "jax", "numpy"}  # whose code `_setting` covers


class _Describer(pickle.Pickler):
    """Refuses a user's class or function, of which pickle would keep only the name."""

    def reducer_override(self, x: Any) -> Any:
        if isinstance(x, type | types.FunctionType):
            if x.__module__.partition(".")[0] not in _VERSIONED:
                raise pickle.PicklingError(f"{x} may change between runs.")
        return NotImplemented


@functools.cache
def _setting() -> str:
    """All that can change a trace, but for its arguments and JAX's options."""
    sources = [x.read_bytes() for x in sorted(Path(__file__).parents[1].rglob("*.py"))]
    versions = [x.__version__ for x in (eqx, jax, jaxlib, np)]  # pyright: ignore
    return digest([b"".join(sources), *versions, sys.version, jax.default_backend()])


def _described(x: Any) -> bytes:
    describer = _Describer(text := io.BytesIO())
    describer.fast = True  # so that equal values give equal bytes
    describer.dump(x)
    return text.getvalue()


def _key(fn: Callable[..., Any], arrays: list[Any], layout: Layout) -> str:
    shapes, options = [*map(jax.typeof, arrays)], sorted(jax.config.values.items())
    about = repr([fn.__module__, fn.__qualname__, shapes, options])
    return digest([_setting(), about, _described(layout)])


def _traced(fn: Callable[..., Any], arrays: list[Any], layout: Layout) -> bytes:
    """`fn` from arrays to arrays, and the layout of its result."""
    layouts = []

    def flat(arrays: list[Any]) -> list[Any]:
        found, rebuild = flatten(fn(*layout(arrays)))
        layouts.append(rebuild)
        return found

    program = jax.export.export(jax.jit(flat))(arrays).serialize()
    return zlib.compress(_described((program, *layouts)))  # which adds a checksum


class Traces:
    """A `Shelf` in a folder, which holds the newest that fit in `most_bytes`."""

    def __init__(self, folder: Path, most_bytes: int):
        self.folder, self.most_bytes, self._open = folder, most_bytes, dict[str, Any]()

    def __call__(self, fn: Callable[..., Any], options: dict[str, Any], args: Any) -> Any:
        arrays, layout = flatten(args)
        try:
            if (key := _key(fn, arrays, layout)) not in self._open:
                program, rebuild = self._fetched(key, lambda: _traced(fn, arrays, layout))
                call = jax.jit(jax.export.deserialize(program).call, compiler_options=options)
                self._open[key] = call, rebuild
        except Exception:  # an ordinary call then works, or says what is wrong
            return None
        call, rebuild = self._open[key]
        return rebuild(call(arrays))

    def _fetched(self, key: str, trace: Callable[[], bytes]) -> tuple[bytearray, Layout]:
        path = self.folder / f"{key}.trace"
        with contextlib.suppress(OSError, zlib.error):
            return pickle.loads(zlib.decompress(path.read_bytes()))
        data, room = trace(), self.most_bytes
        with contextlib.suppress(OSError):
            with atomic(path, overwrite=True) as draft:
                draft.write_bytes(data)
            for entry in sorted(self.folder.glob("*.trace"), key=lambda x: -x.stat().st_mtime):
                if (room := room - entry.stat().st_size) < 0:
                    entry.unlink()
        return pickle.loads(zlib.decompress(data))
