"""The start of a model that states no prior, when its record is far from the default N(0, I).

The choice depends on the record's first samples alone, so it is the same in a traced call, and a
likelihood stays smooth in the parameters.
"""

import functools
from typing import TYPE_CHECKING, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import choose, is_traced
from .._base.checks import WarningCheck
from .._base.names import listing
from .._inputs.gaussian import Gaussian, marginal
from .._inputs.model import DiscreteModel, Inputs, advance_of, diffusion_of, drift_of
from .._inputs.sampled import (
    averaged_of,
    counts_of,
    errors_of,
    is_discrete,
    lags_of,
    plain,
    sensors_of,
)
from .._inputs.sensors import reading_of
from .._inputs.stepping import noise_rate
from .._numerics.linalg import diagonal, dot, identity, mm, mv, sandwich, take
from .._numerics.slopes import fastest_rate, value_and_slopes
from .._numerics.structure import Dependence, dependence
from .timeline import Timeline

if TYPE_CHECKING:
    from .base import AbstractProblem

FAR = 5.0  # standard deviations, beyond which a record contradicts a prior
_DOUBLINGS = 30
_ITERATIONS = 30  # of Newton's method, for a nonlinear model's equilibrium

_FROM_DATA = (
    "The model states no prior, and the record contradicts the default N(0, I): a series starts "
    "{value:.3g} from zero. So the start is taken from the data. Observed variables begin near "
    "their first samples, and unobserved ones where the model settles given those. To choose the "
    "start yourself, pass a `prior` over all the variables, or give the model one."
)


def may_start_far(each_series: list[Float[Array, " time"]]) -> bool:
    """Whether some series begins far from zero, or is traced and so might."""
    for series in each_series:
        if is_traced(series):
            return True
        values = np.asarray(series)
        first = values[0] if np.isfinite(values[0]) else values[np.isfinite(values).argmax()]
        if abs(first) > FAR:
            return True
    return False


class Samples(NamedTuple):
    """What the start needs of each series of a variable, and then of each linear sensor's.

    A discrete model's unit of time is one row.
    """

    t: Float[Array, ""]
    u: Inputs
    duration: Float[Array, ""] | None  # `None` for a record that has no end yet
    first: Float[Array, " k"]
    spread: Float[Array, " k"]
    rate: Float[Array, " k"]  # the size of its change in a unit of time
    exact: Bool[Array, " k"]  # whether the first sample fixes it, so that its prior does not count
    far: Bool[Array, " k"]

    @classmethod
    def of(cls, timeline: Timeline) -> "Samples":
        model, names = timeline.model, timeline.roles.recorded + _linear_sensors(timeline)
        table = (
            jnp.array([timeline.record[name] for name in names], float)
            .reshape(-1, timeline.samples)
            .T
        )
        seen = jnp.isfinite(table) & timeline.real_samples[:, None]
        table, count = jnp.where(seen, table, 0), jnp.maximum(seen.sum(0), 1)
        first = jnp.take_along_axis(table, seen.argmax(0)[None], 0)[0]
        variance = (seen * (table - table.sum(0) / count) ** 2).sum(0) / count

        dt, pairs = timeline.dt[:-1, None], seen[1:] & seen[:-1]
        if is_discrete(model):
            dt = jnp.sign(dt)
        change = (pairs * jnp.abs(jnp.diff(table, axis=0))).sum(0)
        rate = change / jnp.where(pairs.any(0), (pairs * dt).sum(0), 1)

        errors = jnp.array([errors_of(model).get(name, jnp.zeros(())) for name in names])
        exact = seen[0] & (errors == 0) & ~np.isin(names, averaged_of(model))
        far = jnp.abs(first) > FAR * jnp.sqrt(1 + errors**2)
        spread = jnp.sqrt(jnp.maximum(variance, jnp.finfo(variance.dtype).eps * first**2 + 1e-30))
        t = jnp.asarray(timeline.record.t, float)[0]
        u = None if timeline.inputs is None else timeline.inputs[0]
        return cls(t, u, dt.sum(), first, spread, rate, exact, far)

    def part(self, which: slice) -> "Samples":
        return Samples(*self[:3], *(x[which] for x in self[3:]))


def _linear_sensors(timeline: Timeline) -> tuple[str, ...]:
    """Only these say how far off the default is. The scale of any other is its own affair."""
    sensors, z = sensors_of(timeline.model), jnp.zeros(len(timeline.roles.variables))
    u = None if timeline.inputs is None else timeline.inputs[0]

    def is_linear(name: str) -> bool:
        read = functools.partial(reading_of, sensors[name], name, jnp.zeros(()), u=u)
        return name not in counts_of(timeline.model) and dependence(read, z)[0] <= Dependence.AFFINE

    return tuple(filter(is_linear, timeline.roles.sensors))


def _latent(timeline: Timeline) -> tuple[str, ...]:
    """y: the variables with no series of their own. The unobserved ones come last."""
    roles = timeline.roles
    return roles.sensed + roles.unrecorded + roles.unobserved


def prior_from_data(timeline: Timeline, samples: Samples) -> tuple[Gaussian, WarningCheck]:
    """Over all the variables. It is the default itself unless a series starts far from that."""
    roles, latent, stated = timeline.roles, _latent(timeline), timeline.stated_prior
    far, size, k = samples.far.any(), len(latent), len(roles.recorded)
    own, of_sensors = samples.part(slice(k)), samples.part(slice(k, None))
    changed = (own.far & ~own.exact).any()
    free = size if stated is None else size - len(roles.unobserved)  # those with no prior stated
    mean, cov, _ = default = jnp.zeros(size), jnp.eye(size), jnp.zeros(())
    if free:
        start = lax.cond(
            eqxi.unvmap_any(far), lambda: _unobserved_start(timeline, own), lambda: default
        )
        mean, cov, weight = choose(far, start, default)
        changed |= weight > 0
    if stated is not None:
        mean = jnp.concatenate([mean[:free], stated.mean])
        cov = jax.scipy.linalg.block_diag(cov[:free, :free], stated.cov)

    mean = jnp.concatenate([jnp.where(far, own.first, 0), mean])
    cov = jax.scipy.linalg.block_diag(jnp.diag(jnp.where(far, own.spread**2, 1)), cov)
    places = [(roles.recorded + latent).index(name) for name in roles.variables]
    prior = marginal(mean, cov, places)
    if free and len(of_sensors.first):
        may_widen = np.isin(roles.variables, latent[:free])
        extra = jnp.where(
            far & may_widen, _variance_to_reach(timeline, of_sensors, prior, may_widen), 0
        )
        prior, changed = Gaussian(prior.mean, prior.cov + jnp.diag(extra)), changed | extra.any()
    distance = jnp.where(changed, jnp.abs(samples.first).max(initial=0), 0)
    return prior, WarningCheck(distance, 0.0, _FROM_DATA)


def _variance_to_reach(
    timeline: Timeline, samples: Samples, prior: Gaussian, free: Bool[np.ndarray, " n"]
) -> Float[Array, ""]:
    """What to add to each `free` variable's variance, for no linear sensor to contradict the prior.
    It sets in gradually, so that a likelihood stays continuous."""
    names, sensors = _linear_sensors(timeline), sensors_of(timeline.model)

    def read(z: Float[Array, " n"]) -> Float[Array, " sensors"]:
        return jnp.stack([reading_of(sensors[x], x, samples.t, z, samples.u) for x in names])

    means, H = value_and_slopes(read, prior.mean)
    errors = jnp.stack([errors_of(timeline.model).get(name, jnp.zeros(())) for name in names])
    misses, gains = (samples.first - means) ** 2, dot(H * free, H * free)
    variances = dot(mm(H, prior.cov), H) + errors**2
    weights = jnp.clip(misses / (FAR / 2) ** 2 / jnp.maximum(variances, 1e-30) - 1, 0, 1)
    usable = samples.far & (gains > 0)
    return jnp.where(usable, weights * misses / jnp.where(usable, gains, 1), 0).max()


def _unobserved_start(timeline: Timeline, samples: Samples) -> tuple[Array, Array, Array]:
    """The mean and covariance of y, and how much of the default they replace."""
    size = len(_latent(timeline))

    def settle(y: Float[Array, " l"]) -> _Settled:
        return _settled(timeline, samples, y)

    def equilibrium(y: Float[Array, " l"]) -> tuple[Float[Array, " l"], Int[Array, ""]]:
        """And its merit: 2 if it is stable, 1 if not, and 0 if there is none."""
        y = lax.fori_loop(0, _ITERATIONS, lambda _, y: settle(y).mean, y)
        mean, cov, _ = settled = settle(y)
        tolerance = jnp.sqrt(diagonal(cov)) + 1e-3 * jnp.abs(y)
        converged = (jnp.abs(mean - y) <= tolerance).all() & jnp.isfinite(cov).all()
        return y, converged * (1 + settled.stable)

    # A nonlinear model may be undefined at zero, or have no slope there.
    levels = jnp.append(samples.first, 0)
    level = levels[jnp.abs(levels).argmax()]
    guesses = jnp.stack([jnp.zeros(size), jnp.full(size, level)])
    points, merits = lax.stop_gradient(jax.vmap(equilibrium)(lax.stop_gradient(guesses)))

    def about(y: Float[Array, " l"]) -> tuple[Array, Array, Array]:
        # One more step gives the equilibrium its derivative in the parameters.
        mean, cov, _ = settle(settle(y).mean)
        # Variables that the model keeps near zero keep the default.
        reach = jnp.sqrt((mean**2 + diagonal(cov)).max() + 1e-30)
        weight = jnp.clip(reach - FAR / 2, 0, 1)
        return weight * mean, weight * cov + (1 - weight) * identity(cov), weight

    default = jnp.zeros(size), jnp.eye(size), jnp.zeros(())
    return lax.cond(merits.any(), about, lambda _: default, points[merits.argmax()])


class _Settled(NamedTuple):
    mean: Float[Array, " l"]
    cov: Float[Array, "l l"]
    stable: Bool[Array, ""]


def _settled(timeline: Timeline, samples: Samples, about: Float[Array, " l"]) -> _Settled:
    """Where y goes in the record's duration, by the model made linear about this point, if the
    observed variables are held at their first samples, give or take their spread.

    y begins diffuse. So it ends stationary if the model is stable, and stays diffuse if not.
    """
    k, n, lags = len(samples.first), len(timeline.roles.variables), lags_of(timeline.model)
    held = np.tile(np.arange(n) < k, lags)
    z = jnp.tile(jnp.concatenate([samples.first, about]), lags)
    f, A, D = _expansion(timeline, samples, z)
    f = f - mv(A, jnp.where(held, 0, z))  # at y = 0
    diffuse = _diffuse_spread(samples, f[:k], jnp.abs(A[:k]).reshape(k, lags, n).sum(1)[:, k:])

    f, A, D = (
        jnp.where(held, 0, f),
        jnp.where(held[:, None], 0, A),
        jnp.where(held | held[:, None], 0, D),
    )
    shift, Phi, Q, stable = _flow(f, A, D, samples.duration, is_discrete(timeline.model))
    # Each variable starts at one value, which all its lags share.
    start = jnp.tile(jnp.diag(jnp.concatenate([samples.spread, diffuse]) ** 2), (lags, lags))
    y = slice(k, n)
    settled = _Settled(shift[y], (sandwich(Phi, start) + Q)[y, y], stable)
    # Where the model is undefined, the mean is NaN.
    return choose(stable, settled, _Settled(0 * f[y], start[y, y], stable))


def _expansion(timeline: Timeline, samples: Samples, z: Float[Array, " size"]) -> tuple[Array, ...]:
    """The drift, its Jacobian and the noise rate, with the observed variables first. For a discrete
    model z has each lag in turn, and the drift is its change in one row."""
    roles, model, t, u = timeline.roles, plain(timeline.model), samples.t, samples.u
    names = roles.recorded + _latent(timeline)
    order, places = roles.indices(names), [names.index(name) for name in roles.variables]

    def as_in_model(z: Float[Array, " size"]) -> Float[Array, "*lags n"]:
        rows = take(z.reshape(-1, len(names)), places, 1)
        return rows if isinstance(model, DiscreteModel) else rows[0]

    def drift(z: Float[Array, " size"]) -> Float[Array, " size"]:
        if not isinstance(model, DiscreteModel):
            return take(drift_of(model, t, as_in_model(z), u), order, 0)
        ahead = take(advance_of(model, t, as_in_model(z), u), order, 0)
        return jnp.concatenate([ahead, z[: -len(names)]]) - z

    noise = take(diffusion_of(model, t, as_in_model(z), u), order, 0)
    return *value_and_slopes(drift, z), jnp.pad(noise_rate(noise), (0, len(z) - len(names)))


def _diffuse_spread(
    samples: Samples, f: Float[Array, " k"], slopes: Float[Array, "k l"]
) -> Float[Array, " l"]:
    """As large as each y must be to explain how fast some series moves. One that no series feels
    is given the size of the largest series."""
    felt = slopes != 0
    needed = (samples.rate + jnp.abs(f))[:, None] / jnp.where(felt, jnp.abs(slopes), 1)
    needed = jnp.where(felt, needed, jnp.inf).min(0, initial=jnp.inf)
    return jnp.maximum(jnp.where(felt.any(0), needed, jnp.abs(samples.first).max(initial=0)), 1)


def _flow(
    f: Array, A: Array, D: Array, duration: Float[Array, ""] | None, discrete: bool
) -> tuple[Array, ...]:
    """A rough flow of dz = (f + A z) dt + noise, from one short Euler step that is doubled up to
    the duration. It stops, and is not stable, once something has grown a hundredfold."""
    rate = lax.stop_gradient(fastest_rate(A))
    if duration is None:
        duration = jnp.where(rate > 1e-12, 1e4 / rate, 1)
    needed = jnp.ceil(jnp.log2(100 * rate * lax.stop_gradient(duration)))
    doublings = jnp.clip(jnp.nan_to_num(needed), 8, _DOUBLINGS)
    h = duration * jnp.exp2(-doublings)
    if discrete:  # whose step is exactly one row
        h, doublings = 1, jnp.minimum(jnp.ceil(jnp.log2(lax.stop_gradient(duration))), _DOUBLINGS)

    def stable(E: Array) -> Bool[Array, ""]:
        return jnp.abs(E * E.T).max() < 1e4

    def double(state: tuple[Array, ...], i: Array) -> tuple[tuple[Array, ...], None]:
        shift, E, Q = state  # E is Φ - I, which keeps the digits that Φ would lose
        doubled = 2 * shift + mv(E, shift), 2 * E + mm(E, E), sandwich(E + identity(E), Q) + Q
        return choose((i < doublings) & stable(E), doubled, state), None

    (shift, E, Q), _ = lax.scan(double, (f * h, A * h, D * h), jnp.arange(_DOUBLINGS))
    return shift, E + identity(E), Q, stable(E)


def contradiction(names: tuple[str, ...], distances: Float[Array, " n"]) -> WarningCheck:
    """For a record that puts these variables so many of the prior's standard deviations away."""
    subject = repr(names[0]) if len(names) == 1 else f"one of {listing(names)}"
    message = (
        f"The record contradicts the prior: it puts the start of {subject} {{value:.3g}} standard "
        "deviations from the prior's mean. That distorts the first results, and any fit. Check "
        "the units, and pass a `prior` that is wider or nearer to the data."
    )
    return WarningCheck(jnp.where(jnp.isfinite(distances), distances, 0).max(), FAR, message)


def smoothed_start_warning(
    problem: "AbstractProblem", filter: Gaussian, smoother: Gaussian
) -> WarningCheck:
    """Under a right prior, the smoother moves the first mean by about a standard deviation at
    most. With lags, that is at the last row that is drawn from the prior."""
    row = lags_of(problem.model) - 1
    mean, spread = filter.mean[row], jnp.sqrt(diagonal(filter.cov[row]))
    # A spread that is lost in the rounding of the mean says nothing.
    spread = jnp.maximum(spread, 16 * jnp.finfo(spread.dtype).eps * jnp.abs(mean))
    return contradiction(problem.state, jnp.abs(smoother.mean[row] - mean) / spread)
