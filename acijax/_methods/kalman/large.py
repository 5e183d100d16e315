"""The filter of many unobserved variables: `advance_by_gain` of `filter_step`, tuned.

Each operation in a loop costs a dispatch and a pass over a large matrix. So the loop holds
two products and little else, and the smoother's elements are found outside it.
"""

from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._numerics.filter_step import (
    FilterElement,
    LinearStep,
    Moments,
    advance_by_gain,
    scaled_root,
)
from ..._numerics.indexing import batch_first
from ..._numerics.linalg import (
    SMALL,
    diagonal,
    dot,
    mm,
    mv,
    outer,
    thin_mm,
    whitener,
    with_diagonal,
)
from ..._numerics.smoother_step import AnyElement, LowRankElement, SmootherElement


class _Seen(NamedTuple):
    """The filter before a step, and what the step's element needs of it."""

    filter: Moments
    whiten: Float[Array, "k k"]  # the innovation
    cross: Float[Array, "k l"]  # whiten H R Aᵀ


def large_filter(start: Moments, system: LinearStep) -> tuple[Moments, Moments, AnyElement]:
    A, H, observation, dt = system.element.A, system.H, system.observation, system.dt
    end, (path, whiten, cross) = _filtered(start, system)
    right = thin_mm(whiten, H)
    # Transposed here, since a product that has to transpose its left factor is slower.
    left = lax.optimization_barrier(right.mT * dt[:, None, None])
    a = mv(right.mT, mv(whiten, observation - mv(H, path[0]) * dt[:, None]))
    transfer = A.mT - thin_mm(left, cross)
    if H.shape[-2] > SMALL:
        return end, path, SmootherElement(transfer, a, mm(left, right))
    return end, path, LowRankElement(transfer, a, scaled_root(right, dt))


def _carefully(start: Moments, system: LinearStep) -> tuple[Moments, _Seen]:
    return lax.scan(_in_joseph_form, start, system)


@jax.custom_jvp
def _filtered(start: Moments, system: LinearStep) -> tuple[Moments, _Seen]:
    """Plainly, unless that loses a quarter of the digits: in a step that shrinks a variance
    too far, or as rounding's asymmetry grows."""
    (A, b, Q, eta, J), H, _, variances, dt = system
    both = jnp.concatenate([A, H], 1)
    (_, R), seen = plain_run = lax.scan(_plainly, start, (both, b, Q, *system[2:]))
    eps, std = jnp.finfo(dt.dtype).eps, jnp.sqrt(jnp.abs(diagonal(R)))
    sound = (diagonal(seen.whiten) ** 2 * variances >= eps**0.25).all()
    sound &= (jnp.abs(R - R.T) <= eps**0.75 * outer(std, std)).all()

    def again(state: tuple[Array, tuple[Moments, _Seen]]) -> tuple[Array, tuple[Moments, _Seen]]:
        # From the start as the path has it, or XLA would hoist this out and always run it.
        first = jax.tree.map(lambda x: x[0], state[1][1].filter)
        steps = FilterElement(both[:, : len(R)], b, Q, eta, J)  # so that A is not stored twice
        return ~state[0], _carefully(first, system._replace(element=steps))

    # A loop that runs at most once, since a branch would copy what it keeps.
    _, run = lax.while_loop(lambda state: state[0], again, (~eqxi.unvmap_all(sound), plain_run))
    return batch_first(run)


_filtered.defjvp(lambda primals, tangents: batch_first(jax.jvp(_carefully, primals, tangents)))


def _plainly(now: Moments, inputs: tuple[Array, ...]) -> tuple[Moments, _Seen]:
    """The next state and the effect are forecast together, by A stacked on H."""
    (both, b, Q, observation, variances, dt), l = inputs, len(now[0])
    mean, half = mv(both, now[0]), mm(both, now[1])
    few = len(variances) <= SMALL
    cov = mm(half if few else half[l:], both.T)
    effect = cov[-len(variances) :]
    whiten = whitener(with_diagonal(effect[:, l:] * dt, variances))
    cross = thin_mm(whiten, effect[:, :l])
    if few:
        gain = thin_mm(cov[:l, l:], whiten.T)
        cov = cov[:l, :l] - thin_mm(gain * dt, cross)
    else:  # one product in place of three, but it does not damp rounding's asymmetry
        gain = lax.optimization_barrier(cross.T)
        cov = mm(jnp.hstack([half[:l], -gain * dt]), jnp.vstack([both[:l].T, cross]))
        cov = (cov + cov.T) / 2
    mean = mean[:l] + dot(gain, dot(whiten, observation - mean[l:] * dt)) + b
    return (mean, cov + Q), _Seen(now, whiten, cross)


def _in_joseph_form(now: Moments, system: LinearStep) -> tuple[Moments, _Seen]:
    ahead, ((gain, S), _) = advance_by_gain(now, system)
    cross = jnp.sqrt(S.pivots)[:, None] * mm(S.lower.T, mm(system.element.A, gain).T)
    return ahead, _Seen(now, S.whiten, cross)
