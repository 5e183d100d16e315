"""The filter of a sampled record, for a caller that wants only its forecasts.

With no smoother to serve, the update is applied to the predicted Gaussian itself. That takes one
factoring in place of two and keeps nothing else, so it suits many forward derivatives at once. It
is not for a vague prior.
"""

from jax import lax
from jaxtyping import Array, Float, Int

from ..._numerics.filter_step import Moments
from ..._numerics.indexing import gather
from ..._numerics.linalg import mv, sandwich
from ..._problems.samples.equations import Intervals
from ..._problems.samples.measurement import condition_on_samples
from ..._problems.samples.problem import SampledProblem


def one_step_forecasts(
    problem: SampledProblem, alike: tuple[Int[Array, " time"], Int[Array, " kinds"]] | None = None
) -> tuple[Float[Array, "time k"], Float[Array, "time k"]]:
    """Each sample's innovation and its variance, given the past and those before it in its row.

    A linear model's intervals that are `alike` share one flow. That gives the kind of each
    interval, and an interval of each kind.
    """
    steps, prior, kinds, flows = problem.steps, problem.prior, None, None
    if alike is not None:
        kinds, examples = alike
        flows = problem.flows_from_zero(gather(steps, examples))

    def advance(now: Moments, inputs: tuple[Intervals, Array]) -> tuple[Moments, tuple]:
        (mean, R), (step, kind) = now, inputs
        if flows is None:
            ahead, Phi, Q = problem.flow(step, now)
        else:
            offset, Phi, Q = gather(flows, kind)
            ahead = offset + mv(Phi, mean)
        predicted = ahead, sandwich(Phi, R) + Q
        samples = step.values, step.seen, problem.errors
        update, S, _, _ = condition_on_samples(problem, predicted, *samples)
        return (update.mean, update.Q), (mv(S.lower_inverse, update.innovation), S.pivots)

    return lax.scan(advance, (prior.mean, prior.cov), (steps, kinds))[1]  # pyright: ignore
