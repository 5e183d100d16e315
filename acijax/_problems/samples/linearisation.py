"""Intervals of a sampled record as steps of a linear system, and what a filter makes of them."""

import dataclasses
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._base.checks import Check, ColumnChecks
from ..._inputs.gaussian import Gaussian
from ..._inputs.sampled import counts_of
from ..._numerics.filter_step import FilterElement, LinearStep, advance_by_gain
from ..._numerics.linalg import Factors, mm, mv, take
from ..base import AbstractLinearisation, ForecastErrors
from .checks import interval_checks
from .equations import SampledEquations
from .measurement import Measured, as_system
from .readings import SensorScores, count_quantiles


class SampledLinearisation(AbstractLinearisation):
    """The samples at an interval's end are taken in order, each given those before it. The first
    `non_targets` of them are evidence for nothing, and the `effect`'s are `counted`."""

    system: LinearStep
    seen: Bool[Array, "*time k"]
    impossible: Bool[Array, "*time k"]  # the samples that the model allows just one value
    mixing: Float[Array, "*time k k"] | None  # gives the samples back from the observation
    evidence: Float[Array, "*time"] | None  # the log density, where the system has no data
    counted: Bool[Array, "*time k"]
    sensors: SensorScores | None = None  # unless they are all linear
    non_targets: int = eqx.field(static=True, default=0)
    effect: tuple[int, ...] = eqx.field(static=True, default=())
    counts: tuple[bool, ...] = eqx.field(static=True, default=())  # for each sensor

    @classmethod
    def of(
        cls, equations: SampledEquations, measured: Measured, start: Float[Array, " n"]
    ) -> "SampledLinearisation":
        """For a flow that began from the mean `start`."""
        series, roles = equations.series, equations.roles
        return cls(
            system=as_system(measured, start),
            seen=measured.seen,
            impossible=measured.impossible,
            mixing=measured.factors.lower,
            evidence=None,
            counted=measured.seen & np.isin(series, roles.effect),
            sensors=measured.sensors,
            non_targets=len(equations.non_targets),
            effect=tuple(map(series.index, roles.effect)),
            counts=tuple(name in counts_of(equations.model) for name in roles.sensors),
        )

    def uncounted(self, where: Bool[Array, ""]) -> "SampledLinearisation":
        return dataclasses.replace(self, counted=self.counted & ~where)

    def without(self, kept: list[int], known: Float[Array, "*time n"]) -> "SampledLinearisation":
        """For only the `kept` components of the state. The others have these `known` values at the
        interval's start, and so their part in each step is a constant."""

        def vector(x: Array) -> Array:
            return take(x, kept, x.ndim - 1)

        def matrix(x: Array) -> Array:
            return take(vector(x), kept, x.ndim - 2)

        A, b, Q, eta, J = self.system.element
        b, eta = b + mv(A, known), eta - mv(J, known)
        element = FilterElement(matrix(A), vector(b), matrix(Q), vector(eta), matrix(J))
        system = self.system._replace(element=element)
        if system.has_data:
            observation = system.observation - mv(system.H, known)
            system = system._replace(H=vector(system.H), observation=observation)
        return eqx.tree_at(lambda x: x.system, self, system)

    def checks(
        self, problem: SampledEquations, filter: Gaussian | None
    ) -> list[Check | ColumnChecks]:
        return [*interval_checks(problem, self.system.element, self.impossible)]

    def _forecast(self, filter: Gaussian | None) -> tuple[Float[Array, "time k"], Factors]:
        """Each sample's innovation given those before it in its row, and their covariance."""
        assert filter is not None
        _, (gain, innovation) = advance_by_gain((filter.mean, filter.cov), self.system)
        return mv(gain.S.lower_inverse, innovation), gain.S

    def log_densities(self, filter: Gaussian | None) -> Float[Array, " time"]:
        if self.evidence is not None:
            return self.evidence
        innovations, S = self._forecast(filter)
        terms = innovations**2 / S.pivots + jnp.log(2 * math.pi * S.pivots)
        densities = -jnp.where(self.counted, terms, 0).sum(-1) / 2
        if self.sensors is None:
            return densities
        return densities + jnp.where(self.counted.any(-1), self.sensors.correction, 0)

    def forecast_errors(self, filter: Gaussian | None) -> ForecastErrors:
        assert self.mixing is not None
        innovations, S = self._forecast(filter)
        rest = slice(self.non_targets, None)
        mixing = mm(self.mixing, S.lower)[..., rest, rest]
        values, variances = mv(mixing, innovations[..., rest]), mv(mixing**2, S.pivots[..., rest])
        if (sensors := self.sensors) is not None:
            values = self._with_sensors(values, sensors.values - sensors.mean)
            own = jnp.where(np.array(self.counts), jnp.abs(sensors.mean), sensors.errors)
            variances = self._with_sensors(variances, sensors.spread + own)
        return ForecastErrors.of(
            *map(self._of_effect, (values, variances, self.counted[..., rest]))
        )

    def innovations(self, filter: Gaussian | None) -> Float[Array, "time k"]:
        """A count's is its quantile, as a standard normal number."""
        innovations = super().innovations(filter)
        if self.sensors is None or not any(self.counts):
            return innovations
        series = jnp.zeros_like(self.counted[:, self.non_targets :], float)
        quantiles = self._with_sensors(series, count_quantiles(self.sensors, self.counts))
        is_count = self._with_sensors(series, np.array(self.counts)) > 0
        replaced = self._of_effect(is_count) & ~jnp.isnan(innovations)
        return jnp.where(replaced, self._of_effect(quantiles), innovations)

    def _with_sensors(self, x: Float[Array, "time series"], of_sensors: ArrayLike) -> Array:
        return x.at[:, -len(self.counts) :].set(of_sensors)

    def _of_effect(self, x: Array) -> Array:
        """From an array over all the series but the non-targets."""
        return take(x, [i - self.non_targets for i in self.effect], 1)
