"""What a method of assimilation provides."""

import abc
from typing import NoReturn

import equinox as eqx
from jaxtyping import Array, Float, Key

from .._base.checks import Checks
from .._execution.plan import Tuning
from .._posteriors.base import AbstractPosterior
from .._posteriors.marginals import Mapped, MapRequest
from .._problems.base import AbstractProblem
from .._problems.large import LargeProblem


class AbstractMethod(eqx.Module):
    """A way to find the filter and the smoother of a state-space problem.

    A subclass defines `posterior`, for `aci`. It may define `log_likelihood`, for the function of
    that name and for `fit`, and `innovations`, for `diagnose`. Each runs in compiled code, and
    returns its answer together with a list of checks. That list is empty for a method of your
    own, unless it calls a built-in method, whose list it must pass on.
    """

    @abc.abstractmethod
    def posterior(self, problem: AbstractProblem) -> tuple[AbstractPosterior, Checks]:
        """The filter, the smoother and ACI."""

    def log_likelihood(self, problem: AbstractProblem) -> tuple[Float[Array, " time"], Checks]:
        """The log density of each step's observation, given those before it."""
        self._refuse("log_likelihood", "`log_likelihood` and `fit` need")

    def innovations(self, problem: AbstractProblem) -> tuple[Float[Array, "time k"], Checks]:
        """How far each series of the effect lands from its forecast in each step, in that
        forecast's standard deviations. NaN where it has no sample."""
        self._refuse("innovations", "`diagnose` needs")

    # The rest is private.

    def _refuse(self, member: str, who_needs: str) -> NoReturn:
        raise ValueError(
            f"{type(self).__name__} has no `{member}(problem)`, which {who_needs}. Define it, or "
            "use another method."
        )

    def _sample_paths(
        self, problem: AbstractProblem, keys: Key[Array, " draws"]
    ) -> tuple[Float[Array, "draws time l"], Checks]:
        """A path of the state from the smoother, for each key. This one is compiled."""
        raise ValueError(
            f"{type(self).__name__} cannot draw paths. Use `Kalman()`, or if the model is not "
            "conditionally Gaussian, `Particles`."
        )

    def _check_problem(self, problem: AbstractProblem) -> None:
        """Raise if this kind of problem is beyond the method, and say which method takes it."""

    def _check_fit(self) -> None:
        """Raise if its likelihood is too rough for a line search."""

    def _takes_any_order(self) -> bool:
        """Whether its answer is the same in whatever order the model lists its variables. Random
        draws and a `localization` go by that order, and a user's method may have either."""
        return False

    def _tuning(self) -> Tuning:
        return Tuning()

    def _with_static_shapes(self, problem: AbstractProblem, slack: float) -> "AbstractMethod":
        """With any shape fixed that depends on the problem's values. With `slack` it also suits
        models whose noise is that many times larger."""
        return self


class AbstractLargeMethod(AbstractMethod):
    """A method that maps a state of any size, since it forms no covariance. It is private."""

    @abc.abstractmethod
    def _for_large(self, problem: LargeProblem) -> "AbstractLargeMethod":
        """With any shape fixed that depends on the problem's values."""

    @abc.abstractmethod
    def _large_map(self, problem: LargeProblem, request: MapRequest) -> tuple[Mapped, Checks]:
        """For all the variables. This one is compiled."""
