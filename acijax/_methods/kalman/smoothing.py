"""The smoother in the adjoint form of Bryson and Frazier, which inverts no covariance."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._base.arrays import choose
from ..._divergences.focus import Focus, Measures
from ..._inputs.gaussian import Gaussian
from ..._numerics.chunks import chunk_for, in_chunks
from ..._numerics.linalg import (
    Matrix,
    cholesky,
    clipped,
    diagonal,
    identity,
    inverse,
    mm,
    mv,
    outer,
)
from ..._numerics.schedules import Schedule
from ..chain import Chain
from ..coefficients import Step
from ..links import Column, Link, ThinLink, columns
from .step import Moments, advance, mirrored, two_filter


class _Edge(NamedTuple):
    """What a stretch of samples needs of the one that follows it."""

    filter: Moments
    adjoint: Column
    vague: Bool[Array, " l"]  # the variables for which R - R Λ R has begun to cancel
    likelihood: Moments  # (h, K) of the later data, if any has


class _Smoothed(NamedTuple):
    """The cause's block of R Λ R is left right."""

    smoother: Gaussian
    adjoint: Column
    left: Float[Array, "time c l"]
    right: Float[Array, "time l c"]


def smooth(
    filter: Gaussian,
    links: Link | ThinLink,
    focus: Focus,
    steps_of: Callable[[Any], Step] | None,
    data: Any,
    parallel: bool | None,
) -> tuple[Chain, Measures]:
    """The chain and ACI. `steps_of` is a PyTree that gives the steps for a stretch of
    `data`, which only a vague filter needs. Without it, ACI is NaN where the filter is vague."""
    size = filter.mean.shape[-1]
    nothing = Column(jnp.zeros_like(filter.mean[0]), jnp.zeros_like(filter.cov[0]))
    end = _Edge((filter.mean[-1], filter.cov[-1]), nothing, jnp.zeros(size, bool), tuple(nothing))  # pyright: ignore
    smoother, adjoint, measures = in_chunks(
        eqx.Partial(_stretch, focus, steps_of, parallel),
        end,
        (data, filter, links),
        most=chunk_for(size) if size > 1 else None,
        reverse=True,
    )
    return Chain(filter, smoother, links.transfer, adjoint, focus), measures


def _stretch(
    focus: Focus,
    steps_of: Callable[[Any], Step] | None,
    parallel: bool | None,
    end: _Edge,
    inputs: tuple[Any, Gaussian, Link | ThinLink],
    active: Bool[Array, " time"],
) -> tuple[_Edge, tuple[Gaussian, Column, Measures]]:
    (data, filter, links), c, first = inputs, focus.size, jnp.argmax(active)
    mean, R = filter.mean, filter.cov
    schedule = Schedule.choose(len(mean), mean.shape[1], parallel)
    adjoint = columns(links.whole(), active, end.adjoint, schedule)
    product = mm(R, adjoint.cov)
    difference = R - mm(product, R)
    cancelled = _cancels(R, adjoint.cov, difference) & active[:, None]
    vague = cancelled.any(0) | end.vague

    def plainly() -> tuple[_Smoothed, Moments]:
        smoother = Gaussian(mean + mv(R, adjoint.mean), clipped(difference))
        return _Smoothed(smoother, adjoint, product[:, :c], R[..., :c]), end.likelihood

    def exactly(steps_of: Callable[[Any], Step]) -> tuple[_Smoothed, Moments]:
        later = _likelihoods(end, steps_of(data), active)
        (m, S), pull, resolved = two_filter((mean, R), later)
        # The other variables keep their values, so that a missing link stays exactly zero.
        mask = lax.cummax(cancelled.astype(jnp.int8), reverse=True).astype(bool) | end.vague
        plain, now = plainly()[0].smoother, mask.any(1)
        smoother = Gaussian(
            jnp.where(mask, m, plain.mean), jnp.where(outer(~mask, ~mask), plain.cov, clipped(S))
        )
        own = Column(
            jnp.where(now[:, None], pull, adjoint.mean),
            jnp.where(now[:, None, None], resolved, adjoint.cov),
        )
        # With several causes, rounding in R Λ would mix their vague and sharp directions.
        left = mm(R[:, :c], cholesky(own.cov).root if c > 1 else own.cov)
        found = _Smoothed(smoother, own, left, (left if c > 1 else R[:, :c]).mT)
        return found, jax.tree.map(lambda x: x[first], later)

    if steps_of is None:
        found = plainly()
    else:
        branches = jax.checkpoint(lambda: exactly(steps_of)), plainly
        found = lax.cond(eqxi.unvmap_any(vague.any()), *branches)
    (smoother, adjoint, left, right), likelihood = found
    # Whitening each factor first keeps a nearly singular cause right.
    whiten = focus.whitening(smoother.cov, definite=False).Z
    shift = mv(whiten, mv(R[:, :c], adjoint.mean))
    measures = focus.measures(shift, mm(mm(whiten, left), mm(right, whiten.mT)))
    if steps_of is None:
        measures = measures._replace(value=jnp.where(cancelled.any(1), jnp.nan, measures.value))
    start = _Edge(
        (mean[first], R[first]), jax.tree.map(lambda x: x[first], adjoint), vague, likelihood
    )
    return start, (smoother, adjoint, measures)


def _cancels(R: Matrix, resolved: Matrix, difference: Matrix) -> Bool[Array, "time l"]:
    """Where the rounding in R Λ R may cost a variance two fifths of its digits."""
    size = mv(jnp.abs(R), jnp.sqrt(jnp.abs(diagonal(resolved)))) ** 2
    return size * jnp.finfo(R.dtype).eps ** 0.4 > jnp.abs(diagonal(difference))


def _likelihoods(end: _Edge, steps: Step, active: Bool[Array, " time"]) -> Moments:
    """(h, K) at each sample, by the backward information filter."""
    (mean, R), (pull, resolved) = end.filter, end.adjoint
    known = end.vague.any()
    undo = inverse(identity(R) - jnp.where(known, 0, mm(resolved, R)))  # I + K R
    K = mm(undo, resolved)
    derived = mv(undo, pull) + mv(K, mean), (K + K.mT) / 2

    def retreat(later: Moments, now: tuple[Step, Array]) -> tuple[Moments, Moments]:
        earlier = choose(now[1], advance(later, now[0])[0], later)
        return earlier, earlier

    start = choose(known, end.likelihood, derived)
    return lax.scan(retreat, start, (mirrored(steps), active), reverse=True)[1]
