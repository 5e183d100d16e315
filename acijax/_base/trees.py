"""Any PyTree as plain arrays, and a static description of the rest."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from .arrays import is_key


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """All of a PyTree but its arrays. Calling it with those rebuilds the tree."""

    structure: Any
    slots: tuple[tuple[str, Any], ...]

    def __call__(self, arrays: Sequence[Any]) -> PyTree:
        remaining, leaves = iter(arrays), []
        for kind, detail in self.slots:
            if kind == "array":
                leaves.append(next(remaining))
            elif kind == "key":
                leaves.append(jax.random.wrap_key_data(next(remaining), impl=detail))
            else:
                leaves.append(detail)
        return self.structure.unflatten(leaves)

    def __reduce__(self) -> tuple[Any, ...]:
        # As a tree of zeros. A pickled `PyTreeDef` loses the identity of Equinox's sentinels.
        return _like, (self.structure.unflatten([0] * len(self.slots)), self.slots)


def _like(tree: PyTree, slots: tuple[tuple[str, Any], ...]) -> Layout:
    return Layout(jax.tree.structure(tree), slots)


def flatten(tree: PyTree) -> tuple[list[Any], Layout]:
    leaves, structure = jax.tree.flatten(tree)
    arrays, slots = [], []
    for leaf in leaves:
        if is_key(leaf):
            arrays.append(jax.random.key_data(leaf))
            slots.append(("key", jax.random.key_impl(leaf)))
        elif eqx.is_array(leaf):
            arrays.append(leaf)
            slots.append(("array", None))
        else:
            slots.append(("fixed", leaf))
    return arrays, Layout(structure, tuple(slots))
