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
from .._storage.atomic import atomic

_VERSIONED = {"acijax", "builtins", "equinox", "jax", "numpy"}  # whose code `_setting` covers


class _Describer(pickle.Pickler):
    """Refuses what would not come back the same: a user's class or function, which pickle only
    names, and a `PyTreeDef`, whose sentinels are compared by identity."""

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


def _key(fn: Callable[..., Any], args: Any) -> str:
    shapes = jax.tree.map(lambda x: repr(jax.typeof(x)) if eqx.is_array(x) else x, args)
    options = repr(sorted(jax.config.values.items()))
    return digest([_setting(), options, fn.__module__, fn.__qualname__, _described(shapes)])


def _traced(fn: Callable[..., Any], args: Any) -> bytes:
    """`fn` from arrays to arrays, and its result without those."""
    (arrays, static), results = eqx.partition(args, eqx.is_array), []

    def flat(leaves: list[Any]) -> list[Any]:
        result = fn(*eqx.combine(jax.tree.structure(arrays).unflatten(leaves), static))
        results.append(_described(jax.tree.map(lambda x: ... if eqx.is_array(x) else x, result)))
        return list(filter(eqx.is_array, jax.tree.leaves(result)))

    program = jax.export.export(jax.jit(flat))(jax.tree.leaves(arrays)).serialize()
    return zlib.compress(pickle.dumps((program, *results)))  # which adds a checksum


class Traces:
    """A `Shelf` in a folder, which holds the newest that fit in `most_bytes`."""

    def __init__(self, folder: Path, most_bytes: int):
        self.folder, self.most_bytes, self._open = folder, most_bytes, dict[str, Any]()

    def __call__(self, fn: Callable[..., Any], options: dict[str, Any], args: Any) -> Any:
        try:
            if (key := _key(fn, args)) not in self._open:
                program, result = self._fetched(self.folder / f"{key}.trace", fn, args)
                call = jax.jit(jax.export.deserialize(program).call, compiler_options=options)
                self._open[key] = call, pickle.loads(result)
        except Exception:  # an ordinary call then works, or says what is wrong
            return None
        call, result = self._open[key]
        arrays = iter(call(list(filter(eqx.is_array, jax.tree.leaves(args)))))
        return jax.tree.map(lambda x: next(arrays) if x is ... else x, result)

    def _fetched(self, path: Path, fn: Callable[..., Any], args: Any) -> tuple[bytearray, bytes]:
        with contextlib.suppress(OSError, zlib.error):
            return pickle.loads(zlib.decompress(path.read_bytes()))
        data, room = _traced(fn, args), self.most_bytes
        with contextlib.suppress(OSError):
            with atomic(path, overwrite=True) as draft:
                draft.write_bytes(data)
            for entry in sorted(self.folder.glob("*.trace"), key=lambda x: -x.stat().st_mtime):
                if (room := room - entry.stat().st_size) < 0:
                    entry.unlink()
        return pickle.loads(zlib.decompress(data))
