"""Maximum likelihood."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._answers.diagnosis.smoothness import smoothness_doubts
from .._base.arrays import as_count, as_float, as_key
from .._base.checks import warn
from .._base.names import Names, listing
from .._inputs.gaussian import Gaussian
from .._inputs.model import Model
from .._inputs.record import Record
from .._inputs.sampled import is_sampled, name_of_model
from .._methods.base import AbstractMethod
from .._methods.kalman.method import Kalman
from .._numerics.linalg import cholesky
from .._problems.question import Question
from .curvature import Curvature
from .descent import check_optimizer, conclude
from .loss import Objectives
from .maximum import maximise
from .parameters import Parameters

if TYPE_CHECKING:
    import optax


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
        (lower, upper), root = map(as_float, chosen.bounds), cholesky(self.covariance).root
        x = chosen.values + jax.random.normal(as_key(key), (draws, len(root))) @ root.T
        x = jnp.where(x < lower, 2 * lower - x, jnp.where(x > upper, 2 * upper - x, x))
        return eqx.filter_vmap(chosen.at)(jnp.clip(x, lower, upper))

    def __repr__(self) -> str:
        chosen, errors = self._parameters, np.sqrt(np.diag(self.covariance))
        rows = zip(chosen.labels, np.asarray(chosen.values), errors, strict=True)
        lines = [f"  {name} = {value:.5g} ± {error:.2g}" for name, value, error in rows]
        if len(lines) > 20:
            lines = [*lines[:20], "  ..."]
        head = f"FitResult({name_of_model(self.model)}, {len(self.losses)} steps: {self.reason})"
        return "\n".join([head, *lines])


def fit(
    model: Model,
    record: Record | Sequence[Record],
    *,
    hidden: Names,
    parameters: Names,
    given: Names = (),
    prior: Gaussian | None = None,
    method: AbstractMethod = Kalman(),
    optimizer: "optax.GradientTransformation | None" = None,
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
    chosen = Parameters(model, parameters)
    chosen.check_start()
    records = list(record) if isinstance(record, list | tuple) else [record]
    if not records:
        raise ValueError("`record` is an empty list. Pass at least one record.")
    questions = [Question.predictive(model, each, hidden, given, prior) for each in records]  # pyright: ignore[reportArgumentType]
    check_optimizer(optimizer, max_steps)

    aliases, near = questions[0].aliases, Objectives(questions, method, chosen)
    with aliases.restoring():
        objective, values, losses, at_best, reason = maximise(
            chosen, near, optimizer, max_steps, progress
        )
        warn(objective.warning_checks(values), aliases)
    converged, reason = reason is None, conclude(reason)
    records, effect = [x.record for x in questions], questions[0].roles.effect
    smooth = smoothness_doubts(records, effect, sampled=is_sampled(model))
    for message in [*_doubts(chosen, at_best, converged), *smooth]:
        warnings.warn(message, stacklevel=2)
    best, covariance = chosen.at(values), as_float(at_best.covariance)
    return FitResult(best, as_float(losses), covariance, converged, reason, chosen.names)


def _doubts(chosen: Parameters, at_best: Curvature, converged: bool) -> list[str]:
    """Reasons not to trust the estimates or their errors."""

    def named(mask: np.ndarray) -> str:
        return listing([label for label, x in zip(chosen.labels, mask, strict=True) if x])

    doubts = []
    if at_best.unidentified.any():
        doubts.append(
            f"The parameters {named(at_best.unidentified)} cannot be told apart or are not "
            "identifiable from this record, so their standard errors are infinite. Fix "
            "some of them, or observe more variables."
        )
    if converged and at_best.at_bound.any():
        doubts.append(
            f"The estimate of {named(at_best.at_bound)} is at a bound, where standard errors "
            "are only a rough guide. Consider fixing it there."
        )
    return doubts
