"""Maximum likelihood."""

import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._answers.diagnosis.smoothness import smoothness_doubts
from .._answers.likelihood import log_likelihood
from .._base.arrays import as_count, as_float, as_key
from .._base.checks import warn
from .._base.devices import useful_threads
from .._base.names import Names, listing
from .._inputs.gaussian import Gaussian
from .._inputs.model import Model
from .._inputs.record import Record, in_model_units
from .._inputs.sampled import Sampled, name_of_model
from .._methods.base import AbstractMethod
from .._methods.choice import method_for
from .._methods.closed_form import AbstractClosedForm
from .._methods.kalman.method import Kalman
from .._methods.question import Question, Roles
from .._methods.sampled.method import SampledKalman
from .._numerics.linalg import SMALL, cholesky, total
from .coordinates import freed, start
from .curvature import Curvature, conditioned, curvature
from .descent import check_optimizer, conclude, descend
from .objective import Objective
from .parameters import Flat, Parameters

if TYPE_CHECKING:
    import optax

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
        (lower, upper), root = map(as_float, chosen.bounds), cholesky(self.covariance).root
        x = chosen.values + jax.random.normal(as_key(key), (draws, len(root))) @ root.T
        x = jnp.where(x < lower, 2 * lower - x, jnp.where(x > upper, 2 * upper - x, x))
        return eqx.filter_vmap(chosen.at)(jnp.clip(x, lower, upper))

    def __repr__(self) -> str:
        chosen, errors = self._parameters, np.sqrt(np.diag(self.covariance))
        rows = zip(chosen.labels, np.asarray(chosen.values), errors, strict=True)
        lines = [f"  {name} = {value:.5g} ± {error:.2g}" for name, value, error in rows]
        head = f"FitResult({name_of_model(self.model)}, {len(self.losses)} steps: {self.reason})"
        return "\n".join([head, *lines[:20], *["  ..."] * (len(lines) > 20)])


class _Loss(eqx.Module):
    records: list[Record]
    prior: Gaussian | None
    methods: list[AbstractMethod]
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
                method=method,
            )
            for record, method in zip(self.records, self.methods, strict=True)
        )

    @property
    def _kalman(self) -> bool:
        return all(isinstance(x, AbstractClosedForm | SampledKalman) for x in self.methods)

    @property
    def hurried(self) -> bool:
        """Whether its gradient is as fast from the compiler's quicker emitters."""
        return self._kalman and len(self.hidden) <= SMALL

    def threads(self, model: Model) -> int:
        """How many gradients to find at once. Each has its own memory, so only small ones share."""
        if not self._kalman:
            return 1
        numbers = sum(len(x.t) for x in self.records) * len(model.variables) ** 2
        return max(1, min(useful_threads(), 2**19 // numbers))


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
    chosen, roles = (Parameters(model, parameters), Roles.predictive(model, hidden, given))
    chosen.check_start()
    records = list(record) if isinstance(record, list | tuple) else [record]
    records = [in_model_units(each, model) for each in records]  # pyright: ignore
    if not records:
        raise ValueError("`record` is an empty list. Pass at least one record.")
    check_optimizer(optimizer, max_steps)

    methods = [method] * len(records)

    def near(model: Model) -> Objective:
        for i, each in enumerate(records):
            methods[i] = method_for(method, Question(model, each, roles, prior), 1.5, methods[i])
        loss = _Loss(records, prior, methods.copy(), roles.hidden, roles.others)
        return Objective(loss, chosen, cautious=True)

    values, losses, found, reason = _maximise(chosen, near, optimizer, max_steps, progress)
    best = chosen.at(values)
    warn(near(best).cautions(values), None)
    converged, reason = reason is None, conclude(reason)
    smooth = smoothness_doubts(records, roles.effect, sampled=isinstance(model, Sampled))
    for message in [*_doubts(chosen, found, converged), *smooth]:
        warnings.warn(message, stacklevel=2)
    return FitResult(
        best, as_float(losses), as_float(found.covariance), converged, reason, chosen.names
    )


def _maximise(
    chosen: Parameters,
    near: Callable[[Model], Objective],
    optimizer: "optax.GradientTransformation | None",
    max_steps: int,
    progress: bool,
) -> tuple[Flat, list[float], Curvature, str | None]:
    """The best values, the losses, the curvature there, and why that is no maximum.

    L-BFGS works in units of the standard errors, which do not depend on the data's. Those
    change as the parameters do, and so may what the method needs, so a descent that stalls
    starts afresh for as long as that helps.
    """
    objective, losses = near(chosen.model), []
    threads = cast(_Loss, objective.loss).threads(chosen.model)
    coordinates, values = start(chosen, objective.evaluate)
    negligible = float(jnp.finfo(float).eps) ** 0.5 * 10
    basis, free = None, coordinates.release(values)
    found = None if optimizer else curvature(objective, coordinates, free, threads)
    while True:
        if found is not None and optimizer is None:
            coordinates, basis = conditioned(coordinates, found, first=not losses)
        steps = range(len(losses), max_steps)
        descent = descend(
            objective, coordinates, values, optimizer, lambda _: negligible, steps, progress, basis
        )
        values, losses = coordinates.constrain(descent.best), losses + descent.losses
        objective = near(chosen.at(values))
        found = curvature(objective, coordinates, descent.best, threads)
        if not descent.broke and found.gain < _CONVERGED:
            return values, losses, found, None
        if descent.broke or len(losses) == max_steps:
            return values, losses, found, descent.reason
        before, values = values, freed(chosen, values, objective.evaluate)
        if (values != before).any():
            found = curvature(objective, coordinates, coordinates.release(values), threads)
        elif descent.losses[0] - min(descent.losses) <= _CONVERGED:
            return before, losses, found, descent.reason


def _doubts(chosen: Parameters, found: Curvature, converged: bool) -> list[str]:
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
    return doubts
