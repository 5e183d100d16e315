"""What `aci` and `cir` return."""

from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jax.core import eval_context
from jaxtyping import Array, Bool, Float

from .._base.arrays import is_traced
from .._base.names import lagged
from .._base.printing import prints_anywhere
from .._divergences.base import AbstractDivergence
from .._divergences.focus import Focus
from .._divergences.relative_entropy import Parts, RelativeEntropy
from .._inputs.frame import Frame
from .._inputs.gaussian import Gaussian
from .._inputs.times import span
from .._methods.grid.densities import Densities
from .._posteriors.base import AbstractPosterior, Times

if TYPE_CHECKING:
    import os
    from typing import ClassVar as AbstractVar

    import pandas as pd
    import xarray as xr
else:
    from equinox import AbstractVar


class About(eqx.Module):
    """The question that a result answers, and what it was asked of."""

    cause: tuple[str, ...] = eqx.field(static=True)
    effect: tuple[str, ...] = eqx.field(static=True)
    hidden: tuple[str, ...] = eqx.field(static=True)
    given: tuple[str, ...] = eqx.field(static=True)
    uncertain: tuple[str, ...] = eqx.field(static=True)  # the observed variables in its state
    model: str = eqx.field(static=True)
    method: str = eqx.field(static=True)
    divergence: str = eqx.field(static=True)
    frame: Frame = eqx.field(static=True)
    parameters: dict[str, Array]
    settings: dict[str, Array]
    adjusted: bool = eqx.field(static=True, default=False)
    # The variable and the lag of each earlier value in its state.
    earlier: tuple[tuple[str, int], ...] = eqx.field(static=True, default=())

    @property
    def state(self) -> tuple[str, ...]:
        """The components of its posterior."""
        return self.uncertain + self.cause + self.hidden + tuple(lagged(*x) for x in self.earlier)

    @property
    def has_more_state(self) -> bool:
        """Than the cause and the hidden variables."""
        return bool(self.uncertain or self.earlier)

    def focus(self, divergence: AbstractDivergence) -> Focus:
        parts = self.uncertain, self.cause, self.hidden, self.earlier
        return Focus.on(divergence, *parts, adjust=self.adjusted)

    @property
    def in_nats(self) -> bool:
        return self.divergence == "RelativeEntropy"

    def label(self, quantity: str) -> str:
        """As on an axis: "ACI (nats)", or "ACI (Hellinger)"."""
        return f"{quantity} ({'nats' if self.in_nats else self.divergence})"

    def __str__(self) -> str:
        link = f"{', '.join(self.cause)} → {', '.join(self.effect)}"
        if self.given:
            link += f" | {', '.join(self.given)}"
        if self.adjusted:
            link += f", adjusted for {', '.join(self.hidden)}" if self.hidden else ", adjusted"
        return link


class AbstractResult(eqx.Module):
    """Series in time that answer one causal question."""

    t: AbstractVar[Float[Array, " time"]]
    _about: AbstractVar[About]

    @property
    def cause(self) -> tuple[str, ...]:
        """The variables whose influence was asked about."""
        return self._about.cause

    @property
    def effect(self) -> tuple[str, ...]:
        """The observed series that they may drive."""
        return self._about.effect

    @property
    def hidden(self) -> tuple[str, ...]:
        """The other unobserved variables, which were marginalised."""
        return self._about.hidden

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each time, in physical units, and by date if the record had dates."""
        from .._writing.results import to_pandas

        return to_pandas([self])

    def to_xarray(self) -> "xr.Dataset":
        """As `to_pandas`, with covariances and densities too."""
        from .._writing.results import to_xarray

        return to_xarray([self])

    def save(
        self,
        path: "str | os.PathLike[str]",
        *,
        ranges: "CIRResult | None" = None,
        overwrite: bool = False,
    ) -> None:
        """Write a .csv or .nc file for `load_result`, with an ACI's `ranges` if given.

        Only NetCDF holds a `Grid` result's densities.
        """
        from .._writing.results import save

        if ranges is not None and (type(self), type(ranges)) != (ACIResult, CIRResult):
            raise ValueError("`ranges` is for saving the result of `cir` beside that of `aci`.")
        save([self] if ranges is None else [self, ranges], path, overwrite=overwrite)

    @property
    def _unit(self) -> list[str]:
        """For a range's summary. A dated record does not show what its times count."""
        frame = self._about.frame
        return ["in years"] if frame.origin is not None and frame.counts_years else []

    def _summary(self, name: str, series: Float[Array, " time"], *more: str) -> str:
        about = self._about
        how = f"{about.model}, {about.method}"
        if not about.in_nats:
            how += f", {about.divergence}"
        parts = [str(about), how, span(self.t, about.frame)]
        if not is_traced(series) and np.ndim(series) == 1:
            values = np.asarray(series)  # since within a trace JAX's own mean would be traced
            parts.append(f"{name} mean {values.mean():.3g}, max {values.max():.3g}")
        return f"{type(self).__name__}({'; '.join([*parts, *more])})"


class ACIResult(AbstractResult):
    """How strongly the cause drives the effect at each time.

    - `t`: the times, in the model's unit.
    - `value`: the divergence of the smoother from the filter; by default in nats.
    - `signal`, `dispersion`: the relative entropy's parts from the means and from the covariances.
    - `expected`: what the model expects `value` to be. A mean far above it is misfit.
    - `filter`, `smoother`: Gaussian paths over the cause, then the hidden variables.
    - `ok`: false if a check failed under `throw=False`; the numbers are then NaN.
    - `error`: from `Particles`, or from `Ensemble` on real samples, the Monte Carlo standard error
      of `value`. Otherwise `None`.
    - `densities`: from `Grid`, the `grid` and the `filter` and `smoother` on it.
    """

    t: Float[Array, " time"]
    value: Float[Array, " time"]
    filter: Gaussian
    smoother: Gaussian
    ok: Bool[Array, ""]
    _about: About
    _posterior: AbstractPosterior
    _residual: Float[Array, " time"] | None
    _throw: bool = eqx.field(static=True)
    densities: Densities | None = None

    @property
    def signal(self) -> Float[Array, " time"]:
        return self._parts.signal

    @property
    def dispersion(self) -> Float[Array, " time"]:
        return self._parts.dispersion

    @property
    def expected(self) -> Float[Array, " time"]:
        expected = self._posterior._expected()
        return self._parts.expected if expected is None else expected

    @property
    def error(self) -> Float[Array, " time"] | None:
        return self._posterior._error()

    @property
    def _times(self) -> Times:
        return Times(self.t, self._residual)

    @property
    def _parts(self) -> Parts:
        about = self._about
        if not about.in_nats:
            raise ValueError(
                "Only the relative entropy splits into `signal` and `dispersion`, and has an "
                f"`expected` value, but this result is for {about.divergence}. Ask again "
                "without `divergence`."
            )
        return self._posterior._parts(about.focus(RelativeEntropy()))

    @prints_anywhere
    def __repr__(self) -> str:
        if not self._about.in_nats or is_traced(self) or np.ndim(self.value) != 1:
            return self._summary("ACI", self.value)
        with eval_context():
            expected = np.asarray(self.expected).mean()
        more = [f"expected mean {expected:.3g}"]
        if self.error is not None:
            more.append(f"typical error {np.sqrt(np.mean(np.asarray(self.error) ** 2)):.2g}")
        return self._summary("ACI", self.value, *more)


def unobserved_part(path: Gaussian, uncertain: int, unobserved: int) -> Gaussian:
    """Of a path over a problem's state, which begins with so many of each kind of variable."""
    if path.mean.shape[1] == unobserved:
        return path
    part = slice(uncertain, uncertain + unobserved)
    return Gaussian(path.mean[:, part], path.cov[:, part, part])


class CIRResult(AbstractResult):
    """How far ahead the cause's influence reaches from each time, in units of `t`.

    - `objective`: the subjective range, averaged over all thresholds up to `peak`.
    - `approximate`: the paper's cheaper lower bound on it.
    - `subjective`: for each of `thresholds`, the last lag at which δ exceeds it.
    - `peak`: the largest δ at any lag.
    - `error_bound`: how far stopping early can have moved `objective` or `approximate`.
    - `censored`: true where the record or `max_lag` ended before the influence faded.
    - `ok`: false if a check failed under `throw=False`; the numbers are then NaN.
    """

    t: Float[Array, " time"]
    objective: Float[Array, " time"]
    approximate: Float[Array, " time"]
    subjective: Float[Array, "time thresholds"]
    thresholds: Float[Array, " thresholds"]
    peak: Float[Array, " time"]
    error_bound: Float[Array, " time"]
    censored: Bool[Array, " time"]
    ok: Bool[Array, ""]
    _about: About

    @prints_anywhere
    def __repr__(self) -> str:
        return self._summary("objective CIR", self.objective, *self._unit)


class BackwardCIRResult(AbstractResult):
    """How far back the causes of the effect at each time lie, in units of `t`.

    `peak` is the largest revision, in nats, that the sample makes to an earlier cause.
    """

    t: Float[Array, " time"]
    objective: Float[Array, " time"]
    approximate: Float[Array, " time"]
    peak: Float[Array, " time"]
    _about: About

    @prints_anywhere
    def __repr__(self) -> str:
        return self._summary("objective backward CIR", self.objective, *self._unit)
