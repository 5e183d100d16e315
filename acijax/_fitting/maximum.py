"""The search for a likelihood's maximum, in rounds of descent and curvature."""

from collections.abc import Callable
from typing import TYPE_CHECKING, cast

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._answers.likelihood import log_likelihood
from .._execution.devices import useful_threads
from .._inputs.gaussian import Gaussian
from .._inputs.model import Model
from .._inputs.record import Record
from .._methods.base import AbstractMethod
from .._methods.closed_form import AbstractClosedForm
from .._methods.sampled.method import SampledKalman
from .._numerics.linalg import SMALL, total
from .coordinates import freed, start
from .curvature import Curvature, conditioned, curvature
from .descent import CUT_SHORT, descend
from .objective import Objective
from .parameters import Flat, Parameters

if TYPE_CHECKING:
    import optax

# A fit has converged when less log-likelihood than this is left to gain, which puts it
# within a seventh of a standard error of the maximum.
_CONVERGED = 0.01


class Loss(eqx.Module):
    """The negative log-likelihood of some records, each by its own method."""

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


def maximise(
    chosen: Parameters,
    near: Callable[[Model], Objective],
    optimizer: "optax.GradientTransformation | None",
    max_steps: int,
    progress: bool,
) -> tuple[Objective, Flat, list[float], Curvature, str | None]:
    """The objective near the best values, those values, the losses, the curvature there, and why
    that is no maximum. `near` gives a `Loss` whose methods suit a model.

    L-BFGS works in units of the standard errors, which do not depend on the data's. Those
    change as the parameters do, and so may what the method needs, so a descent that stalls
    starts afresh for as long as that helps.
    """
    objective, losses = near(chosen.model), []
    first = cast(Loss, objective.loss)
    threads, tried = first.threads(chosen.model), [first.methods]
    coordinates, values = start(chosen, objective.evaluate)
    negligible = float(jnp.finfo(float).eps) ** 0.5 * 10
    basis, free = None, coordinates.release(values)
    found = None if optimizer else curvature(objective, coordinates, free, threads)

    def outgrown(free: Flat, so_far: list[float]) -> bool:
        """Whether the model now needs methods that give another loss, so that the last digits of
        this one would be wasted. Starting afresh costs a Hessian, so the descent must be long."""
        if len(so_far) <= len(free) or so_far[-2] - so_far[-1] >= _CONVERGED:
            return False
        here = coordinates.constrain(free)
        other = near(chosen.at(here))
        methods = cast(Loss, other.loss).methods
        if any(eqx.tree_equal(methods, x) for x in tried):
            return False
        tried.append(methods)
        return abs(other.evaluate(here)[0] - so_far[-1]) > _CONVERGED

    while True:
        if found is not None and optimizer is None:
            coordinates, basis = conditioned(coordinates, found, first=not losses)
        # Later descents start near the maximum, and are short.
        steps, cut = range(len(losses), max_steps), None if losses or optimizer else outgrown
        descent = descend(
            objective,
            coordinates,
            values,
            optimizer,
            lambda _: negligible,
            steps,
            progress,
            basis,
            cut,
        )
        values, losses = coordinates.constrain(descent.best), losses + descent.losses
        objective = near(chosen.at(values))
        found = curvature(objective, coordinates, descent.best, threads)
        if descent.reason == CUT_SHORT:
            continue
        if not descent.broke and found.gain < _CONVERGED:
            return objective, values, losses, found, None
        if descent.broke or len(losses) == max_steps:
            return objective, values, losses, found, descent.reason
        before, values = values, freed(chosen, values, objective.evaluate)
        if (values != before).any():
            found = curvature(objective, coordinates, coordinates.release(values), threads)
        elif descent.losses[0] - min(descent.losses) <= _CONVERGED:
            return objective, before, losses, found, descent.reason
