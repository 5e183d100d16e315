"""The start of a model that states no prior, when its record is far from the default N(0, I).

The choice depends on the record's first samples alone, so it is the same in a traced call, and a
likelihood stays smooth in the parameters.
"""

from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import choose, is_traced
from .._base.checks import WarningCheck
from .._base.names import listing
from .._inputs.gaussian import Gaussian
from .._inputs.model import diffusion_of, drift_of
from .._inputs.record import Record
from .._inputs.sampled import averaged_of, errors_of
from .._numerics.linalg import diagonal, identity, mm, mv, sandwich, take
from .._numerics.slopes import fastest_rate, value_and_slopes
from .timeline import Timeline

FAR = 5.0  # standard deviations, beyond which a record contradicts a prior
_DOUBLINGS = 30
_ITERATIONS = 30  # of Newton's method, for a nonlinear model's equilibrium

_FROM_DATA = (
    "The model states no prior, and the record contradicts the default N(0, I): a series starts "
    "{value:.3g} from zero. So the start is taken from the data. Observed variables begin near "
    "their first samples, and unobserved ones where the model settles given those. To choose the "
    "start yourself, pass a `prior` over all the variables, or give the model one."
)


def may_start_far(record: Record) -> bool:
    """Whether some series begins far from zero, or is traced and so might."""
    for series in record.values.values():
        if is_traced(series):
            return True
        values = np.asarray(series)
        first = values[0] if np.isfinite(values[0]) else values[np.isfinite(values).argmax()]
        if abs(first) > FAR:
            return True
    return False


class Samples(NamedTuple):
    """What the start needs of each observed series."""

    t: Float[Array, ""]
    duration: Float[Array, ""] | None  # `None` for a record that has no end yet
    first: Float[Array, " k"]
    spread: Float[Array, " k"]
    rate: Float[Array, " k"]  # the size of its change in a unit of time
    exact: Bool[Array, " k"]  # whether the first sample fixes it, so that its prior does not count
    far: Bool[Array, " k"]

    @classmethod
    def of(cls, timeline: Timeline) -> "Samples":
        model, names = timeline.model, timeline.roles.observed
        table = jnp.stack([timeline.record[name] for name in names], 1).astype(float)
        seen = jnp.isfinite(table) & timeline.real_samples[:, None]
        table, count = jnp.where(seen, table, 0), jnp.maximum(seen.sum(0), 1)
        first = jnp.take_along_axis(table, seen.argmax(0)[None], 0)[0]
        variance = (seen * (table - table.sum(0) / count) ** 2).sum(0) / count

        dt, pairs = timeline.dt[:-1, None], seen[1:] & seen[:-1]
        change = (pairs * jnp.abs(jnp.diff(table, axis=0))).sum(0)
        rate = change / jnp.where(pairs.any(0), (pairs * dt).sum(0), 1)

        errors = jnp.stack([errors_of(model).get(name, jnp.zeros(())) for name in names])
        exact = seen[0] & (errors == 0) & ~np.isin(names, averaged_of(model))
        far = jnp.abs(first) > FAR * jnp.sqrt(1 + errors**2)
        spread = jnp.sqrt(jnp.maximum(variance, jnp.finfo(variance.dtype).eps * first**2 + 1e-30))
        t = jnp.asarray(timeline.record.t, float)[0]
        return cls(t, timeline.dt.sum(), first, spread, rate, exact, far)


def prior_from_data(timeline: Timeline, samples: Samples) -> tuple[Gaussian, WarningCheck]:
    """Over all the variables. It is the default itself unless a series starts far from that."""
    roles, far = timeline.roles, samples.far.any()
    size, unobserved = len(roles.unobserved), timeline.stated_prior
    changed = (samples.far & ~samples.exact).any()
    if unobserved is None:
        default = jnp.zeros(size), jnp.eye(size), jnp.zeros(())
        start = default
        if size:
            start = lax.cond(
                eqxi.unvmap_any(far), lambda: _unobserved_start(timeline, samples), lambda: default
            )
        mean, cov, weight = choose(far, start, default)
        changed |= weight > 0
    else:
        mean, cov = unobserved.mean, unobserved.cov

    mean = jnp.concatenate([jnp.where(far, samples.first, 0), mean])
    cov = jax.scipy.linalg.block_diag(jnp.diag(jnp.where(far, samples.spread**2, 1)), cov)
    places = [(roles.observed + roles.unobserved).index(name) for name in roles.variables]
    prior = Gaussian(take(mean, places, 0), take(take(cov, places, 0), places, 1))
    distance = jnp.where(changed, jnp.abs(samples.first).max(), 0)
    return prior, WarningCheck(distance, 0.0, _FROM_DATA)


def _unobserved_start(timeline: Timeline, samples: Samples) -> tuple[Array, Array, Array]:
    """The mean and covariance of y, and how much of the default they replace."""
    size = len(timeline.roles.unobserved)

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
    level = samples.first[jnp.abs(samples.first).argmax()]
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
    k = len(samples.first)
    f, A, D = _expansion(timeline, samples.t, jnp.concatenate([samples.first, about]))
    f = f - mv(A[:, k:], about)  # at y = 0
    diffuse = _diffuse_spread(samples, f[:k], A[:k, k:])

    held = np.arange(len(f)) < k
    f, A, D = (
        jnp.where(held, 0, f),
        jnp.where(held[:, None], 0, A),
        jnp.where(held | held[:, None], 0, D),
    )
    shift, Phi, Q, stable = _flow(f, A, D, samples.duration)
    start = jnp.diag(jnp.concatenate([samples.spread, diffuse]) ** 2)
    settled = _Settled(shift[k:], (sandwich(Phi, start) + Q)[k:, k:], stable)
    # Where the model is undefined, the mean is NaN.
    return choose(stable, settled, _Settled(0 * f[k:], start[k:, k:], stable))


def _expansion(timeline: Timeline, t: Float[Array, ""], z: Float[Array, " n"]) -> tuple[Array, ...]:
    """The drift, its Jacobian and the noise rate, with the observed variables first."""
    roles, model = timeline.roles, timeline.model
    names = roles.observed + roles.unobserved
    order, places = roles.indices(names), [names.index(name) for name in roles.variables]
    f, A = value_and_slopes(lambda z: take(drift_of(model, t, take(z, places, 0)), order, 0), z)
    noise = take(diffusion_of(model, t, take(z, places, 0)), order, 0)
    return f, A, jnp.diag(noise**2) if noise.ndim == 1 else mm(noise, noise.T)


def _diffuse_spread(
    samples: Samples, f: Float[Array, " k"], slopes: Float[Array, "k l"]
) -> Float[Array, " l"]:
    """As large as each y must be to explain how fast some series moves. One that no series feels
    is given the size of the largest series."""
    felt = slopes != 0
    needed = (samples.rate + jnp.abs(f))[:, None] / jnp.where(felt, jnp.abs(slopes), 1)
    needed = jnp.where(felt, needed, jnp.inf).min(0)
    return jnp.maximum(jnp.where(felt.any(0), needed, jnp.abs(samples.first).max()), 1)


def _flow(f: Array, A: Array, D: Array, duration: Float[Array, ""] | None) -> tuple[Array, ...]:
    """A rough flow of dz = (f + A z) dt + noise, from one short Euler step that is doubled up to
    the duration. It stops, and is not stable, once something has grown a hundredfold."""
    rate = lax.stop_gradient(fastest_rate(A))
    if duration is None:
        duration = jnp.where(rate > 1e-12, 1e4 / rate, 1)
    needed = jnp.ceil(jnp.log2(100 * rate * lax.stop_gradient(duration)))
    doublings = jnp.clip(jnp.nan_to_num(needed), 8, _DOUBLINGS)
    h = duration * jnp.exp2(-doublings)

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
    names: tuple[str, ...], filter: Gaussian, smoother: Gaussian
) -> WarningCheck:
    """Under a right prior, the smoother moves the first mean by about a standard deviation at
    most."""
    spread = jnp.sqrt(diagonal(filter.cov[0]))
    # A spread that is lost in the rounding of the mean says nothing.
    spread = jnp.maximum(spread, 16 * jnp.finfo(spread.dtype).eps * jnp.abs(filter.mean[0]))
    return contradiction(names, jnp.abs(smoother.mean[0] - filter.mean[0]) / spread)
