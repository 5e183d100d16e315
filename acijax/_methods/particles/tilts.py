"""Exponential tilts of some weighted points that have given moments."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._base.arrays import choose
from ..._numerics.linalg import cholesky

_MOST_STEPS = 40


def product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


class Tilts(NamedTuple):
    """For each target, the weights times exp(θ·φ - `normaliser`) have its moments. `whiten`
    standardises φ under those."""

    theta: Float[Array, "targets p"]
    normaliser: Float[Array, " targets"]
    whiten: Float[Array, "targets p p"]


class _Search(NamedTuple):
    tilts: Tilts
    objective: Float[Array, " targets"]
    step: Float[Array, "targets p"]
    promise: Float[Array, " targets"]  # what that step should gain


def fit_tilts(
    features: Float[Array, "p points"],
    log_weights: Float[Array, " points"],
    targets: Float[Array, "targets p"],
    ridge: Float[Array, " p"],
) -> Tilts:
    """By Newton's method on θ·target - normaliser, which is concave. A step that loses is cut to a
    quarter. The `ridge`, and a slight one beside it, keep θ finite if a target lies at the edge of
    what the points allow."""
    p, single = len(features), features.dtype == jnp.float32
    ridge, tolerance = (ridge + 1e-5, 1e-5) if single else (ridge + 1e-8, 1e-7)
    squares = (features[:, None] * features).reshape(p * p, -1).T

    def at(theta: Float[Array, "targets p"]) -> _Search:
        logits = log_weights + product(theta, features)
        normaliser = jax.nn.logsumexp(logits, 1)
        weights = jnp.exp(logits - normaliser[:, None])
        means = product(weights, features.T)
        cov = product(weights, squares).reshape(-1, p, p) - means[:, None] * means[..., None]
        whiten = cholesky(cov + jnp.diag(ridge)).whiten
        slope = (whiten * (targets - means - ridge * theta)[:, None]).sum(2)
        objective = (theta * (targets - ridge * theta / 2)).sum(1) - normaliser
        step = (whiten * slope[..., None]).sum(1)
        return _Search(Tilts(theta, normaliser, whiten), objective, step, (slope**2).sum(1) / 2)

    def improve(state: tuple[_Search, int]) -> tuple[_Search, int]:
        search, count = state
        trial = at(search.tilts.theta + search.step)
        shorter = search._replace(step=search.step / 4, promise=search.promise / 4)
        return jax.vmap(choose)(trial.objective >= search.objective, trial, shorter), count + 1

    def unfinished(state: tuple[_Search, int]) -> Array:
        return (state[0].promise > tolerance).any() & (state[1] < _MOST_STEPS)

    return lax.while_loop(unfinished, improve, (at(jnp.zeros_like(targets)), 0))[0].tilts
