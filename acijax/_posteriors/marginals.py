"""Each variable's own filter and smoother, with all else marginalised. That is what a map needs."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

Entries = Float[Array, "*time n"]

_FLOOR = 1e-5  # of δ, below which a range is zero, as in `cir`


class Revision(NamedTuple):
    """What more of the record does to a Gaussian: it `shift`s the mean, and the variance has a
    `fall` to the one that is `left`."""

    shift: Entries
    fall: Entries
    left: Entries

    @property
    def _usable(self) -> tuple[Entries, Entries]:
        """A variable that was certain already has nothing to learn."""
        fall = jnp.maximum(self.fall, 0)
        left = jnp.maximum(self.left, jnp.finfo(fall.dtype).eps * fall)
        return fall, jnp.where(left == 0, jnp.inf, left)

    @property
    def entropy(self) -> Entries:
        fall, left = self._usable
        return jnp.maximum((self.shift**2 - fall) / (left + fall) / 2 + self.expected, 0)

    @property
    def expected(self) -> Entries:
        return jnp.log1p(jnp.divide(*self._usable)) / 2


class MapRequest(NamedTuple):
    every: int
    ranges: bool
    max_lag: int | None  # that a dense method's ranges look ahead


class Mapped(NamedTuple):
    """A method's answer, for each component of its state at every so many samples."""

    mean: Entries  # the filter's
    revision: Revision  # by the whole record
    value: Entries
    error: Entries | None
    cir: Entries | None


def intervals_ahead(
    dt: Float[Array, " time"], j: Int[Array, ""], lags: int
) -> Float[Array, " lags"]:
    """The lengths of so many steps from sample j, which are zero past the record's end."""
    return dt[jnp.minimum(j + jnp.arange(lags), len(dt) - 1)]


def objective_range(
    delta: Float[Array, "1+lags n"], dt: Float[Array, " lags"]
) -> Float[Array, " n"]:
    """From δ at each lag from zero, and the steps between those."""
    envelope = lax.cummax(delta, reverse=True)
    peak = envelope[0]
    area = jnp.matmul(dt, envelope[1:], precision="highest")
    return jnp.where(peak > _FLOOR, area / jnp.maximum(peak, _FLOOR), 0)
