"""The search for a likelihood's maximum, in rounds of descent and curvature."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, cast

import equinox as eqx

from .._base.arrays import epsilon
from .._inputs.model import Model
from .coordinates import freed, start
from .curvature import Curvature, conditioned, curvature
from .descent import CUT_SHORT, descend
from .loss import Loss
from .objective import Objective
from .parameters import Flat, Parameters

if TYPE_CHECKING:
    import optax

# A fit has converged when less log-likelihood than this is left to gain, which puts it
# within a seventh of a standard error of the maximum.
CONVERGED = 0.01


class Maximum(NamedTuple):
    """Where a search ended. It has a `reason` if that is no maximum."""

    objective: Objective  # with the settings that suit these values
    values: Flat
    losses: list[float]
    curvature: Curvature
    reason: str | None

    @property
    def loss(self) -> float:
        loss = self.objective.evaluate(self.values)[0]
        return loss if math.isfinite(loss) else math.inf


def maximise(
    chosen: Parameters,
    near: Callable[[Model], Objective],
    optimizer: "optax.GradientTransformation | None",
    max_steps: int,
    progress: bool,
) -> Maximum:
    """From the `chosen` parameters' own values. `near` gives a `Loss` whose settings suit a model.

    L-BFGS works in units of the standard errors, which do not depend on the data's. Those
    change as the parameters do, and so may the settings, so a descent that stalls
    starts afresh for as long as that helps.
    """
    objective, losses = near(chosen.model), []
    first = cast(Loss, objective.loss)
    threads, tried = first.threads, [first.settings]
    coordinates, values = start(chosen, objective.evaluate)
    negligible = epsilon() ** 0.5 * 10
    basis, free = None, coordinates.release(values)
    at_best = None if optimizer else curvature(objective, coordinates, free, threads)

    def outgrown(free: Flat, so_far: list[float]) -> bool:
        """Whether the model now needs settings that give another loss, so that the last digits of
        this one would be wasted. Starting afresh costs a Hessian, so the descent must be long."""
        if len(so_far) <= len(free) or so_far[-2] - so_far[-1] >= CONVERGED:
            return False
        here = coordinates.constrain(free)
        other = near(chosen.at(here))
        settings = cast(Loss, other.loss).settings
        if any(eqx.tree_equal(settings, x) for x in tried):
            return False
        tried.append(settings)
        return abs(other.evaluate(here)[0] - so_far[-1]) > CONVERGED

    while True:
        if at_best is not None and optimizer is None:
            bounded = objective.parameters.bounded
            coordinates, basis = conditioned(coordinates, at_best, bounded, first=not losses)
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
        at_best = curvature(objective, coordinates, descent.best, threads)
        if descent.reason == CUT_SHORT:
            continue
        if not descent.broke and at_best.gain < CONVERGED:
            return Maximum(objective, values, losses, at_best, None)
        if descent.broke or len(losses) == max_steps:
            return Maximum(objective, values, losses, at_best, descent.reason)
        before, values = values, freed(chosen, values, objective.evaluate)
        if (values != before).any():
            at_best = curvature(objective, coordinates, coordinates.release(values), threads)
        elif descent.losses[0] - min(descent.losses) <= CONVERGED:
            return Maximum(objective, before, losses, at_best, descent.reason)
