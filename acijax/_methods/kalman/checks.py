"""Whether each step could be linearised, and whether the filter survived it."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._base.checks import Check, FirstFailures, if_doubtful, not_finite
from ..._base.names import listing
from ..._inputs.gaussian import Gaussian
from ..._numerics.linalg import SMALL, diagonal, dot, identity, mv
from ..._problems.base import AbstractLinearisation, AbstractProblem

_REMEDY = "a tighter prior, a smaller step or float64 (`jax_enable_x64`)"


def step_failures(
    problem: AbstractProblem, linear: AbstractLinearisation, filter: Gaussian | None, steps: int
) -> FirstFailures:
    checks = linear.checks(problem, filter)
    if filter is None:
        return FirstFailures(checks, steps)
    names = listing(problem.state)
    if len(problem.state) > 1:
        message = (
            f"The posterior of {names} is so vague in one direction {{where}} that rounding "
            f"swamps what the record says of another. Use {_REMEDY}."
        )
        checks.append(Check(_swamped(filter.cov, linear.system.information), message))
    message = (
        f"The posterior of {names} overflowed {{where}}. Check that the model is stable, "
        f"or use {_REMEDY}."
    )
    checks.append(Check(not_finite(filter.mean) | not_finite(diagonal(filter.cov)), message))
    return FirstFailures(checks, steps)


def _swamped(
    R: Float[Array, "time l l"], information: Float[Array, "time l"]
) -> Bool[Array, " time"]:
    """Where the filter's sharp directions do not survive rounding beside its vague ones."""
    root, limit = jnp.sqrt(information), 0.02 / jnp.finfo(R.dtype).eps

    def exactly() -> Bool[Array, " time"]:
        return dot(root, mv(jnp.abs(R) * (1 - identity(R)), root)) > limit

    if R.shape[-1] <= SMALL:
        return exactly()
    return if_doubtful(dot(root, jnp.sqrt(diagonal(R))) ** 2 > limit, exactly)
