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
from ..._base.checks import if_doubtful
from ..._divergences.focus import Focus, Measures
from ..._divergences.relative_entropy import shrunk_entropy
from ..._execution.chunks import chunk_unless_scalar, in_chunks
from ..._execution.schedules import Schedule
from ..._inputs.gaussian import Gaussian
from ..._numerics.filter_step import Moments, advance, mirrored, two_filter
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
from ..._numerics.smoother_step import Adjoint, LowRankElement, SmootherElement, adjoints
from ..._posteriors.chain import Chain, smoothed
from ..._problems.path.coefficients import FilterElement
from ..base import Posterior


class _Edge(NamedTuple):
    """What a stretch of samples needs of the one that follows it."""

    filter: Moments
    adjoint: Adjoint
    vague: Bool[Array, " l"]  # the variables for which R - R Λ R has begun to cancel
    likelihood: Moments  # (h, K) of the later data, if any has


class _Smoothed(NamedTuple):
    """The cause's block of the smoother's covariance is `own`, and that of R Λ R is left right."""

    smoother: Gaussian
    adjoint: Adjoint
    own: Float[Array, "time c c"]
    left: Float[Array, "time c l"]
    right: Float[Array, "time l c"]


def smooth(
    filter: Gaussian,
    elements: SmootherElement | LowRankElement,
    focus: Focus,
    steps_of: Callable[[Any], FilterElement] | None,
    data: Any,
    parallel: bool | None,
) -> Posterior:
    """`steps_of` is a PyTree that gives the steps for a stretch of `data`, which only a vague
    filter needs. Without it, such a filter leaves the posterior `unsound`."""
    size = filter.mean.shape[-1]
    nothing = Adjoint(jnp.zeros_like(filter.mean[0]), jnp.zeros_like(filter.cov[0]))
    end = _Edge((filter.mean[-1], filter.cov[-1]), nothing, jnp.zeros(size, bool), tuple(nothing))  # pyright: ignore
    smoother, adjoint, measures, cancelled = in_chunks(
        eqx.Partial(_stretch, focus, steps_of, parallel),
        end,
        (data, filter, elements),
        most=chunk_unless_scalar(size),
        reverse=True,
    )
    root = elements.root if isinstance(elements, LowRankElement) else None
    chain = Chain(filter, smoother, elements.transfer, adjoint, focus, root)
    return Posterior(filter, smoother, measures, chain, steps_of is None and cancelled.any())


def _stretch(
    focus: Focus,
    steps_of: Callable[[Any], FilterElement] | None,
    parallel: bool | None,
    end: _Edge,
    inputs: tuple[Any, Gaussian, SmootherElement | LowRankElement],
    active: Bool[Array, " time"],
) -> tuple[_Edge, tuple[Gaussian, Adjoint, Measures, Bool[Array, " time"]]]:
    (data, filter, elements), c, first = inputs, focus.size, jnp.argmax(active)
    mean, R = filter.mean, filter.cov
    schedule = Schedule.choose(len(mean), mean.shape[1], parallel, eager=steps_of is None)
    # The overlap is reached last, so nothing that is kept depends on it.
    adjoint = adjoints(elements, end.adjoint, schedule)
    if steps_of is None and focus.is_entropy and focus.causes == schedule.size > SMALL:
        measures, cancelled = _on_all(R, adjoint)
    else:
        measures, cancelled = None, _cancels(R, adjoint.cov, c)
    cancelled &= active[:, None]
    vague = cancelled.any(0) | end.vague

    def plainly() -> tuple[_Smoothed, Moments]:
        smoother, left, right = smoothed(filter, adjoint), mm(R[:, :c], adjoint.cov), R[..., :c]
        # Found apart, so that a large model's whole smoother costs nothing unless it is used.
        own = R[:, :c, :c] - mm(left, right) if schedule.size > SMALL else smoother.cov[:, :c, :c]
        return _Smoothed(smoother, adjoint, own, left, right), end.likelihood

    def exactly(steps_of: Callable[[Any], FilterElement]) -> tuple[_Smoothed, Moments]:
        later = _likelihoods(end, steps_of(data), active)
        (m, S), adjoint_vector, adjoint_matrix = two_filter((mean, R), later)
        # The other variables keep their values, so that a missing link stays exactly zero.
        mask = lax.cummax(cancelled.astype(jnp.int8), reverse=True).astype(bool) | end.vague
        plain, now = plainly()[0].smoother, mask.any(1)
        smoother = Gaussian(
            jnp.where(mask, m, plain.mean), jnp.where(outer(~mask, ~mask), plain.cov, clipped(S))
        )
        exact = Adjoint(
            jnp.where(now[:, None], adjoint_vector, adjoint.mean),
            jnp.where(now[:, None, None], adjoint_matrix, adjoint.cov),
        )
        # With several causes, rounding in R Λ would mix their vague and sharp directions.
        left = mm(R[:, :c], cholesky(exact.cov).root if c > 1 else exact.cov)
        right = (left if c > 1 else R[:, :c]).mT
        found = _Smoothed(smoother, exact, smoother.cov[:, :c, :c], left, right)
        return found, jax.tree.map(lambda x: x[first], later)

    if steps_of is None:
        found = plainly()
    else:
        branches = jax.checkpoint(lambda: exactly(steps_of)), plainly
        found = lax.cond(eqxi.unvmap_any(vague.any()), *branches)
    (smoother, adjoint, own, left, right), likelihood = found
    if measures is None:  # whitening each factor first keeps a nearly singular cause right
        whiten = focus.whitening(own, definite=False).Z
        shift = mv(whiten, mv(R[:, :c], adjoint.mean))
        measures = focus.measures(shift, mm(mm(whiten, left), mm(right, whiten.mT)))
    start = _Edge(
        (mean[first], R[first]), jax.tree.map(lambda x: x[first], adjoint), vague, likelihood
    )
    return start, (smoother, adjoint, measures, cancelled.any(1))


def _on_all(R: Matrix, adjoint: Adjoint) -> tuple[Measures, Bool[Array, "time l"]]:
    """The relative entropy on the whole state, and where it cancels. Standardising by the filter
    takes two products in place of five."""
    root = cholesky(R).root
    upper = lax.optimization_barrier(root.mT)  # a transposed left factor is slower
    parts, left = shrunk_entropy(mv(upper, adjoint.mean), mm(mm(upper, adjoint.cov), root))
    cancelled = _cancels(R, adjoint.cov, 0, left.prod(1)) | ~(left > _slack(R))
    return Measures(parts.total, parts.total, parts.expected), cancelled


def _slack(R: Matrix) -> float:
    return float(jnp.finfo(R.dtype).eps) ** 0.4


def _cancels(
    R: Matrix, adjoint_matrix: Matrix, causes: int, least: Float[Array, " time"] | None = None
) -> Bool[Array, "time l"]:
    """Where the rounding in R Λ R may cost a variance two fifths of its digits. A share of itself
    that every variance at `least` keeps often settles that without a product."""
    variances, roots, slack = diagonal(R), jnp.sqrt(jnp.abs(diagonal(adjoint_matrix))), _slack(R)

    def exactly() -> Array:
        left = variances - dot(mm(R, adjoint_matrix), R)
        return slack * mv(jnp.abs(R), roots) ** 2 > jnp.abs(left)

    if R.shape[-1] <= max(SMALL, causes):  # where the product is needed anyway
        return exactly()
    if least is None:  # none shrinks by more than tr Λ R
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
