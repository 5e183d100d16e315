"""Which links a model has, and whether each cause raises or lowers its effect."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._inputs.model import (
    DiscreteModel,
    Model,
    advance_of,
    diffusion_of,
    drift_of,
    inputs_of,
    prior_of,
)
from ..._inputs.sampled import lags_of, plain
from ...models._polynomial import AbstractPolynomial
from .study import Study


def sign_of(changes: Float[np.ndarray, " states"]) -> str:
    """The sign that nine in ten of them have, leaving out any zeros."""
    balance = np.sign(changes).sum() / max(np.count_nonzero(changes), 1)
    if abs(balance) <= 0.8:
        return "varies"
    return "positive" if balance > 0 else "negative"


def signs_of(study: Study) -> dict[tuple[str, str], str]:
    """For each pair in which the effect's equation changes with the cause, which way its drift does
    at the record's states. The lags of a link may differ in sign, so one with a delay has that of
    its delay."""
    model, record, random = study.model, study.record, np.random.default_rng(0)
    count = max(200, 10 * lags_of(model))
    rows, lags = random.integers(len(record.t), size=count), np.arange(count) % lags_of(model)
    prior = prior_of(model)
    z = np.array(random.normal(prior.mean, prior.std, (count, len(model.variables))))
    for i, name in enumerate(model.variables):
        if study.uses(name):
            x = np.asarray(record[name])
            z[:, i] = np.where(np.isnan(x[rows]), np.nanmean(x), x[rows])
    z = np.column_stack([z, *(np.asarray(record[name])[rows] for name in inputs_of(model))])
    other, causes = np.roll(z, 1, 0), model.variables + inputs_of(model)
    changes = _changes(plain(model), np.asarray(record.t)[rows], z, other, lags)
    drifts, noises = map(np.asarray, changes)
    directions = np.nan_to_num(drifts) * (other - z)[..., None]
    signs = {}
    for j, i in np.argwhere(directions.any(0) | (noises > 0).any(0)):
        pair = causes[j], model.variables[i]
        probes = lags == study.delays[pair] - 1 if study.delays.get(pair) else slice(None)
        if i != j:
            signs[pair] = sign_of(directions[probes, j, i])
    if isinstance(equations := plain(model), AbstractPolynomial):
        # An input's earlier values are variables of their own, so the probes miss those links.
        for i, term in equations.terms:
            for name in {equations.factors[j] for j in term.factors} & {*equations.inputs}:
                signs.setdefault((name, model.variables[i]), "varies")
    return signs


@eqx.filter_jit
@eqx.filter_vmap(in_axes=(None, 0, 0, 0, 0))
def _changes(
    model: Model,
    t: Float[Array, ""],
    z: Float[Array, " causes"],
    other: Float[Array, " causes"],
    lag: Int[Array, ""],
) -> tuple[Float[Array, "cause effect"], Float[Array, "cause effect"]]:
    """In the drift and in the noise, as each variable and then each input takes its other value."""
    # The unchanged state goes in the same batch, so that its rounding is the same.
    moved, n = jnp.where(jnp.eye(len(z) + 1, len(z), dtype=bool), other, z), len(model.variables)
    moved, u = moved[:, :n], moved[:, n:] if inputs_of(model) else None
    mean_of: Any = drift_of
    if isinstance(model, DiscreteModel):  # at one lag, since the effects of several may cancel
        at_lag = (jnp.arange(model.lags) == lag)[:, None]
        mean_of, moved = advance_of, jnp.where(at_lag, moved[:, None], z[:n])
    drift, noise = (
        jax.vmap(fn, (None, None, 0, 0))(model, t, moved, u) for fn in (mean_of, diffusion_of)
    )
    noise = noise.reshape(*drift.shape, -1)
    return _beyond_rounding(drift), jnp.abs(_beyond_rounding(noise)).sum(2)


def _beyond_rounding(x: Float[Array, "changed+1 ..."]) -> Float[Array, "changed ..."]:
    """Each entry less the last. A fused multiply-add leaves a residue even between equals."""
    changes = x[:-1] - x[-1]
    return jnp.where(jnp.abs(changes) > 16 * jnp.finfo(x.dtype).eps * jnp.abs(x[-1]), changes, 0)
