"""Warnings of what float32 cannot resolve."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.checks import WarningCheck
from .._base.names import listing
from .._inputs.gaussian import Gaussian
from .._inputs.late_times import rounded_time
from .._numerics.linalg import diagonal, dot, factor, mm, outer
from .._numerics.slopes import value_and_slopes
from .path.equations import Equations, Increments, Observed
from .timeline import Timeline


def precision_warnings(equations: Equations, filter: Gaussian | None) -> list[WarningCheck]:
    """All of them, judged from some hundreds of steps across the record."""
    if jnp.result_type(float) != jnp.float32:
        return []
    warning_checks, some = clock_warnings(equations), equations.some_steps()
    if filter is not None:
        filter = Gaussian(filter.mean[some], filter.cov[some])
        warning_checks += _collinearity(filter.cov, equations.roles.cause) + _remainders(
            equations, filter
        )
    return warning_checks + _offsets(equations, filter)


def clock_warnings(equations: Equations) -> list[WarningCheck]:
    """Those for time alone."""
    data, roles, prior = _some_steps(equations), equations.roles, equations.prior
    z = jax.vmap(equations.all_variables, (0, None))(data.observed, prior.mean + prior.std)
    u = equations.inputs_among(data.observed)
    return rounded_time(
        equations.model, data.t, z, u, roles.indices(roles.effect + roles.unobserved)
    )


def _some_steps(equations: Equations) -> Increments:
    """With any value in the gaps."""
    data = jax.tree.map(lambda x: x[equations.some_steps()], equations.steps)
    return data._replace(observed=tuple(jnp.where(jnp.isnan(x), 1, x) for x in data.observed))


def _news(equations: Equations) -> Float[Array, " k"]:
    """How much of a step of each effect is typically unforeseen: a smooth trend is not.

    The model's noise is a floor, since a few steps may be small by chance, and rounding may
    leave none at all.
    """
    dx, data, some = equations.steps.dx, _some_steps(equations), equations.some_steps()
    y = equations.prior.mean + equations.prior.std
    noise, _ = jax.vmap(equations.diffusion, (0, 0, None))(data.t, data.observed, y)
    expected = jnp.sqrt(data.dt[:, None] * (jnp.atleast_3d(noise) ** 2).sum(2)).mean(0)
    step = jnp.nanmean(jnp.abs(dx), 0, where=equations.real_steps[:, None])
    bend = jnp.abs(dx[some + 1] - dx[some])
    bend = jnp.where((bend > 0) & (some + 1 < equations.last)[:, None], bend, jnp.nan)
    return jnp.fmax(jnp.minimum(step, jnp.nanmedian(bend, 0)), expected)


def _offsets(equations: Equations, filter: Gaussian | None) -> list[WarningCheck]:
    """Where a variable is so far from zero that its changes are blurred."""
    blur = {}
    for name, change in zip(equations.roles.effect, _news(equations), strict=True):
        level = jnp.nanmean(jnp.abs(equations.record[name]), where=equations.real_samples)
        blur[name] = jnp.where(change > 0, level / change, 0), 3e5
    if filter is not None:
        spread = filter.std.mean(0)
        offset = jnp.where(spread > 0, jnp.abs(filter.mean).mean(0) / spread, 0)
        blur |= {name: (offset[i], 1e3) for i, name in enumerate(equations.roles.cause)}
    return [WarningCheck(ratio, limit, _too_far(name)) for name, (ratio, limit) in blur.items()]


def _too_far(name: str) -> str:
    return (
        f"{name!r} is too far from zero for float32 to resolve. Subtract its mean, in the model "
        "too, or use float64 (`jax_enable_x64`)."
    )


def sensor_offsets(timeline: Timeline) -> list[WarningCheck]:
    """The same for each sensor's series, beside its spread."""
    if jnp.result_type(float) != jnp.float32:
        return []
    series = {name: timeline.record[name] for name in timeline.roles.sensors}
    return [
        WarningCheck(
            jnp.nan_to_num(jnp.abs(jnp.nanmean(x)) / jnp.nanstd(x), posinf=0), 3e4, _too_far(name)
        )
        for name, x in series.items()
    ]


def _collinearity(cov: Float[Array, "time l l"], causes: tuple[str, ...]) -> list[WarningCheck]:
    """Where causes determine each other but for a remainder that rounding swamps, though
    it tells much about a hidden variable."""
    c, eps = len(causes), jnp.finfo(cov.dtype).eps
    if not 1 < c < cov.shape[-1]:
        return []
    std = jnp.sqrt(diagonal(cov))
    correlation = jnp.nan_to_num(cov / outer(std, std), posinf=0, neginf=0)
    _, remainders, unmix = factor(correlation[:, :c, :c], floor=8 * float(eps))
    told = (mm(unmix, correlation[:, :c, c:]) ** 2).max(2) / jnp.maximum(remainders, eps)
    message = (
        f"The causes {listing(causes)} so nearly determine each other that float32 cannot "
        "resolve ACI. Ask about fewer of them, or use float64 (`jax_enable_x64`)."
    )
    # A tenth of the time, since a variance that passes through zero gives a moment's nonsense.
    return [
        WarningCheck(
            jnp.quantile(jnp.where(jnp.abs(remainders) < 100 * eps, told, 0).max(1), 0.9),
            0.03,
            message,
        )
    ]


def _remainders(equations: Equations, filter: Gaussian) -> list[WarningCheck]:
    """Where what drives a variable is a small difference of very uncertain ones. Each step rounds
    its variance at the size of theirs, and the filter remembers those errors."""
    names, data, R = equations.roles.unobserved, _some_steps(equations), filter.cov
    if len(names) < 2:
        return []

    def slopes(t: Float[Array, ""], observed: Observed, y: Float[Array, " l"]) -> tuple:
        return value_and_slopes(lambda y: equations.drift(t, observed, y), y)[1]

    on_x, on_y = jax.vmap(slopes)(data.t, data.observed, filter.mean)
    H = jnp.concatenate([on_y, on_x], 1)
    net, gross = dot(mm(H, R), H), dot(mm(jnp.abs(H), jnp.abs(R)), jnp.abs(H))
    # A variable that is merely drawn to its neighbours does not feel such an error.
    own = jnp.pad(diagonal(on_y) ** 2 * diagonal(R), ((0, 0), (0, on_x.shape[1])))
    rounding = jnp.finfo(R.dtype).eps * gross
    share = jnp.where(rounding > 0, rounding / jnp.maximum(net + own, rounding), 0)
    message = (
        f"The model depends on a combination of {listing(names)} that is so much better known "
        "than each of them that float32 cannot resolve ACI. Make that combination a variable of "
        "the model, or use float64 (`jax_enable_x64`)."
    )
    return [WarningCheck(jnp.quantile(share.max(1), 0.9), 5e-4, message)]


def gap_warnings(
    names: tuple[str, ...], filter: Gaussian, smoother: Gaussian
) -> list[WarningCheck]:
    """Where a gap leaves the filter so vague that the samples after it shrink a variance by more
    than float32 can follow. A vague prior is no such case, since nothing comes before it."""
    if jnp.result_type(float) != jnp.float32:
        return []
    before, after = diagonal(filter.cov), diagonal(smoother.cov)
    # The least of its growth since an earlier sample, and its fall once later ones are seen.
    reference = jnp.maximum(after, jax.lax.cummin(before))
    ratio = jnp.where(reference > 0, before / reference, 0).max()
    message = (
        f"Over a gap in the record, a variance of {listing(names)} grows {{value:.0e}}-fold and "
        "then falls again. float32 cannot follow that, so ACI may be wrong near the gap. Use "
        "float64 (`jax_enable_x64`), or cut the record there."
    )
    return [WarningCheck(ratio, 1e3, message)]
