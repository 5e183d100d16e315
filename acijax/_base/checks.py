"""Checks that run inside compiled code, and how their failures reach the user."""

import contextlib
import contextvars
import functools
import inspect
import os
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, Bool, Float, Int

from .arrays import T, is_traced
from .names import Aliases

_SLOT = re.compile(r"\{value:(.*?)\}")  # not `str.format`: a name may hold braces
# Equinox has a frame in each call of a module's method.
_NOT_THE_USERS = tuple(
    str(x) + os.sep for x in (Path(__file__).parents[1], Path(eqx.__file__).parent)
)
_NONE = np.iinfo(np.int32).max
_FEW = 9  # columns, which are faster taken one by one


class Collected(NamedTuple):
    passed: list[Bool[Array, ""]]
    warning_checks: list["WarningCheck"]


_collector = contextvars.ContextVar[tuple[Any, Collected]]("collector")


@contextlib.contextmanager
def collecting() -> Iterator[Collected]:
    """Within the current trace, list whether each verdict passed instead of raising, and keep
    the warnings that a trace cannot give.

    Verdicts in nested traces still raise: their values may not leave those traces.
    """
    collected = Collected([], [])
    token = _collector.set((get_opaque_trace_state(), collected))
    try:
        yield collected
    finally:
        _collector.reset(token)


def _collected() -> Collected | None:
    trace, collected = _collector.get((None, None))
    return collected if trace == get_opaque_trace_state() else None


class Check(NamedTuple):
    """Where something is wrong, and what to say. `{where}` stands for the sample, and `{next}`
    for the one after it."""

    failed: Bool[Array, " #time"] | Bool[Array, ""]
    message: str


class ColumnChecks(NamedTuple):
    """A `Check` for each column."""

    failed: Bool[Array, "#time checks"]
    messages: tuple[str, ...]


def not_finite(x: Float[Array, "time ..."]) -> Bool[Array, " time"]:
    """The samples at which any entry is NaN or infinite."""
    flat = x.reshape(len(x), -1)
    if not 0 < flat.shape[1] <= _FEW:
        return ~jnp.isfinite(flat).all(1)
    columns = (jnp.isfinite(flat[:, i]) for i in range(flat.shape[1]))
    return ~functools.reduce(jnp.logical_and, columns)


def if_doubtful(doubtful: Bool[Array, " time"], exactly: Callable[[], Array], *more: int) -> Array:
    """A costly mask, perhaps with `more` axes, which is false unless some sample is `doubtful`."""
    shape = len(doubtful), *more
    return jax.lax.cond(eqxi.unvmap_any(doubtful.any()), exactly, lambda: jnp.zeros(shape, bool))


class FirstFailures(eqx.Module):
    """Many checks as one small array: the first that fails at each sample, or -1."""

    first: Int[Array, " time"]
    messages: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, checks: Sequence[Check | ColumnChecks], samples: int):
        groups = [
            ColumnChecks(x[0][..., None], (x[1],)) if isinstance(x, Check) else x for x in checks
        ]
        self.messages = tuple(message for group in groups for message in group.messages)
        number = none = len(self.messages)
        first = jnp.full((), -1, np.min_scalar_type(-none - 1))
        for failed, messages in reversed(groups):
            number -= len(messages)
            if len(messages) <= _FEW:
                for i in reversed(range(len(messages))):
                    first = jnp.where(failed[..., i], number + i, first)
            else:  # so that the program does not grow with the model
                numbers = number + np.arange(len(messages), dtype=first.dtype)
                least = jnp.where(failed, numbers, none).min(-1)
                first = jnp.where(least < none, least, first)
        self.first = jnp.broadcast_to(first, (samples,))


class Verdict(eqx.Module):
    """The first check that failed and its first sample, packed into one integer.

    One reduction serves all checks, so validation costs little beside the analysis.
    """

    code: Int[Array, ""]
    messages: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, checks: Sequence[Check | FirstFailures], samples: int):
        groups = [[x.message] if isinstance(x, Check) else x.messages for x in checks]
        self.messages = tuple(message for group in groups for message in group)
        index = jnp.minimum(jnp.arange(samples, dtype=jnp.int32), self._stride - 1)
        number, overall, each = len(self.messages), jnp.int32(_NONE), jnp.int32(_NONE)
        for check, group in zip(checks[::-1], groups[::-1], strict=True):
            number -= len(group)
            code = number * self._stride
            if isinstance(check, FirstFailures):
                # XLA does not vectorise a model's arithmetic over an odd length split
                # between threads. The last step is empty, so a long record can spare it.
                kept = slice(samples - samples % 2 * (samples > 4096))
                first = check.first[kept].astype(jnp.int32)
                codes = jnp.where(first >= 0, code + first * self._stride + index[kept], _NONE)
                overall = jnp.minimum(overall, codes.min())
            elif jnp.ndim(check.failed) == 0:
                overall = jnp.minimum(overall, jnp.where(check.failed, code, _NONE))
            else:
                each = jnp.where(check.failed, code + index, each)
        self.code = jnp.minimum(overall, each.min())

    @property
    def _stride(self) -> int:
        return _NONE // (len(self.messages) + 1)

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.code == _NONE

    def blank(self, tree: T) -> T:
        """`tree`, with NaN for every number and every derivative if a check failed."""
        return _times(jnp.where(self.ok, 1.0, jnp.nan), tree)

    def enforce(self, tree: T, where: Callable[[int], str], aliases: Aliases | None = None) -> T:
        """Raise on failure: at once if concrete, and if traced, when `tree` or any
        derivative of it is used. `where` puts a sample's number into words."""

        def worded(message: str, here: str, after: str) -> str:
            message = message.replace("{where}", here).replace("{next}", after)
            return message if aliases is None else aliases.restore(message)

        if not is_traced(self.code):
            code = int(self.code)
            if code == _NONE:
                return tree
            number, sample = divmod(code, self._stride)
            raise ValueError(worded(self.messages[number], where(sample), where(sample + 1)))
        if collected := _collected():
            collected.passed.append(self.ok)
            return self.blank(tree)
        messages = [worded(x, "at some sample", "at some sample") for x in self.messages]
        number = jnp.where(self.ok, 0, self.code // self._stride)
        raised = eqx.branched_error_if(
            jnp.full_like(self.code, jnp.nan, float), ~self.ok, number, messages
        )
        # Under `vmap` with EQX_ON_ERROR=nan, only the members that failed become NaN.
        factor = jnp.where(self.ok, 1.0, raised)
        flags, rest = eqx.partition(tree, lambda x: eqx.is_array(x) and x.dtype == bool)
        return eqx.combine(jax.tree.map(lambda x: x & (factor == 1), flags), _times(factor, rest))


def _times(factor: Float[Array, ""], tree: T) -> T:
    """A product, since derivatives then depend on the factor too. They would bypass a
    `where` or an `error_if`, which `jit` would then drop as dead code."""
    floats = {id(x): x for x in jax.tree.leaves(tree) if eqx.is_inexact_array(x)}
    # An array that stands twice in the tree stays one array.
    products = {identity: x * factor.astype(x.dtype) for identity, x in floats.items()}
    return jax.tree.map(lambda x: products.get(id(x), x), tree)


class WarningCheck(eqx.Module):
    """A warning that is due if `value`, which the message may quote, exceeds `limit`."""

    value: Float[Array, ""]
    limit: float = eqx.field(static=True)
    message: str = eqx.field(static=True)


class FallbackNeeded(NamedTuple):
    """Whether the run reached a branch that its plan had left out, and so must be made again."""

    needed: Bool[Array, ""]


# What a problem or a method reports. Among errors, the most basic comes first.
Checks = list[Check | FirstFailures | WarningCheck | FallbackNeeded]


class Report(eqx.Module):
    """All of a run's checks, in the small form in which they leave compiled code."""

    verdict: Verdict
    ok: Bool[Array, ""]
    warning_checks: list[WarningCheck]
    fallbacks: list[FallbackNeeded]

    def __init__(self, checks: Checks, samples: int):
        self.verdict = Verdict([x for x in checks if isinstance(x, Check | FirstFailures)], samples)
        self.ok = self.verdict.ok
        warning_checks = [x for x in checks if isinstance(x, WarningCheck)]
        self.warning_checks = jax.lax.stop_gradient(warning_checks)
        self.fallbacks = [x for x in checks if isinstance(x, FallbackNeeded)]

    def deliver(
        self, tree: T, where: Callable[[int], str], aliases: Aliases, *, throw: bool = True
    ) -> T:
        """`tree`, once any error has been raised and any warning given."""
        traced = is_traced(self.ok)
        passed = not traced and bool(self.ok)
        if throw and not passed:
            tree = self.verdict.enforce(tree, where, aliases)
        if traced or passed:
            warn(self.warning_checks, aliases)
        return tree


def warn(warning_checks: Sequence[WarningCheck], aliases: Aliases) -> None:
    """Give the warnings that are due. A trace cannot, so there they are at most collected."""
    if is_traced(warning_checks):
        if collected := _collected():
            collected.warning_checks.extend(warning_checks)
        return
    for check in warning_checks:
        value = float(check.value)
        if value > check.limit:
            message = _SLOT.sub(lambda slot, value=value: format(value, slot[1]), check.message)
            warn_user(aliases.restore(message))


def warn_user(message: str) -> None:
    """A warning that points at the line which called into the package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_NOT_THE_USERS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
