"""What `aci` and `cir` return."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jax.core import eval_context
from jaxtyping import Array, Bool, Float

from .._base.arrays import T, is_traced, replaced
from .._divergences.focus import Focus
from .._divergences.relative_entropy import Parts, RelativeEntropy
from .._execution.chunks import chunk_for, in_chunks
from .._execution.compiler import tuned_jit
from .._execution.padding import trimmed
from .._inputs.frame import Frame
from .._inputs.gaussian import Gaussian
from .._inputs.times import span
from .._methods.grid.posterior import Densities
from .._numerics.linalg import mv, sandwich
from .._posteriors.chain import Chain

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
    uncertain: tuple[str, ...] = eqx.field(static=True)  # the observed variables in its chain
    model: str = eqx.field(static=True)
    method: str = eqx.field(static=True)
    divergence: str = eqx.field(static=True)
    frame: Frame = eqx.field(static=True)
    parameters: dict[str, Array]
    settings: dict[str, Array]

    @property
    def in_nats(self) -> bool:
        return self.divergence == "RelativeEntropy"

    def label(self, quantity: str) -> str:
        """As on an axis: "ACI (nats)", or "ACI (Hellinger)"."""
        return f"{quantity} ({'nats' if self.in_nats else self.divergence})"

    def __str__(self) -> str:
        link = f"{', '.join(self.cause)} → {', '.join(self.effect)}"
        return link + (f" | {', '.join(self.given)}" if self.given else "")


class AbstractResult(eqx.Module):
    """Series in time that answer one causal question."""

    t: AbstractVar[Float[Array, " time"]]
    _about: AbstractVar[About]

    @property
    def cause(self) -> tuple[str, ...]:
        return self._about.cause

    @property
    def effect(self) -> tuple[str, ...]:
        return self._about.effect

    @property
    def hidden(self) -> tuple[str, ...]:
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


def _summary(result: AbstractResult, name: str, series: Float[Array, " time"]) -> str:
    """Not a method, since Equinox flattens a module to bind one, which would find a smoother."""
    about = result._about
    how = f"{about.model}, {about.method}" + f", {about.divergence}" * (not about.in_nats)
    parts = [str(about), how, span(result.t, about.frame)]
    if not is_traced(series) and np.ndim(series) == 1:
        values = np.asarray(series)  # since within a trace JAX's own mean would be traced
        parts.append(f"{name} mean {values.mean():.3g}, max {values.max():.3g}")
    return f"{type(result).__name__}({'; '.join(parts)})"


class ACIResult(AbstractResult):
    """How strongly the cause drives the effect at each time.

    - `value`: the divergence of the smoother from the filter; by default in nats.
    - `signal`, `dispersion`: the relative entropy's parts from the means and from the covariances.
    - `expected`: what the model expects `value` to be. A mean far above it is misfit.
    - `filter`, `smoother`: Gaussian paths over the cause, then the hidden variables.
    - `ok`: false if a check failed under `throw=False`; the numbers are then NaN.
    - `densities`: from `Grid`, the `grid` and the `filter` and `smoother` on it.
    """

    t: Float[Array, " time"]
    value: Float[Array, " time"]
    filter: Gaussian
    smoother: Gaussian
    ok: Bool[Array, ""]
    _about: About
    _lags: Any
    _residual: Float[Array, " time"] | None
    _throw: bool = eqx.field(static=True)
    densities: Densities | None = None
    _expected: Float[Array, " time"] | None = None

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            if name not in ("smoother", "_lags", "__dict__"):
                return super().__getattribute__(name)
            fields = _whole(object.__getattribute__(self, "__dict__"))
            if name == "__dict__":
                return fields
            return fields[name] if name in fields else super().__getattribute__(name)

    @property
    def _lean_lags(self) -> Any:
        """`_lags` as `aci` left it. Without its smoother, a large model's chain is far quicker."""
        return object.__getattribute__(self, "_lags")

    @property
    def signal(self) -> Float[Array, " time"]:
        return self._parts.signal

    @property
    def dispersion(self) -> Float[Array, " time"]:
        return self._parts.dispersion

    @property
    def expected(self) -> Float[Array, " time"]:
        stored = self._expected is not None and self._about.in_nats
        return self._expected if stored else self._parts.expected  # pyright: ignore[reportReturnType]

    @property
    def _parts(self) -> Parts:
        if not self._about.in_nats:
            raise ValueError(
                "Only the relative entropy splits into `signal` and `dispersion`, and has an "
                f"`expected` value, but this result is for {self._about.divergence}. Ask again "
                "without `divergence`."
            )
        if isinstance(chain := self._lean_lags, Chain) and chain.adjoint is not None:
            return _along(chain, _some_parts)
        return _moment_parts(self.smoother, self.filter, len(self.cause))

    def __repr__(self) -> str:
        summary = _summary(self, "ACI", self.value)
        traced = is_traced((self.value, self.filter, self._lean_lags))
        if self._about.in_nats and not traced and np.ndim(self.value) == 1:
            with eval_context():
                return f"{summary[:-1]}; expected mean {np.mean(self.expected):.3g})"
        return summary


def _whole(fields: dict[str, Any]) -> dict[str, Any]:
    """A result's fields as a traced call gives them, so that all results are one kind of PyTree.
    A large model's smoother is `...` until this is asked for."""
    chain = fields.get("_lags")
    if not (isinstance(chain, Chain) and chain.stored is None):
        return fields
    if fields["smoother"] is ...:
        # As it would have been found at once, whatever surrounds this reading.
        with eval_context(), jax.enable_x64(fields["value"].dtype == np.float64):
            fields["smoother"] = _along(chain, _some_smoother)
    return fields | {"_lags": replaced(chain, stored=fields["smoother"], root=None)}


def _along(chain: Chain, step: Callable[..., tuple[None, T]]) -> T:
    """What `step` finds at each sample from the chain there."""
    *batch, samples, size = chain.filter.mean.shape
    if batch:
        return _in_chunks(chain, step, None)
    return trimmed(_in_chunks(chain.padded(), step, chunk_for(size)), samples)


@tuned_jit
def _in_chunks(chain: Chain, step: Callable[..., tuple[None, T]], most: int | None) -> T:
    return in_chunks(step, None, chain, most=most)


def _some_smoother(state: None, chain: Chain, active: Any) -> tuple[None, Gaussian]:
    return state, chain.smoother


# Found on request: storing them would slow every call by a fifth.
def _some_parts(state: None, chain: Chain, active: Any) -> tuple[None, Parts]:
    balanced = chain.balanced()
    Z = chain.rows(balanced).Z
    return state, chain.focus.parts(mv(Z, balanced.mean), sandwich(Z, balanced.cov))


@eqx.filter_jit
def _moment_parts(smoother: Gaussian, filter: Gaussian, causes: int) -> Parts:
    focus = Focus(RelativeEntropy(), causes)
    return focus.parts(*focus.standardised(smoother, filter))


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

    def __repr__(self) -> str:
        return _summary(self, "objective CIR", self.objective)


class BackwardCIRResult(AbstractResult):
    """How far back the causes of the effect at each time lie, in units of `t`.

    `peak` is the largest revision, in nats, that the sample makes to an earlier cause.
    """

    t: Float[Array, " time"]
    objective: Float[Array, " time"]
    approximate: Float[Array, " time"]
    peak: Float[Array, " time"]
    _about: About

    def __repr__(self) -> str:
        return _summary(self, "objective backward CIR", self.objective)
