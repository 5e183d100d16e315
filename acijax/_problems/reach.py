"""Whether a path leads from the cause to the effect in the model's equations.

Without one, ACI can still be positive, if something that is marginalised drives them both.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.arrays import held_constant
from .._base.checks import WarningCheck
from .._base.names import listing
from .._inputs.gaussian import Gaussian
from .._inputs.model import DiscreteModel, Inputs, advance_of, diffusion_of, drift_of
from .._inputs.sampled import plain
from .._numerics.indexing import gather
from .base import AbstractProblem

_PROBES = 31


def no_path_warnings(
    problem: AbstractProblem, smoother: Gaussian, value: Float[Array, " some"]
) -> list[WarningCheck]:
    """`smoother` is that of the unobserved variables, and `value` is ACI at some of the samples."""
    roles, focus = problem.roles, problem.focus
    marginalised = roles.hidden or any(name not in roles.cause for name, _ in problem.earlier)
    if focus.after or not marginalised:
        return []
    problem, smoother = held_constant((problem, smoother))
    what = "a hidden variable" if roles.hidden else "an earlier value that is uncertain"
    message = (
        f"No path leads from {listing(roles.cause)} to {listing(roles.effect)} in this question, "
        f"yet ACI reaches {{value:.2g}}. That comes from {what}, which drives them both, and "
        "so shows a precursor and not a cause. Pass `adjust=True` to leave it out."
    )
    peak = jnp.where(_reaches_effect(problem, smoother), 0, value.max())
    return [WarningCheck(peak, 1e-9 if peak.dtype == jnp.float64 else 1e-4, message)]


def _reaches_effect(problem: AbstractProblem, smoother: Gaussian) -> Bool[Array, ""]:
    """Push the variables that have been reached, at some states along the record, and see whose
    drift or noise then changes. A non-target passes nothing on."""
    roles, model, some = problem.roles, plain(problem.model), problem.some_steps(_PROBES)
    smoother, columns = gather(smoother, some), []
    for name in roles.variables:
        if name in roles.unobserved:
            columns.append(smoother.mean[:, roles.unobserved.index(name)])
        else:
            columns.append(problem.series_or_gaps(name)[some])
    z = jnp.nan_to_num(jnp.stack(columns, 1), nan=0.5)[:, None]
    lags = model.lags if isinstance(model, DiscreteModel) else 1
    random = np.random.default_rng(0).normal(size=(_PROBES, lags, z.shape[-1]))
    pushes = random * np.geomspace(0.03, 10, _PROBES)[:, None, None] * (1 + jnp.abs(z))
    t, u = gather((jnp.asarray(problem.record.t, float), problem.inputs), some)

    def equations(t: Array, z: Float[Array, "lags n"], u: Inputs) -> Float[Array, "n 1+d"]:
        if isinstance(model, DiscreteModel):
            mean, noise = advance_of(model, t, z, u), diffusion_of(model, t, z, u)
        else:
            mean, noise = drift_of(model, t, z[0], u), diffusion_of(model, t, z[0], u)
        return jnp.column_stack([mean, noise])

    is_effect = np.array(
        [
            name in roles.effect or any(x in roles.effect for x in roles.readers(name))
            for name in roles.variables
        ]
    )

    def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
        reached, _ = state
        # Both go in one batch, so that what does not change is rounded alike.
        both = z[:, None] + jnp.stack([0 * pushes, pushes * reached], 1)
        values = jax.vmap(jax.vmap(equations, (None, 0, None)))(t, both, u)
        changed = (jnp.abs(values[:, 1] - values[:, 0]) > 0).any((0, 2))
        new = changed & ~reached & ~np.isin(roles.variables, roles.non_targets)
        return reached | new, new.any()

    def going_on(state: tuple[Array, Array]) -> Bool[Array, ""]:
        return state[1] & ~(state[0] & is_effect).any()

    start = jnp.asarray(np.isin(roles.variables, roles.cause)), jnp.array(True)
    return (lax.while_loop(going_on, spread, start)[0] & is_effect).any()
