"""Unbounded coordinates for bounded parameters, in which the data's units do not show."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.arrays import as_float
from .parameters import Flat, Parameters

Loss = Callable[[np.ndarray], tuple[float, np.ndarray]]


class Coordinates(eqx.Module):
    """A smooth map from all numbers onto each parameter's range. A coordinate times its
    `unit` is the parameter itself, the logarithm of its distance from its one bound, or
    its logit between two."""

    lower: Flat
    upper: Flat
    unit: Flat

    @classmethod
    def of(cls, parameters: Parameters) -> "Coordinates":
        """With the size of its starting value as an unbounded parameter's unit."""
        lower, upper = parameters.bounds
        unit = np.where(parameters.bounded, 1, parameters.sizes)
        return cls(*map(as_float, (lower, upper, np.where(unit > 0, unit, 1))))

    def with_unit(self, unit: Float[np.ndarray, " p"]) -> "Coordinates":
        return Coordinates(self.lower, self.upper, as_float(unit))

    def _sides(self) -> tuple[Array, Array, Flat, Flat]:
        below, above = jnp.isfinite(self.lower), jnp.isfinite(self.upper)
        return (below, above, jnp.where(below, self.lower, 0), jnp.where(above, self.upper, 0))

    @eqx.filter_jit
    def constrain(self, free: Flat) -> Flat:
        below, above, lower, upper = self._sides()
        x = self.unit * free
        distance = jnp.exp(jnp.where(below ^ above, x, 0))
        between = lower + (upper - lower) * jax.nn.sigmoid(x)
        return jnp.select(
            [below & above, below, above], [between, lower + distance, upper - distance], x
        )

    @eqx.filter_jit
    def release(self, values: Flat) -> Flat:
        """The inverse. A value on its bound moves inside by a rounding error."""
        below, above, lower, upper = self._sides()
        info = jnp.finfo(values.dtype)
        least = jnp.maximum(info.eps * jnp.abs(values), info.tiny**0.5)
        low, high = (jnp.log(jnp.maximum(gap, least)) for gap in (values - lower, upper - values))
        return (
            jnp.select([below & above, below, above], [low - high, low, high], values) / self.unit
        )

    @eqx.filter_jit
    def slopes(self, free: Flat) -> tuple[Flat, Flat]:
        """The first and second derivatives of `constrain`."""
        ones = jnp.ones_like(free)

        def first(free: Flat) -> Flat:
            return jax.jvp(self.constrain, (free,), (ones,))[1]

        return jax.jvp(first, (free,), (ones,))


def start(parameters: Parameters, loss: Loss) -> tuple[Coordinates, Flat]:
    """Coordinates, and the values to start from. `loss` gives its value and gradient.

    A value that is zero, or on a bound, says nothing of its own scale. That is found as
    the power of ten by which moving it lowers the loss most.
    """
    coordinates = Coordinates.of(parameters)
    values = np.array(parameters.values, float)
    lower, upper = parameters.bounds
    unit = np.array(coordinates.unit)
    for i in np.flatnonzero((values == lower) | (values == upper)).tolist():
        room = min(upper[i] - lower[i], 1e15)
        inward = 1 if values[i] == lower[i] else -1
        distance = _best_decade(loss, values, i, inward, room / 2)
        values[i] += inward * (distance or 0.01 * min(room, abs(values[i]) or 1))
    unknown = np.flatnonzero((parameters.sizes == 0) & ~parameters.bounded).tolist()
    downhill = -np.sign(loss(values)[1]) if len(unknown) else ()
    for i in unknown:
        unit[i] = _best_decade(loss, values, i, downhill[i] or 1, 1e15) or 1
    return coordinates.with_unit(unit), as_float(values)


def freed(parameters: Parameters, start: Flat, loss: Loss) -> Flat:
    """With each value that sank toward a bound, and now pulls away, moved back out. Its
    logarithm has too little slope there for a descent to do that."""
    lower, upper = parameters.bounds
    values = np.array(start, float)
    gap = np.minimum(values - lower, upper - values)
    inward = np.where(values - lower < upper - values, 1, -1)
    now, slopes = loss(values)

    def no_worse(trial: np.ndarray) -> tuple[float, np.ndarray]:
        """Beyond a hump the loss falls too. One unit of log-likelihood allows for rounding."""
        value, gradient = loss(trial)
        return value if value < now + 1 else np.inf, gradient

    for i in np.flatnonzero(np.isfinite(gap) & (inward * slopes < 0)).tolist():
        if _falling(loss, values, i, inward[i], gap[i]):  # which rules most out in one trial
            most = min(upper[i] - lower[i], 1e15) / 2
            distance = _best_decade(no_worse, values, i, inward[i], most)
            if distance > gap[i]:
                values[i] += inward[i] * distance
    return as_float(values)


def _falling(loss: Loss, values: np.ndarray, i: int, sign: float, distance: float) -> bool:
    """Whether the loss still falls after that move of one value."""
    trial = values.copy()
    trial[i] += sign * distance
    value, gradient = loss(trial)
    return bool(np.isfinite(value) and sign * gradient[i] < 0)


def _best_decade(loss: Loss, values: np.ndarray, i: int, sign: float, most: float) -> float:
    """The longest such move at which the loss is still falling, by bisection; or zero."""
    low, high = -16, int(np.floor(np.log10(most))) + 1
    while high - low > 1:
        middle = (low + high) // 2
        falling = _falling(loss, values, i, sign, 10.0**middle)
        low, high = (middle, high) if falling else (low, middle)
    return 10.0**low if low > -16 else 0.0
