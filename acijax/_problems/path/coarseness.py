"""Whether a record's steps are short enough to be taken as single Euler steps."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._base.checks import WarningCheck
from .coefficients import Coefficients, coefficients, discretise
from .equations import USE_SAMPLED, Equations, Increments


def coarseness(equations: Equations, about: Float[Array, " l"]) -> list[WarningCheck]:
    """The mean step and the worst, as shares of the fastest time scale, judged from some
    hundreds of steps across the record and from its longest."""
    steps = equations.steps
    index = jnp.arange(equations.samples, dtype=jnp.int32)
    longest = jnp.where(steps.dt == steps.dt.max(), index, 0).max()  # `argmax` is far slower
    chosen = jnp.append(equations.some_steps(), longest)
    data = jax.tree.map(lambda x: x[chosen], steps)
    c = coefficients(equations, data, about)
    system, rate = discretise(c, data).element, c.lambda_y * data.dt[:, None, None]
    # Both are squared, and neither changes when a variable is rescaled.
    dynamics = jnp.abs(rate * rate.mT).max((1, 2), initial=0)
    learning = (system.Q * system.J).sum(2).max(1, initial=0)
    share = jnp.sqrt(jnp.maximum(dynamics, learning))
    worst = jnp.maximum(share, _effect_share(equations, data, c, about)).max()
    mean = share[:-1].mean()
    remedy = (
        "of the fastest time scale, so results may be far from the continuous-time ones. "
        f"{USE_SAMPLED}, which follows the model between samples."
    )
    return [
        WarningCheck(
            mean, 0.1, f"The time step is too coarse for this model: it is {{value:.2g}} {remedy}"
        ),
        WarningCheck(
            jnp.where(mean > 0.1, 0, worst),
            0.5,
            f"A gap or step is too coarse for this model: the worst is {{value:.2g}} {remedy}",
        ),
    ]


def _effect_share(
    equations: Equations, data: Increments, c: Coefficients, about: Float[Array, " l"]
) -> Float[Array, " time"]:
    """The same for the effect's pull on itself, as a secant across one step's noise,
    since a tangent may be infinite."""
    roles, noise = equations.roles, c.sigma_x.reshape(*data.dx.shape, -1)
    kick = jnp.sqrt((noise**2).sum(2) * data.dt[:, None])
    moved = tuple(
        x + kick[:, roles.effect.index(name)] if name in roles.effect else x
        for name, x in zip(roles.series, data.observed, strict=True)
    )
    rate, _ = jax.vmap(equations.drift, (0, 0, None))(data.t, moved, about)
    share = jnp.abs(rate - c.f_x - (c.lambda_x * about).sum(2)) * data.dt[:, None] / kick
    return jnp.where(jnp.isfinite(share), share, 0).max(1)
