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
from ..._base.checks import Checks, FallbackNeeded, if_doubtful
from ..._divergences.focus import Focus, Measures
from ..._execution.chunks import in_chunks
from ..._execution.plan import Plan
from ..._inputs.gaussian import Gaussian
from ..._numerics.filter_step import FilterElement, Moments, advance, mirrored, two_filter
from ..._numerics.linalg import (
    SMALL,
    Matrix,
    cholesky,
    clipped,
    diagonal,
    dot,
    identity,
    inverse,
    mm,
    mv,
    outer,
)
from ..._numerics.smoother_step import Adjoint, AnyElement, LowRankElement
from ..._posteriors.adjoints import adjoints
from ..._posteriors.chain import Chain, LowRankChain
from ..._posteriors.gaussian import ChainPosterior
from ..._problems.base import AbstractLinearisation, AbstractProblem

Linearise = Callable[[Any], AbstractLinearisation]


class _Edge(NamedTuple):
    """What a stretch of samples needs of the one that follows it."""

    filter: Moments
    adjoint: Adjoint
    vague: Bool[Array, " l"]  # the variables for which R - R Λ R has begun to cancel
    likelihood: Moments  # (h, K) of the later data, if any has


class _Smoothed(NamedTuple):
    """The cause's block of R Λ R is the product of `left` and `right`."""

    smoother: Gaussian
    adjoint: Adjoint
    left: Float[Array, "time c l"]
    right: Float[Array, "time l c"]


def smooth(
    filter: Gaussian,
    elements: AnyElement,
    problem: AbstractProblem,
    linearise: Linearise,
    steps: Any,
) -> tuple[ChainPosterior, Checks]:
    """`linearise` is a PyTree that gives the linear system for a stretch of `steps`. Only the
    fallback for a vague filter needs it."""
    focus, plan, size = problem.focus, problem.plan, filter.mean.shape[-1]
    zeros = jnp.zeros_like(filter.mean[0]), jnp.zeros_like(filter.cov[0])
    end = _Edge((filter.mean[-1], filter.cov[-1]), Adjoint(*zeros), jnp.zeros(size, bool), zeros)
    smoother, adjoint, measures, cancelled = in_chunks(
        eqx.Partial(_stretch, focus, plan, linearise),
        end,
        (steps, filter, elements),
        most=plan.chunk,
        reverse=True,
    )
    if isinstance(elements, LowRankElement) and LowRankChain.suits(focus):
        chain = LowRankChain(filter, smoother, elements.transfer, adjoint, focus, elements.root)
    else:
        chain = Chain(filter, smoother, elements.transfer, adjoint, focus)
    checks: Checks = [FallbackNeeded(cancelled.any())] if plan.defer_fallback else []
    return ChainPosterior.of(chain, measures), checks


def _stretch(
    focus: Focus,
    plan: Plan,
    linearise: Linearise,
    end: _Edge,
    inputs: tuple[Any, Gaussian, AnyElement],
    active: Bool[Array, " time"],
) -> tuple[_Edge, tuple[Gaussian, Adjoint, Measures, Bool[Array, " time"]]]:
    steps, filter, elements = inputs
    R, first = filter.cov, jnp.argmax(active)
    # The overlap is reached last, so nothing that is kept depends on it.
    adjoint = adjoints(elements, end.adjoint, plan.schedule_for(len(R)))
    cancelled = _cancels(R, adjoint.matrix, focus.size) & active[:, None]
    vague = cancelled.any(0) | end.vague

    def plainly() -> tuple[_Smoothed, Moments]:
        return _plainly(filter, adjoint, focus.size), end.likelihood

    def fallback() -> tuple[_Smoothed, Moments]:
        later = _likelihoods(end, linearise(steps).system.element, active)
        # The other variables keep their values, so that a missing link stays exactly zero.
        mask = lax.cummax(cancelled.astype(jnp.int8), reverse=True).astype(bool) | end.vague
        smoothed = _by_two_filters(filter, adjoint, focus.size, later, mask)
        return smoothed, jax.tree.map(lambda x: x[first], later)

    if plan.defer_fallback:
        smoothed, likelihood = plainly()
    else:
        needed = eqxi.unvmap_any(vague.any())
        smoothed, likelihood = lax.cond(needed, jax.checkpoint(fallback), plainly)
    measures = _measures(focus, R, smoothed)
    moments, adjoint_there = jax.tree.map(lambda x: x[first], ((filter.mean, R), smoothed.adjoint))
    outputs = smoothed.smoother, smoothed.adjoint, measures, cancelled.any(1)
    return _Edge(moments, adjoint_there, vague, likelihood), outputs


def _plainly(filter: Gaussian, adjoint: Adjoint, c: int) -> _Smoothed:
    """m = μ + R λ and S = R - R Λ R."""
    R = filter.cov
    left = mm(R, adjoint.matrix)
    smoother = Gaussian(filter.mean + mv(R, adjoint.vector), clipped(R - mm(left, R)))
    return _Smoothed(smoother, adjoint, left[:, :c], R[..., :c])


def _by_two_filters(
    filter: Gaussian, adjoint: Adjoint, c: int, later: Moments, vague: Bool[Array, "time l"]
) -> _Smoothed:
    """The same, but from the likelihood of the `later` data wherever a variable is `vague`."""
    R, plain, any_vague = filter.cov, _plainly(filter, adjoint, c).smoother, vague.any(1)
    (m, S), vector, matrix = two_filter((filter.mean, R), later)
    smoother = Gaussian(
        jnp.where(vague, m, plain.mean), jnp.where(outer(~vague, ~vague), plain.cov, clipped(S))
    )
    adjoint = Adjoint(
        jnp.where(any_vague[:, None], vector, adjoint.vector),
        jnp.where(any_vague[:, None, None], matrix, adjoint.matrix),
    )
    if c == 1:
        return _Smoothed(smoother, adjoint, mm(R[:, :c], adjoint.matrix), R[:, :c].mT)
    # With several causes, rounding in R Λ would mix their vague and sharp directions.
    left = mm(R[:, :c], cholesky(adjoint.matrix).root)
    return _Smoothed(smoother, adjoint, left, left.mT)


def _measures(focus: Focus, R: Matrix, smoothed: _Smoothed) -> Measures:
    """Whitening each factor first keeps a nearly singular cause right."""
    smoother, adjoint, left, right = smoothed
    whiten = focus.whitening(smoother.cov, definite=False).Z
    shift = mv(whiten, mv(R[:, : focus.size], adjoint.vector))
    return focus.measures(shift, mm(mm(whiten, left), mm(right, whiten.mT)))


def _cancels(R: Matrix, adjoint_matrix: Matrix, causes: int) -> Bool[Array, "time l"]:
    """Where the rounding in R Λ R may cost a variance two fifths of its digits. No variance shrinks
    by a share of more than tr Λ R, which often settles that without a product."""
    variances, roots = diagonal(R), jnp.sqrt(jnp.abs(diagonal(adjoint_matrix)))
    slack = float(jnp.finfo(R.dtype).eps) ** 0.4

    def exactly() -> Array:
        left = variances - dot(mm(R, adjoint_matrix), R)
        return slack * mv(jnp.abs(R), roots) ** 2 > jnp.abs(left)

    if R.shape[-1] <= max(SMALL, causes):  # where the product is needed anyway
        return exactly()
    least = 1 - mm(R.reshape(len(R), 1, -1), adjoint_matrix.reshape(len(R), -1, 1))[:, 0, 0]
    doubtful = slack * dot(jnp.sqrt(variances), roots) ** 2 > least
    return if_doubtful(doubtful, exactly, R.shape[-1])


def _likelihoods(end: _Edge, steps: FilterElement, active: Bool[Array, " time"]) -> Moments:
    """(h, K) at each sample, by the backward information filter."""
    (mean, R), (adjoint_vector, adjoint_matrix) = end.filter, end.adjoint
    known = end.vague.any()
    undo = inverse(identity(R) - jnp.where(known, 0, mm(adjoint_matrix, R)))  # I + K R
    K = mm(undo, adjoint_matrix)
    derived = mv(undo, adjoint_vector) + mv(K, mean), (K + K.mT) / 2

    def retreat(later: Moments, now: tuple[FilterElement, Array]) -> tuple[Moments, Moments]:
        earlier = choose(now[1], advance(later, now[0])[0], later)
        return earlier, earlier

    start = choose(known, end.likelihood, derived)
    return lax.scan(retreat, start, (mirrored(steps), active), reverse=True)[1]
