"""A model's equations, split into those of the effect and those of the unobserved variables."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._inputs.gaussian import Gaussian, marginal
from ..._inputs.model import diffusion_of, drift_of, prior_of
from ..._numerics.linalg import mv, take
from ..timeline import Timeline

USE_SAMPLED = "Use `Sampled(model)`"

# The values of the observed variables, and then those of the inputs.
Observed = tuple[Float[Array, "*time"], ...]


class Increments(NamedTuple):
    """One step from each sample: where it starts, its length and the effect's change."""

    t: Float[Array, " time"]
    observed: Observed
    dt: Float[Array, " time"]
    dx: Float[Array, "time effect"]

    def only(self, active: Bool[Array, " time"]) -> "Increments":
        """With the other steps made empty."""
        dt, dx = jnp.where(active, self.dt, 0), jnp.where(active[:, None], self.dx, 0)
        return self._replace(dt=dt, dx=dx)


class Equations(Timeline):
    """The observed variables take their recorded values, and y is all the others."""

    @property
    def prior(self) -> Gaussian:
        """The distribution of y at the first sample."""
        prior = prior_of(self.model) if self.stated_prior is None else self.stated_prior
        if len(prior.mean) < len(self.roles.variables):
            return prior
        return marginal(prior.mean, prior.cov, self.roles.indices(self.roles.unobserved))

    @property
    def steps(self) -> Increments:
        record = self.record
        x = jnp.stack([record[name] for name in self.roles.effect], -1).astype(float)
        observed = tuple(self.at_steps(record[name]) for name in self.roles.series)
        dx = jnp.pad(jnp.diff(x, axis=0), ((0, 1), (0, 0)))
        return Increments(self.at_steps(record.t), observed, self.dt, dx)

    def drift(
        self, t: Float[Array, ""], observed: Observed, y: Float[Array, " l"]
    ) -> tuple[Float[Array, " k"], Float[Array, " l"]]:
        """The drift of the effect, and of y."""
        z, u = self.all_variables(observed, y), self.inputs_among(observed)
        return self._rows(drift_of(self.model, t, z, u))

    def diffusion(
        self, t: Float[Array, ""], observed: Observed, y: Float[Array, " l"]
    ) -> tuple[Float[Array, "k *d"], Float[Array, "l *d"]]:
        """The same rows of the diffusion: vectors if the noises are independent."""
        z, u = self.all_variables(observed, y), self.inputs_among(observed)
        return self._rows(diffusion_of(self.model, t, z, u))

    def at_each(self, step: Increments, y: Float[Array, "many l"]) -> tuple[Array, ...]:
        """The drifts of the effect and of y, then their diffusions, for many values of y."""
        at = step.t, step.observed, y
        drift, diffusion = (jax.vmap(fn, (None, None, 0)) for fn in (self.drift, self.diffusion))
        return *drift(*at), *diffusion(*at)

    def inputs_among(self, observed: Observed) -> Float[Array, "*time inputs"] | None:
        return jnp.stack(observed[len(self.roles.observed) :], -1) if self.roles.inputs else None

    def all_variables(self, observed: Observed, y: Float[Array, " l"]) -> Float[Array, " n"]:
        """In the model's order."""
        named, pieces = dict(zip(self.roles.series, observed, strict=True)), []
        for seen, names in itertools.groupby(self.roles.variables, named.__contains__):
            if seen:
                pieces += [named[name][None] for name in names]
            else:
                pieces.append(take(y, [self.roles.unobserved.index(name) for name in names], 0))
        return jnp.concatenate(pieces)

    def _rows(self, full: Float[Array, "n *d"]) -> tuple[Array, Array]:
        x, y = map(self.roles.indices, (self.roles.effect, self.roles.unobserved))
        return take(full, x, 0), take(full, y, 0)


def weighted_innovation(
    step: Increments,
    rates: Float[Array, "many k"],
    sigma: Float[Array, "many k *d"],
    weights: Float[Array, " many"],
) -> Float[Array, " k"]:
    """A step's standardised innovation, for a filter of weighted values of y, at which the effect
    has this drift and diffusion."""
    mean, noise = mv(rates.T, weights), (sigma.reshape(*rates.shape, -1) ** 2).sum(2)
    variance = mv((noise + (rates - mean) ** 2 * step.dt).T, weights) * step.dt
    return (step.dx - mean * step.dt) / jnp.sqrt(variance)
