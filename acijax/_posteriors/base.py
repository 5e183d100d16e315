"""What a method finds, and all that ACI, lags, ranges and files ask of it."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._divergences.focus import Focus
from .._divergences.relative_entropy import Parts
from .._execution.execute import execute
from .._execution.padding import trimmed
from .._execution.plan import ChainPlan
from .._inputs.gaussian import Gaussian
from .ranges.from_table import table_ranges
from .ranges.totals import Ranges, Tolerances

if TYPE_CHECKING:
    from typing import ClassVar as AbstractVar

    from .._problems.base import AbstractProblem
else:
    from equinox import AbstractVar


class Times(NamedTuple):
    """A record's times, with what rounding them to float32 loses."""

    t: Float[Array, " time"]
    residual: Float[Array, " time"] | None


class Lags(NamedTuple):
    """Which pairs (j, n) `cir` is to visit. All of these are static."""

    max_lag: int | None
    every: int
    stride: int | None


class RangeFinder(NamedTuple):
    """`find` is a PyTree, to be called in compiled code. It may give rows past the record's end."""

    find: Callable[[Tolerances], Ranges]
    plan: ChainPlan | None = None


class AbstractPosterior(eqx.Module):
    """What a method finds for a problem.

    A subclass has three fields, each with an entry for every sample:

    - `filter`, `smoother`: `Gaussian` paths of the moments of the problem's state.
    - `value`: ACI.

    If it defines `lag_divergence`, then `cir` works on it too. If it defines `lagged_smoother`,
    so does the function of that name. `from_gains` makes a posterior that has everything.
    """

    filter: AbstractVar[Gaussian]
    smoother: AbstractVar[Gaussian]
    value: AbstractVar[Float[Array, " time"]]

    @staticmethod
    def from_gains(
        problem: "AbstractProblem",
        filter: Gaussian,
        smoother: Gaussian,
        gains: Float[Array, "time l l"],
    ) -> "AbstractPosterior":
        """The posterior of a Gaussian smoother in the form of Rauch, Tung and Striebel.

        `gains[j]` is the regression of the state at sample j on that at j + 1, given the record up
        to j + 1. The last is ignored.
        """
        from .gaussian import ChainPosterior

        return ChainPosterior.of_gains(problem, filter, smoother, gains)

    def lag_divergence(
        self, indices: Int[Array, " rows"], max_lag: int
    ) -> Float[Array, "rows max_lag+1"]:
        """δ(j, j + lag) for each sample j in `indices`. It is 0 from the record's end on."""
        self._refuse("lag_divergence")

    def lagged_smoother(self, lag: Int[Array, ""]) -> Gaussian:
        """The state at each sample j, given the record up to j + `lag`."""
        self._refuse("lagged_smoother")

    # The rest is private. Each has a default that needs only the members above.

    def _refuse(self, what: str) -> NoReturn:
        needed = "lag_divergence" if what == "cir" else what
        if what == "backward_cir":
            remedy = "Have the method return `AbstractPosterior.from_gains(...)`"
        else:
            remedy = f"Give that class a `{needed}` method"
        raise ValueError(
            f"`{what}` needs more than the posterior {type(self).__name__} offers. {remedy}, or "
            "ask again with `Kalman` or `Ensemble`."
        )

    def _expected(self) -> Float[Array, " time"] | None:
        """What the model expects the relative entropy to be, if the method found that."""
        return None

    def _error(self) -> Float[Array, " time"] | None:
        """ACI's Monte Carlo standard error, if the method knows it."""
        return None

    def _densities(self) -> Any:
        return None

    def _parts(self, focus: Focus) -> Parts:
        """Those of the relative entropy, by default from the moments."""
        return execute(moment_parts, None, focus, self.smoother, self.filter)

    def _realised(self, focus: Focus, truth: Gaussian) -> Float[Array, " time"]:
        """The log of the smoother's density over the filter's, averaged over a distribution for the
        components that the focus takes. By default it is from the moments."""
        filter, smoother = (focus.misfit(x, truth) for x in (self.filter, self.smoother))
        return moment_parts(focus, self.smoother, self.filter).expected + (filter - smoother) / 2

    def _range_finder(self, times: Times, lags: Lags) -> RangeFinder:
        if type(self).lag_divergence is AbstractPosterior.lag_divergence:
            self._refuse("cir")
        return RangeFinder(eqx.Partial(table_ranges, self, *times, lags.max_lag, lags.every))

    def _backward_ranges(
        self, times: Times, rtol: Float[Array, ""], floor: Float[Array, ""]
    ) -> tuple[Float[Array, " time"], ...]:
        """The objective and approximate backward ranges, and the peak."""
        self._refuse("backward_cir")

    def _arrays(self) -> dict[str, Array]:
        """What a file needs beside the moments and ACI, by the names in `_writing/fields.py`."""
        return {}

    def _trimmed(self, samples: int) -> Self:
        """Without its padding, for a method that lets its record be padded."""
        in_time, rest = eqx.partition(self, lambda x: jnp.shape(x)[:1] == self.value.shape)
        return eqx.combine(trimmed(in_time, samples), rest)


def moment_parts(focus: Focus, smoother: Gaussian, filter: Gaussian) -> Parts:
    return focus.parts(*focus.standardised(smoother, filter, definite=False))
