"""Two ways to take the filter through an interval of a model that is not constant and linear."""

import abc
import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics.filter_step import FilterElement, LinearStep, Moments, condition
from ..._numerics.linalg import dot, factor, mm, mv, outer, sum_last
from .equations import Intervals, SampledEquations
from .flow import Flow, Forcing, MomentEquations, sigma_points
from .linearisation import SampledLinearisation
from .measurement import Forecast, exactly_seen, measure, pinned

_MOST_SCORED = 3  # variables, since the cost of `Scoring` grows as their sixth power


class AbstractForm(eqx.Module):
    """A pass `begin`s, takes inner steps and `end`s. Its `work` is any PyTree."""

    equations: SampledEquations
    passes: eqx.AbstractClassVar[int]

    @property
    def steps_in_turn(self) -> int:
        """The most inner steps in one turn of the loop."""
        return 8

    @abc.abstractmethod
    def begin(self, now: Moments) -> Any:
        """The work at the start of an interval, from the filter there."""

    @abc.abstractmethod
    def step(
        self, work: Any, now: Moments, interval: Intervals, elapsed: Array, h: Array
    ) -> tuple[Any, Array]:
        """The work after one inner step, and its share of the fastest time scale."""

    @abc.abstractmethod
    def end(self, work: Any, now: Moments, interval: Intervals) -> tuple[SampledLinearisation, Any]:
        """The interval as this pass linearised it, and the work with which another would begin."""


class WholeGaussian(AbstractForm):
    """The moment equations from the filter's Gaussian. They are exact for a linear model."""

    linear: bool = eqx.field(static=True)
    passes: ClassVar[int] = 1

    @property
    def steps_in_turn(self) -> int:
        return 32 if self.linear else 8  # a linear model's steps are far shorter

    def _forcing(self, now: Moments, interval: Intervals) -> Forcing | None:
        return Forcing.of(self.equations, now[0], interval) if self.equations.non_targets else None

    def begin(self, now: Moments) -> Flow:
        return Flow.starting(now[0], len(self.equations.averaged))

    def step(
        self, work: Flow, now: Moments, interval: Intervals, elapsed: Array, h: Array
    ) -> tuple[Flow, Array]:
        forcing = self._forcing(now, interval)
        return MomentEquations(self.equations, self.linear, interval, now[1], forcing).step(
            work, elapsed, h
        )

    def end(
        self, work: Flow, now: Moments, interval: Intervals
    ) -> tuple[SampledLinearisation, Flow]:
        measured = measure(self.equations, work, interval, self._forcing(now, interval), now[1])
        return SampledLinearisation.of(self.equations, measured, now[0]), work


class _Runs(NamedTuple):
    """The moment equations from each of some points, and their derivatives in that point."""

    points: Float[Array, "2*n n"]
    flows: Flow
    tangents: Flow
    site: (
        FilterElement  # whose η and J, with the filter, give the Gaussian that the points stand for
    )


class Scoring(AbstractForm):
    """For a small nonlinear model: it keeps how the next sample's spread depends on the state.

    From a point z the samples are N(μ(z), S(z)). Their score and Fisher information in z
    give η and J. The first pass takes those at the filter's mean, and the second averages
    them over the Gaussian that the first leaves.
    """

    passes: ClassVar[int] = 2

    def _runs(self, points: Float[Array, "2*n n"], site: FilterElement) -> _Runs:
        def start(z: Float[Array, " n"]) -> Flow:
            return Flow.starting(z, len(self.equations.averaged))

        tangents = jax.vmap(jax.jacfwd(start))(points)
        return _Runs(
            points,
            jax.vmap(start)(points),
            jax.tree.map(lambda x: jnp.moveaxis(x, -1, 1), tangents),
            site,
        )

    def begin(self, now: Moments) -> _Runs:
        return self._runs(jnp.tile(now[0], (2 * len(now[0]), 1)), FilterElement.idle(now[1]))

    def step(
        self, work: _Runs, now: Moments, interval: Intervals, elapsed: Array, h: Array
    ) -> tuple[_Runs, Array]:
        moment_equations = MomentEquations(self.equations, False, interval, None, None)
        (flows, shares), (tangents, _) = _pushed(
            lambda flow: moment_equations.step(flow, elapsed, h), work
        )
        return work._replace(flows=flows, tangents=tangents), shares.max()

    def end(
        self, work: _Runs, now: Moments, interval: Intervals
    ) -> tuple[SampledLinearisation, _Runs]:
        def forecast(flow: Flow) -> tuple[Forecast, Array]:
            measured = measure(self.equations, flow, interval)
            return measured.forecast, measured.impossible

        (forecasts, impossible), (slopes, _) = _pushed(forecast, work)
        scores, informations, densities = jax.vmap(_scored, (0, 0, None))(
            forecasts, slopes, interval.seen
        )
        z, J, A = work.points.mean(0), informations.mean(0), slopes.mean.mean(0).T
        known = exactly_seen(self.equations, interval.seen)
        b, Q = pinned(
            (forecasts.mean.mean(0) - mv(A, z), forecasts.Q.mean(0)),
            known,
            interval.values[: len(known)],
        )
        element = FilterElement(A, b, Q, scores.mean(0) + mv(J, z), J)
        linear = SampledLinearisation(
            system=LinearStep.of_element(element),
            seen=interval.seen,
            impossible=impossible.any(0),
            mixing=None,
            evidence=_evidence(now, work, densities),
            counted=interval.seen,
        )
        U = condition(now[1], J).U
        updated = now[0] + mv(U, element.eta - mv(J, now[0]))
        return linear, self._runs(sigma_points(updated, U), element)


def _pushed(fn: Any, work: _Runs) -> tuple[Any, Any]:
    """`fn` of each flow, and its derivatives in that flow's point."""

    def one(flow: Flow, tangents: Flow) -> tuple[Any, Any]:
        def floats(tangent: Flow) -> tuple[Any, Any]:
            value, slope = jax.jvp(fn, (flow,), (tangent,))
            return value, (slope[0], None)

        return jax.vmap(floats, out_axes=(None, 0))(tangents)

    return jax.vmap(one)(work.flows, work.tangents)


def _scored(
    at: Forecast, slopes: Forecast, seen: Bool[Array, " k"]
) -> tuple[Float[Array, " n"], Float[Array, "n n"], Float[Array, ""]]:
    """The score, Fisher information and log density of the samples, at one point."""
    whiten, variances = (factors := factor(at.S)).whiten, factors.pivots
    v, mean_slopes = mv(whiten, at.innovation), -mv(whiten, slopes.innovation)
    spreads = mm(mm(whiten, slopes.S), whiten.T).reshape(len(mean_slopes), -1)
    score = mv(mean_slopes, v) + mv(spreads, (outer(v, v) - jnp.eye(len(v))).ravel()) / 2
    information = mm(mean_slopes, mean_slopes.T) + mm(spreads, spreads.T) / 2
    density = -sum_last(jnp.where(seen, v**2 + jnp.log(2 * math.pi * variances), 0)) / 2
    return score, information, density


def _evidence(now: Moments, work: _Runs, densities: Float[Array, " 2*n"]) -> Float[Array, ""]:
    """The log of the samples' density, averaged over the filter. The points stand for the
    filter times the site's Gaussian factor, so that is divided out again."""
    (mean, R), J = now, work.site.J
    score, offsets = work.site.eta - mv(J, mean), work.points - mean
    U, _, _, log_growth = condition(R, J)
    factors = dot(offsets, score) - dot(offsets, mv(J, offsets)) / 2
    total = jax.nn.logsumexp(densities - factors) - math.log(len(densities))
    return total + (dot(score, mv(U, score)) - log_growth) / 2


def form_for(equations: SampledEquations, *, with_data: bool = False) -> AbstractForm | None:
    """How to take an interval, or `None` if that has a closed form. Scoring's steps have no data,
    since it never forms a forecast for the filter as a whole."""
    linear, steady = equations.structure()
    if linear and steady and not equations.non_targets:
        return None
    small = len(equations.variables) <= _MOST_SCORED and not equations.non_targets
    plain_sensors = equations.has_linear_sensors and equations.sensors_in_effect.all()
    if small and plain_sensors and not linear and not with_data:
        return Scoring(equations)
    return WholeGaussian(equations, linear)
