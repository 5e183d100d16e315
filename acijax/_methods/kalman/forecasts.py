"""The filter of a sampled record, for a caller that wants only its forecasts.

Nothing else is kept from step to step, so its memory suits many forward derivatives at once.
"""

from jax import lax
from jaxtyping import Array, Float, Int

from ..._numerics.filter_step import Moments, advance_by_gain
from ..._numerics.indexing import gather
from ..._numerics.linalg import mv
from ..._problems.samples.equations import Intervals
from ..._problems.samples.problem import SampledProblem


def one_step_forecasts(
    problem: SampledProblem, alike: tuple[Int[Array, " time"], Int[Array, " kinds"]] | None = None
) -> tuple[Float[Array, "time k"], Float[Array, "time k"]]:
    """Each sample's innovation and its variance, given the past and those before it in its row.

    A linear model's intervals that are `alike` share one flow. That gives the kind of each
    interval, and an interval of each kind.
    """
    steps, prior, flows = problem.steps, problem.prior, None
    if alike is not None:
        kinds, examples = alike
        flows = problem.flows_from_zero(gather(steps, examples))
        steps = steps._replace(kind=kinds)

    def advance(now: Moments, step: Intervals) -> tuple[Moments, tuple[Array, Array]]:
        system = problem.linearise_one(step, now, flows).system
        ahead, (gain, innovation) = advance_by_gain(now, system)
        return ahead, (mv(gain.S.lower_inverse, innovation), gain.S.pivots)

    return lax.scan(advance, (prior.mean, prior.cov), steps)[1]
