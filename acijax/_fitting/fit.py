"""Maximum likelihood."""

import warnings
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._answers.likelihood import log_likelihood
from .._base.arrays import as_count, as_float, as_key
from .._base.names import Names, listing
from .._inputs.gaussian import Gaussian
from .._inputs.model import Model, diffusion_of, prior_of
from .._inputs.record import Record, in_model_units
from .._inputs.times import exact_times
from .._methods.base import AbstractMethod
from .._methods.kalman.method import Kalman
from .._methods.question import Roles
from .._numerics.linalg import total
from .calibrate import conclude
from .curvature import Curvature, curvature
from .descent import Minimiser, Objective
from .parameters import Flat, Parameters

# A fit has converged when less log-likelihood than this is left to gain, which puts it
# within a seventh of a standard error of the maximum.
_CONVERGED = 0.01


class FitResult(eqx.Module):
    """A maximum-likelihood fit.

    - `model`: the best model found.
    - `losses`: the negative log-likelihood at each step.
    - `converged`, `reason`: whether that model is a maximum, and why the fit stopped.
    - `standard_errors`: by name; infinite for parameters that the record cannot tell apart.
    - `covariance`: the inverse Hessian, over the parameters in the order named, flattened.
    """

    model: Model
    losses: Float[Array, " steps"]
    covariance: Float[Array, "p p"]
    converged: bool = eqx.field(static=True)
    reason: str = eqx.field(static=True)
    _names: tuple[str, ...] = eqx.field(static=True)

    @property
    def _parameters(self) -> Parameters:
        return Parameters(self.model, self._names)

    @property
    def standard_errors(self) -> dict[str, PyTree]:
        return self._parameters.by_name(jnp.sqrt(jnp.diag(self.covariance)))

    def sample(self, key: PRNGKeyArray, draws: int) -> Model:
        """A batch of models for `sweep`, drawn from the estimate's Gaussian.

        A draw that passes a bound is reflected in it.
        """
        draws, chosen = as_count(draws, "draws", least=1), self._parameters
        if not np.isfinite(self.covariance).all():
            raise ValueError(
                "Some standard errors are infinite, so there is no distribution to draw "
                "from. Fit again without those parameters."
            )
        lower, upper, root = (
            chosen.bounds.lower,
            chosen.bounds.upper,
            jnp.linalg.cholesky(self.covariance),
        )
        x = chosen.values + jax.random.normal(as_key(key), (draws, len(root))) @ root.T
        x = jnp.where(x < lower, 2 * lower - x, jnp.where(x > upper, 2 * upper - x, x))
        return eqx.filter_vmap(chosen.at)(jnp.clip(x, lower, upper))

    def __repr__(self) -> str:
        chosen, errors = self._parameters, np.sqrt(np.diag(self.covariance))
        rows = zip(chosen.labels, np.asarray(chosen.values), errors, strict=True)
        lines = [f"  {name} = {value:.5g} ± {error:.2g}" for name, value, error in rows]
        head = f"FitResult({type(self.model).__name__}, {len(self.losses)} steps: {self.reason})"
        return "\n".join([head, *lines[:20], *["  ..."] * (len(lines) > 20)])


class _Loss(eqx.Module):
    records: list[Record]
    prior: Gaussian | None
    method: AbstractMethod
    hidden: tuple[str, ...] = eqx.field(static=True)
    given: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, model: Model) -> Float[Array, ""]:
        return -total(
            log_likelihood(
                model,
                record,
                hidden=self.hidden,
                given=self.given,
                prior=self.prior,
                method=self.method,
            )
            for record in self.records
        )


def fit(
    model: Model,
    record: Record | Sequence[Record],
    *,
    hidden: Names,
    parameters: Names,
    given: Names = (),
    prior: Gaussian | None = None,
    method: AbstractMethod = Kalman(),
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 500,
    progress: bool = True,
) -> FitResult:
    """Estimate the named parameters by maximum likelihood, within their bounds.

    **Arguments:**

    - `model`: holds the starting values, and the values of all other parameters.
    - `record`: one record, or several independent ones.
    - `hidden`, `given`, `prior`, `method`: as for `log_likelihood`.
    - `optimizer`: any Optax optimiser. The default, L-BFGS, needs no tuning.
    """
    chosen, roles = (Parameters(model, parameters), Roles.predictive(model, hidden, given))
    chosen.check_start()
    records = list(record) if isinstance(record, list | tuple) else [record]
    records = [in_model_units(each, model) for each in records]  # pyright: ignore
    if not records:
        raise ValueError("`record` is an empty list. Pass at least one record.")
    forcing = tuple(name for name in roles.observed if name not in roles.effect)
    objective = Objective(
        _Loss(records, prior, method, roles.hidden, forcing), chosen, chosen.bounds
    )
    negligible = float(jnp.finfo(float).eps) ** 0.5 * 10
    descent = Minimiser(objective, optimizer).run(lambda _: negligible, max_steps, progress)

    best, found = objective.model(descent.best), curvature(objective, descent.best)
    objective.loss(best)  # untraced, so that it warns if the step is too coarse
    converged = not descent.broke and found.gain < _CONVERGED
    reason = conclude(descent, converged)
    for message in _doubts(chosen, roles, records, found, converged):
        warnings.warn(message, stacklevel=2)
    return FitResult(
        best, descent.losses, as_float(found.covariance), converged, reason, chosen.names
    )


def _doubts(
    chosen: Parameters, roles: Roles, records: list[Record], found: Curvature, converged: bool
) -> list[str]:
    """Reasons not to trust the estimates or their errors."""

    def named(mask: np.ndarray) -> str:
        return listing([label for label, x in zip(chosen.labels, mask, strict=True) if x])

    doubts = []
    if found.unidentified.any():
        doubts.append(
            f"The parameters {named(found.unidentified)} cannot be told apart or are not "
            "identifiable from this record, so their standard errors are infinite. Fix "
            "some of them, or observe more variables."
        )
    if converged and found.pressed.any():
        doubts.append(
            f"The estimate of {named(found.pressed)} is at a bound, where standard errors "
            "are only a rough guide. Consider fixing it there."
        )
    smooth = [name for name in roles.effect if any(_interpolated(r, name) for r in records)]
    if smooth and (noise := _sets_noise(chosen, roles, records[0])).any():
        doubts.append(
            f"The series {listing(smooth)} seems interpolated or smoothed, so it lacks "
            f"the roughness that measures noise, and the estimate of {named(noise)} will "
            "collapse. Fit noise levels to the original samples, or fix them."
        )
    return doubts


def _interpolated(record: Record, name: str) -> bool:
    """Noise makes successive changes of slope correlate by -1/2, and smoothing by ≥ 0."""
    bends = np.diff(
        np.diff(np.asarray(record[name], float)) / np.diff(exact_times(record.t, record._residual))
    )
    if len(bends) < 30:
        return False
    limit = -0.5 + max(0.3, 3 / np.sqrt(len(bends)))
    return bool(bends[1:] @ bends[:-1] >= limit * (bends @ bends))


def _sets_noise(chosen: Parameters, roles: Roles, record: Record) -> np.ndarray:
    """Which parameters the diffusion depends on, at some states of the record."""
    rows = np.linspace(0, len(record.t) - 1, 16).astype(int)
    z = np.tile(np.asarray(prior_of(chosen.model).mean), (len(rows), 1))
    for name in roles.observed:
        z[:, roles.variables.index(name)] = np.asarray(record[name])[rows]

    def level(values: Flat) -> Float[Array, ""]:
        noise = jax.vmap(diffusion_of, (None, 0, 0))(
            chosen.at(values), as_float(record.t)[rows], as_float(z)
        )
        return jnp.sum(noise)

    return np.asarray(jax.grad(level)(chosen.values)) != 0
