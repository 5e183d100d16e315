"""A link's size: how the model's effect responds to a push of one standard deviation in its
cause."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._answers.results import ACIResult
from ..._inputs.model import DiscreteModel, Inputs, Model, advance_of, drift_of, inputs_of, prior_of
from ..._inputs.sampled import lags_of, plain
from ..._numerics.slopes import fastest_rate, value_and_slopes
from .signs import sign_of
from .study import Study

_STARTS = 32
_STEPS, _ROWS = 10_000, 5000  # in continuous and in discrete time
_SETTLED = 0.03  # of the largest response


class Response(NamedTuple):
    """In the model's units, from each of some states across the record. A variable is pushed once,
    and an input for good. All that the model explains is free to respond, so every path counts."""

    push: float
    lasting: bool
    growing: bool  # whether it was still on its way up at the end of the run
    lags: Float[np.ndarray, " lags"]
    each: Float[np.ndarray, "starts lags"]

    @property
    def peak(self) -> int:
        return int((self.each**2).mean(0).argmax())

    @property
    def sign(self) -> str:
        return sign_of(self.each[:, self.peak])

    @property
    def band(self) -> Float[np.ndarray, "2 lags"]:
        """Of eight states in ten. It has no width for a linear model."""
        return np.quantile(self.each, [0.1, 0.9], axis=0)


def response_of(study: Study, cause: str, effect: str, result: ACIResult | None) -> Response:
    """`result` gives the variables that have no series, if the link has one."""
    model, t = plain(study.model), np.asarray(study.record.t, float)
    columns, depth = model.variables + inputs_of(model), lags_of(model)
    table = np.stack([_series(study, name, result) for name in columns], 1)
    place = columns.index(cause)
    series = np.asarray(study.record[cause], float) if study.uses(cause) else table[:, place]
    push = float(np.nanstd(anomalies(study, cause, series)))
    if result is not None and not study.uses(cause):
        push = float(np.sqrt(push**2 + np.mean(result.smoother.cov[:, 0, 0])))

    rows = np.linspace(depth - 1, len(t) - 2, _STARTS).astype(int)
    starts = t[rows], table[rows[:, None] - np.arange(depth), : len(model.variables)]
    free = np.array([x == cause or x not in study.given for x in model.variables])
    forcing = _Forcing(t, table[:, len(free) :] if inputs_of(model) else None)
    pushes = push * np.eye(len(columns))[place]
    step, each = _responses(model, forcing, *map(jnp.asarray, (*starts, pushes, free)))
    each = np.asarray(each)[..., model.variables.index(effect)]

    each = each[:, (np.abs(each) < 1e100).all(0).cumprod() > 0]
    sizes = np.abs(each).mean(0)
    growing = sizes[-1] > (1 + _SETTLED) * sizes[: 1 + 3 * len(sizes) // 4].max()
    (moving,) = np.nonzero(np.abs(each - each[:, -1:]).mean(0) > _SETTLED * sizes.max())
    each = each[:, : int(1.2 * moving.max(initial=0)) + 4]
    lags = float(step) * np.arange(each.shape[1])
    return Response(push, cause in inputs_of(model), bool(growing), lags, each)


def anomalies(study: Study, name: str, series: Float[np.ndarray, " time"]) -> np.ndarray:
    """Less its mean, and any cycles that the model takes out of it."""
    model = plain(study.model)
    columns = model.variables + inputs_of(model)
    cycles = np.asarray(jax.vmap(model._cycles_at)(jnp.asarray(study.record.t)))[:, 0]
    series = series - np.broadcast_to(cycles, (len(series), len(columns)))[:, columns.index(name)]
    return series - np.nanmean(series)


def _series(study: Study, name: str, result: ACIResult | None) -> Float[np.ndarray, " time"]:
    t = np.asarray(study.record.t, float)
    if study.uses(name):
        x = np.asarray(study.record[name], float)
        return np.interp(t, t[~np.isnan(x)], x[~np.isnan(x)])
    if result is not None and name in result._about.state:
        return np.asarray(result._posterior.smoother.mean[:, result._about.state.index(name)])
    return np.full(len(t), prior_of(study.model).mean[study.model.variables.index(name)])


class _Forcing(NamedTuple):
    t: Float[np.ndarray, " time"]
    inputs: Float[np.ndarray, "time inputs"] | None

    def at(self, t: Float[Array, ""], push: Float[Array, " inputs"] | float = 0.0) -> Inputs:
        if self.inputs is None:
            return None
        return jax.vmap(jnp.interp, (None, None, 1))(t, self.t, self.inputs) + push


@eqx.filter_jit
def _responses(
    model: Model,
    forcing: _Forcing,
    times: Float[Array, " starts"],
    states: Float[Array, "starts lags n"],
    pushes: Float[Array, " columns"],
    free: Bool[Array, " n"],
) -> tuple[Float[Array, ""], Float[Array, "starts steps n"]]:
    """The step, and the pushed run less the plain one. Neither has noise."""
    n, span = len(free), forcing.t[-1] - forcing.t[0]
    of_inputs = jnp.stack([0 * pushes[n:], pushes[n:]])

    def tied(pair: Float[Array, "2 n"]) -> Float[Array, "2 n"]:
        return jnp.where(free, pair, pair[0])

    def rates(t: Array, pair: Float[Array, "2 n"]) -> Float[Array, "2 n"]:
        return tied(jax.vmap(lambda z, u: drift_of(model, t, z, forcing.at(t, u)))(pair, of_inputs))

    def rate_at(t: Array, z: Float[Array, " n"]) -> Float[Array, ""]:
        return fastest_rate(value_and_slopes(lambda z: drift_of(model, t, z, forcing.at(t)), z)[1])

    if isinstance(model, DiscreteModel):
        h, steps = span / (len(forcing.t) - 1), min(_ROWS, len(forcing.t) // 2 + model.lags)
    else:
        fastest = jnp.nanmax(jax.vmap(rate_at)(times, states[:, 0]))
        h, steps = jnp.minimum(0.1 / fastest, span / 2 / _STEPS), _STEPS

    def advance(pair: Float[Array, "2 lags n"], t: Array) -> tuple[Array, Float[Array, " n"]]:
        now = pair[:, 0]
        if isinstance(model, DiscreteModel):
            inputs = jax.vmap(forcing.at, (None, 0))(t, of_inputs)
            row = jax.vmap(advance_of, (None, None, 0, 0))(model, t, pair, inputs)
        else:  # by Heun's rule
            first = rates(t, now)
            row = now + h * (first + rates(t + h, now + h * first)) / 2
        return jnp.concatenate([tied(row)[:, None], pair[:, :-1]], 1), now[1] - now[0]

    def one(t: Array, z: Float[Array, "lags n"]) -> Float[Array, "steps n"]:
        pair = jnp.stack([z, z.at[0].add(pushes[:n])])
        return lax.scan(advance, pair, t + h * jnp.arange(steps))[1]

    return h, jax.vmap(one)(times, states)
