"""The realised ACI: how much likelier the smoother makes the recorded cause than the filter
does."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._base.arrays import is_whole
from ..._base.checks import Report
from ..._divergences.focus import Focus
from ..._divergences.relative_entropy import RelativeEntropy
from ..._execution.execute import execute
from ..._inputs.gaussian import Gaussian, marginal
from ..._inputs.sampled import averaged_of, errors_of
from ..._methods.kalman.method import Kalman
from ..._posteriors.base import AbstractPosterior
from ..._problems.base import AbstractProblem
from ..._problems.question import Question
from ..job import prepare
from ..results import ACIResult


def realised_aci(result: ACIResult, everything: Question) -> Float[Array, " time"]:
    """ACI is on the cause's true value, and may be conditional on those of other variables. Where
    the record does not give them exactly, the log ratio is averaged over their smoother in the
    question that assimilates `everything`."""
    focus = result._about.focus(RelativeEntropy())
    names = result._about.state[: focus.size]
    if all(_is_exact(everything, name) for name in names):
        values = jnp.stack([everything.record[name] for name in names], 1)
        truth = Gaussian(values, jnp.zeros((*values.shape, len(names))))
    else:
        job = prepare(everything, Kalman(), call="fit")
        known = [everything.aliases.restore(name) for name in job.problem.state]
        known += [name for name in everything.roles.recorded if name not in known]
        # The strength has been found from the same filter, and has given its errors and warnings.
        with everything.aliases.restoring():
            truth, _ = job.run(_smoothed, tuple(map(known.index, names)))
    return execute(_realised, None, result._posterior, focus, truth)


def _is_exact(question: Question, name: str) -> bool:
    model, record = question.model, question.record
    if (
        name not in question.roles.recorded
        or name in errors_of(model)
        or name in averaged_of(model)
    ):
        return False
    return is_whole(record[name])


def _smoothed(
    problem: AbstractProblem, method: Kalman, places: tuple[int, ...]
) -> tuple[Gaussian, Report]:
    """Of these places among the state, and then the recorded variables that are not in it."""
    problem, _ = problem.with_start()
    exact = [problem.record[x][:, None] for x in problem.roles.recorded if x not in problem.state]
    mean, cov = jnp.zeros((problem.samples, 0)), jnp.zeros((problem.samples, 0, 0))
    if problem.state:
        smoother = method._smoother(problem)
        mean, cov = smoother.mean, smoother.cov
    mean, cov = jnp.hstack([mean, *exact]), jnp.pad(cov, ((0, 0), *[(0, len(exact))] * 2))
    return marginal(mean, cov, places), Report([], problem.samples)


def _realised(posterior: AbstractPosterior, focus: Focus, truth: Gaussian) -> Float[Array, " time"]:
    return posterior._realised(focus, truth)
