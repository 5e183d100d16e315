"""The posterior of every Gaussian method, whose lags and ranges come from its chain."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._base.arrays import replaced
from .._divergences.focus import Focus, Measures, name_of
from .._divergences.relative_entropy import Parts
from .._execution.chunks import in_chunks
from .._execution.execute import execute
from .._execution.padding import padded, trimmed
from .._execution.plan import ChainPlan, Target
from .._inputs.gaussian import Gaussian
from .._numerics.linalg import identity, mv, sandwich
from .._problems.base import AbstractProblem
from .backward import backward_ranges
from .base import AbstractPosterior, Lags, RangeFinder, Times
from .chain import Chain, LowRankChain
from .lags import delta_by_lag, lagged_moments
from .ranges.from_chain import chain_ranges, survey


class ChainPosterior(AbstractPosterior):
    """`KalmanBucy` takes ACI from a `backward_smoother`, which is not quite its chain's."""

    chain: Chain
    value: Float[Array, " time"]
    expected: Float[Array, " time"] | None
    backward_smoother: Gaussian | None = None

    @classmethod
    def of(
        cls, chain: Chain, measures: Measures, backward_smoother: Gaussian | None = None
    ) -> "ChainPosterior":
        """A state of one variable keeps no `expected`. That is cheap to find again, and one more
        array would be a large part of its cost."""
        expected = measures.expected if chain.transfer.shape[-1] > 1 else None
        return cls(chain, measures.value, expected, backward_smoother)

    @classmethod
    def of_gains(
        cls,
        problem: AbstractProblem,
        filter: Gaussian,
        smoother: Gaussian,
        gains: Float[Array, "time l l"],
    ) -> "ChainPosterior":
        shape = (problem.samples, len(problem.state), len(problem.state))
        shapes = [x.cov.shape if isinstance(x, Gaussian) else None for x in (filter, smoother)]
        if {*shapes, jnp.shape(gains)} != {shape}:
            raise ValueError(
                "`from_gains` needs two `Gaussian` paths and the gains, each with a matrix for "
                f"every step: shape {shape}. It got {shapes[0]}, {shapes[1]} and "
                f"{jnp.shape(gains)}."
            )
        gains = jnp.asarray(gains).at[-1].set(identity(gains))
        chain = Chain(filter, smoother, gains, None, problem.focus)
        standardised = chain.focus.standardised(smoother, filter, definite=chain.definite)
        return cls.of(chain, chain.focus.measures(*standardised))

    @property
    def filter(self) -> Gaussian:
        return self.chain.filter

    @property
    def smoother(self) -> Gaussian:
        return self.chain.smoother if self.backward_smoother is None else self.backward_smoother

    def lag_divergence(
        self, indices: Int[Array, " rows"], max_lag: int
    ) -> Float[Array, "rows max_lag+1"]:
        return delta_by_lag(self.chain, indices, max_lag)

    def lagged_smoother(self, lag: Int[Array, ""]) -> Gaussian:
        return lagged_moments(self.chain, lag)

    def _expected(self) -> Float[Array, " time"] | None:
        return self.expected

    def _parts(self, focus: Focus) -> Parts:
        chain = self.chain
        if chain.adjoint is None:
            return super()._parts(focus)
        if self.value.ndim > 1:  # a batch, whose first axis is not time
            return execute(_parts_of, None, chain, None)
        plan = ChainPlan.choose(chain.sizes, Target.of(chain))
        parts = execute(_parts_of, plan, chain.map(lambda x: padded(x, plan.length)), plan.chunk)
        return trimmed(parts, len(self.value))

    def _range_finder(self, times: Times, lags: Lags) -> RangeFinder:
        focus, max_lag = self.chain.focus, lags.max_lag
        if max_lag is None and focus.ceiling is None:
            raise ValueError(
                f"No bound is known on the tail of {name_of(focus.divergence)}, so `cir` cannot "
                "tell where to stop. Pass a `max_lag`, in samples, that leaves `censored` false."
            )
        plan = ChainPlan.choose(self.chain.sizes, Target.of(self.chain), max_lag, lags.every)
        # Copies of the last sample add nothing to any lag.
        chain = self.chain.map(lambda x: padded(x, plan.length))
        surveyed = execute(survey, plan, chain, *padded(times, plan.length), plan)
        # The walk is slower from the options that suit the pass over the chain.
        return RangeFinder(
            eqx.Partial(chain_ranges, surveyed), dataclasses.replace(plan, options=())
        )

    def _backward_ranges(
        self, times: Times, rtol: Float[Array, ""], floor: Float[Array, ""]
    ) -> tuple[Float[Array, " time"], ...]:
        if not self.chain.focus.is_entropy:
            raise ValueError(
                "`backward_cir` is defined by the relative entropy, but this result is for "
                f"{name_of(self.chain.focus.divergence)}. Ask `aci` again without `divergence`."
            )
        return backward_ranges(self.chain, *times, rtol, floor)

    def _arrays(self) -> dict[str, Array]:
        chain = self.chain
        if chain.adjoint is None:
            arrays = {"gain": chain.transfer}
        else:
            vector, matrix = chain.adjoint
            arrays = {"transfer": chain.transfer, "adjoint_mean": vector, "adjoint_cov": matrix}
        if isinstance(chain, LowRankChain):
            arrays["adjoint_root"] = chain.root
        if self.backward_smoother is not None:
            arrays |= {"online_mean": chain.smoother.mean, "online_cov": chain.smoother.cov}
        return arrays

    def _trimmed(self, samples: int) -> Self:
        focus = self.chain.focus  # whose divergence may hold arrays that do not run in time
        posterior = replaced(self, chain=replaced(self.chain, focus=None))
        posterior = trimmed(posterior, samples)
        return replaced(posterior, chain=replaced(posterior.chain, focus=focus))


def _parts_of(chain: Chain, chunk: int | None) -> Parts:
    """Found on request, since few callers want them."""
    focus = chain.focus
    return in_chunks(
        eqx.Partial(_some_parts, focus), None, dataclasses.replace(chain, focus=None), most=chunk
    )


def _some_parts(focus: Focus, state: None, chain: Chain, active: Any) -> tuple[None, Parts]:
    chain = dataclasses.replace(chain, focus=focus)
    balanced = chain.balanced()
    Z = chain.rows(balanced).Z
    return state, focus.parts(mv(Z, balanced.mean), sandwich(Z, balanced.cov))
