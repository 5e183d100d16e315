"""What the proposals share whose steps end in a row of samples.

The last move before a row is Gaussian, and is drawn given the samples that are linear in the state.
So those may be exact. Any other sensor only weights the particle.
"""

import abc
import math
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._base.arrays import choose
from ..._base.checks import Check
from ..._execution.branches import InnerLoop
from ..._inputs.sampled import counts_of
from ..._numerics.linalg import cholesky, mm, mv, sum_last, take
from ..samples.equations import Instant, Intervals
from ..samples.measurement import exactly_seen, measured_rows
from ..samples.readings import linear_readings, log_readings
from .base import AbstractProposal, Cloud, Forecasts, Positions, paired_normals
from .conditioning import Samples, conditioned

if TYPE_CHECKING:
    from ..samples.rows import AbstractRowProblem

_AS_EFFECT = "Add it to `effect` (in a likelihood, take it out of `given`), or make it `hidden`."


class LastMove(NamedTuple):
    """For each particle, w at the row is `mean` + `root` × standard normal noise. w is z and then
    the means of the averaged variables. A `root` that they all share has no axis for them."""

    mean: Float[Array, "size w"]
    root: Float[Array, "*size w d"]
    log_weights: Float[Array, " size"]  # from the moves before


class AbstractRowProposal(AbstractProposal):
    """A particle is all of z. A non-target goes to its own samples, whatever else happens."""

    problem: "AbstractRowProblem"

    def __check_init__(self) -> None:
        problem, roles, model = self.problem, self.problem.roles, self.problem.model
        uncounted = [name for name in roles.sensors if name not in roles.effect]
        for name in (*uncounted, *problem.non_targets):
            if name not in roles.recorded or name in model.noise or name in model.averaged:
                raise ValueError(
                    f"`Particles` takes a series that is not an effect only if it is a variable's "
                    f"own, exact and not averaged, which {name!r} is not. {_AS_EFFECT}"
                )
        for name in () if problem.has_linear_sensors else roles.sensors:
            if name not in model.noise and name not in counts_of(model):
                raise ValueError(
                    f"No particle can match the sensor {name!r} exactly, since not all the sensors "
                    f"are linear. Give it measurement error, with `noise={{{name!r}: ...}}`."
                )

    def checks(self) -> list[Check]:
        problem = self.problem
        return [
            Check(
                jnp.isnan(problem.series_or_gaps(name)) & problem.real_samples,
                f"The series {name!r} has a gap {{where}}, which `Particles` takes only in an "
                f"effect. {_AS_EFFECT}",
            )
            for name in problem.non_targets
        ]

    @abc.abstractmethod
    def _approach(
        self, step: Intervals, z: Positions, key: PRNGKeyArray, samples: Samples, loop: InnerLoop
    ) -> LastMove:
        """Through the interval, with any guidance from the samples, but for the last noise."""

    def state(self, z: Float[Array, "*batch n"]) -> Float[Array, "*batch l"]:
        return take(z, self.problem._kept, z.ndim - 1)

    def is_counted(self, step: Intervals) -> Bool[Array, ""]:
        return (step.dt > 0) if step.from_prior is None else (step.dt > 0) & ~step.from_prior

    def is_blank(self, step: Intervals) -> Bool[Array, ""]:
        return ~(step.seen & np.isin(self.problem.series, self.problem.roles.effect)).any()

    @property
    def _linear(self) -> list[int]:
        """The places among the series of those that guide the particles."""
        problem = self.problem
        names = (
            problem.roles.effect if problem.has_linear_sensors else problem.roles.effect_variables
        )
        return [problem.series.index(name) for name in names]

    def _samples(
        self, when: Instant, values: Array, seen: Bool[Array, " series"], places: list[int]
    ) -> Samples:
        """Of the series in these places. With none, there is one that is never seen."""
        problem, k = self.problem, len(self.problem.observed)
        width = len(problem.variables) + len(problem.averaged)
        H = (
            measured_rows(problem, jnp.eye(width), jnp.ones(k, bool))
            if k
            else jnp.zeros((0, width))
        )
        if problem.roles.sensors and problem.has_linear_sensors:
            offset, slopes, _ = linear_readings(problem, when)
            H = jnp.vstack([H, jnp.pad(slopes, ((0, 0), (0, len(problem.averaged))))])
            values = values.at[k:].add(-offset)
        if not places:
            return Samples(jnp.zeros((1, width)), jnp.zeros(1), jnp.ones(1), jnp.zeros(1, bool))
        chosen = Samples(*(take(x, places, 0) for x in (H, values, problem.errors, seen)))
        return chosen.only(chosen.seen)

    def _land(self, last: LastMove, samples: Samples, key: PRNGKeyArray) -> Cloud:
        def one(mean: Array, root: Array, draws: Array) -> tuple[Array, Array]:
            innovation = samples.values - mv(samples.H, mean)
            given = conditioned(draws, mm(samples.H, root), innovation, jnp.diag(samples.errors))
            return mean + mv(root, given.noise), given.log_density

        draws = paired_normals(key, len(last.mean), last.root.shape[-1]).T
        each = 0, 0 if last.root.ndim == 3 else None, 0
        w, log_densities = jax.vmap(one, each)(last.mean, last.root, draws)
        unseen = (~samples.seen).sum() * math.log(2 * math.pi) / 2
        return Cloud(w[:, : len(self.problem.variables)], last.log_weights + log_densities + unseen)

    def _at_row(self, cloud: Cloud, when: Instant, values: Array, seen: Array) -> Cloud:
        """With exact samples put in, so that no rounding is left, and weighted by the other
        sensors."""
        problem, k, (z, log_weights) = self.problem, len(self.problem.observed), cloud
        rest = 0, z.shape[1] - k
        z = jnp.where(jnp.pad(exactly_seen(problem, seen), rest), jnp.pad(values[:k], rest), z)
        if problem.has_linear_sensors:
            return Cloud(z, log_weights)
        readings = jax.vmap(problem.readings, (None, 0))(when, z)
        terms = log_readings(problem, problem.roles.sensors, values[k:], readings, seen[k:])
        terms = jnp.where(self.problem.is_count & (readings < 0), jnp.nan, terms)
        return Cloud(z, log_weights + sum_last(terms))

    def first(self, key: PRNGKeyArray, size: int) -> Cloud:
        problem, prior, when = self.problem, self.problem.initial, self.problem.first_instant
        (values, seen), n = problem.first, len(prior.mean)
        samples = self._samples(
            when, values, seen, [*range(len(problem.non_targets)), *self._linear]
        )
        mean, rest = jnp.tile(prior.mean, (size, 1)), (0, samples.H.shape[1] - n)
        last = LastMove(
            jnp.pad(mean, ((0, 0), rest)),
            jnp.pad(cholesky(prior.cov).root, (rest, (0, 0))),
            mean[:, 0],
        )
        # The density of the linear samples is the same for every particle.
        cloud = Cloud(self._land(last, samples, key).z, jnp.zeros(size))
        z, log_weights = self._at_row(cloud, when, values, seen)
        return Cloud(jax.vmap(lambda z: problem.extended((z[:n], prior.cov))[0])(z), log_weights)

    def move(self, step: Intervals, z: Positions, key: PRNGKeyArray, loop: InnerLoop) -> Cloud:
        when, (on_the_way, at_the_end) = self.problem.end_of(step), jax.random.split(key)
        samples = self._samples(when, step.values, step.seen, self._linear)
        cloud = self._land(self._approach(step, z, on_the_way, samples, loop), samples, at_the_end)
        cloud = self._at_row(cloud, when, step.values, step.seen)
        return choose(step.dt > 0, cloud, Cloud(z, jnp.zeros(len(z))))

    def forecasts(
        self, step: Intervals, z: Positions, key: PRNGKeyArray, loop: InnerLoop
    ) -> Forecasts:
        problem, when, keys = self.problem, self.problem.end_of(step), jax.random.split(key, 3)
        samples = self._samples(when, step.values, step.seen, self._linear)
        unguided, unseen = (
            samples.only(jnp.zeros(1, bool)),
            step._replace(seen=jnp.zeros_like(step.seen)),
        )
        last = self._approach(unseen, z, keys[0], unguided, loop)
        variances = sum_last(mm(samples.H, last.root) ** 2) + samples.errors
        parts = Forecasts.gaussian(
            samples.values - mv(samples.H, last.mean), variances, samples.seen
        )
        places = self._linear or [-1]
        if not problem.has_linear_sensors:
            of_sensors = self._of_sensors(step, self._land(last, unguided, keys[1]).z, keys[2])
            parts = jax.tree.map(lambda *x: jnp.concatenate(x, -1), parts, of_sensors)
            places = [*places, *range(len(problem.observed), len(problem.series))]
        order = [places.index(problem.series.index(name)) for name in problem.roles.effect]
        parts = Forecasts(*(take(x, order, x.ndim - 1) for x in parts))
        return parts._replace(seen=parts.seen & self.is_counted(step))

    def _of_sensors(self, step: Intervals, z: Positions, key: PRNGKeyArray) -> Forecasts:
        """A count's chance takes in a random share of that of the count itself, which makes it
        uniform."""
        problem, k = self.problem, len(self.problem.observed)
        values, readings = (
            step.values[k:],
            jax.vmap(problem.readings, (None, 0))(problem.end_of(step), z),
        )
        variances = jnp.where(self.problem.is_count, readings, problem.errors[k:])
        forecasts = Forecasts.gaussian(values - readings, variances, step.seen[k:])
        if not self.problem.is_count.any():
            return forecasts
        counts, rates = (
            jnp.where(self.problem.is_count, jnp.maximum(x, 0), 0) for x in (values, readings)
        )
        below = jnp.where(counts > 0, gammaincc(jnp.maximum(counts, 1), rates), 0)
        chances = below + jax.random.uniform(key, values.shape) * (
            gammaincc(counts + 1, rates) - below
        )
        return forecasts._replace(
            chances=jnp.where(self.problem.is_count, chances, forecasts.chances)
        )
