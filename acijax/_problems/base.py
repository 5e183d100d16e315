"""The state-space problem: all that a method knows of a model, a record and a question."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from .._base.arrays import arrays_of, replaced
from .._base.checks import Check, Checks, ColumnChecks, WarningCheck
from .._base.names import lagged
from .._divergences.focus import Focus
from .._execution.padding import padded
from .._execution.plan import Plan, Sizes
from .._inputs.gaussian import Gaussian
from .._numerics.filter_step import LinearStep, Moments
from .proposals.base import AbstractProposal
from .start import Samples, prior_from_data
from .timeline import Timeline

# A method's step: the filter at the next sample, from that at this one and the step between.
Update = Callable[[Moments, LinearStep], Moments]


class Unobserved(NamedTuple):
    """The moments of the cause and the hidden variables."""

    filter: Gaussian
    smoother: Gaussian


class LinearGaussianStep(NamedTuple):
    """One step of a problem, as a user's method gets it. With z the state at its start,

        y = H z + N(0, diag(variances))        next state, given y = A z + b + N(0, Q).

    Only the rows of y that are `counted` belong in the likelihood, each given those before it.
    """

    H: Float[Array, "k l"]
    y: Float[Array, " k"]
    variances: Float[Array, " k"]
    counted: Bool[Array, " k"]
    A: Float[Array, "l l"]
    b: Float[Array, " l"]
    Q: Float[Array, "l l"]

    @classmethod
    def of(cls, system: LinearStep, counted: Bool[Array, " k"]) -> "LinearGaussianStep":
        A, b, Q, _, _ = system.element
        variances = jnp.where(system.dt > 0, system.variances * system.dt, 1)
        return cls(system.H * system.dt, system.observation, variances, counted, A, b, Q)


class ForecastErrors(NamedTuple):
    """How far each series of the effect lands from its forecast, and that forecast's variance. One
    that has no sample is not `counted`, and has 0 and 1."""

    values: Float[Array, "time k"]
    variances: Float[Array, "time k"]
    counted: Bool[Array, "time k"]

    @classmethod
    def of(cls, values: Array, variances: Array, counted: Array) -> "ForecastErrors":
        counted = jnp.broadcast_to(counted, values.shape)
        return cls(jnp.where(counted, values, 0), jnp.where(counted, variances, 1), counted)


class AbstractLinearisation(eqx.Module):
    """Some steps of a problem, made linear. Each method takes the filter at their starts, which is
    `None` if the state is empty."""

    system: eqx.AbstractVar[LinearStep]

    @abc.abstractmethod
    def log_densities(self, filter: Gaussian | None) -> Float[Array, " time"]:
        """Of each step's observation, given those before it."""

    @abc.abstractmethod
    def forecast_errors(self, filter: Gaussian | None) -> ForecastErrors:
        """Given the non-targets' samples in the same row, and not given each other's."""

    def innovations(self, filter: Gaussian | None) -> Float[Array, "time k"]:
        """The same errors in standard deviations, with NaN where there is no sample."""
        values, variances, counted = self.forecast_errors(filter)
        return jnp.where(counted, values / jnp.sqrt(variances), jnp.nan)

    @abc.abstractmethod
    def checks(self, problem: Any, filter: Gaussian | None) -> list[Check | ColumnChecks]:
        """What is wrong with each step."""


class AbstractProblem(Timeline):
    """A prior, and for each step an observation and a transition.

    The state is the observed variables that are `uncertain`, then the cause, then the hidden
    variables, and then any `earlier` values of those. The first group of members below is public:
    docs/extending.md describes it.
    """

    focus: Focus
    plan: Plan = eqx.field(static=True)
    # Whether the default prior is in use, and the record may contradict it.
    may_start_from_data: bool = eqx.field(static=True, default=False)

    # For every method.

    @property
    @abc.abstractmethod
    def prior(self) -> Gaussian:
        """The state at the first sample. If that is a sample of the state, it is taken in."""

    @property
    @abc.abstractmethod
    def steps(self) -> Any:
        """A PyTree with a step from each sample along its first axis. It has `t` and `dt`."""

    @abc.abstractmethod
    def linearise(self, step: Any, belief: Gaussian) -> LinearGaussianStep:
        """One step, made linear about a Gaussian for the state at its start."""

    @abc.abstractmethod
    def sample(self, step: Any, state: Float[Array, " l"], key: PRNGKeyArray) -> Float[Array, " l"]:
        """A draw of the state at the step's end."""

    @abc.abstractmethod
    def log_density(
        self, step: Any, state: Float[Array, " l"], next_state: Float[Array, " l"]
    ) -> Float[Array, ""]:
        """Of the step's observation. It is the weight of a move that `sample` drew."""

    def divergence(self, p: Gaussian, q: Gaussian) -> Float[Array, "*batch"]:
        """The question's divergence of p from q, two Gaussians over the state or paths of them."""
        return self.focus.standard(*self.focus.standardised(p, q, definite=False))

    # For the Kalman filter, which is faster if it has many steps at once.

    @property
    @abc.abstractmethod
    def linearises_ahead(self) -> bool:
        """Whether the steps can be made linear before the filter is known."""

    @abc.abstractmethod
    def linearise_ahead(
        self, about: Float[Array, " #l"] | None, steps: Any
    ) -> AbstractLinearisation:
        """Some steps: expanded about a point, or without one, taken to be linear as they are."""

    def check_expansion(self) -> None:
        """Raise if it has no meaning to expand this problem about a fixed point."""

    def linearise_along(
        self, update: Update, *, with_data: bool
    ) -> tuple[Gaussian, AbstractLinearisation, Checks]:
        """If `linearises_ahead` is false: run the filter with `update`, and linearise each step
        about it. `with_data` asks for steps that keep their observations beside their elements."""
        raise TypeError(f"A {type(self).__name__} is always linearised ahead.")

    # For particles, which are moved many at a time.

    @abc.abstractmethod
    def proposal(self) -> AbstractProposal:
        """How to draw each step given its observation, which may be exact."""

    # For the code that asks a method its question.

    @property
    def uncertain(self) -> tuple[str, ...]:
        """The observed variables in the state."""
        return ()

    @property
    def earlier(self) -> tuple[tuple[str, int], ...]:
        """The variable and the lag of each earlier value in the state. The cause's come last."""
        return ()

    @property
    def state(self) -> tuple[str, ...]:
        return self.uncertain + self.roles.unobserved + tuple(lagged(*x) for x in self.earlier)

    def with_focus(self, adjust: bool) -> Self:
        """With ACI conditional on the uncertain variables, and if adjusted, on the hidden ones."""
        if not (adjust or self.uncertain):
            return self
        roles, divergence = self.roles, self.focus.divergence
        parts = self.uncertain, roles.cause, roles.hidden, self.earlier
        return replaced(self, focus=Focus.on(divergence, *parts, adjust=adjust))

    @abc.abstractmethod
    def resumed(self, filter: Gaussian, rows_before: Int[ArrayLike, ""]) -> Self:
        """For a record whose first row has this filter, and follows so many others."""

    @abc.abstractmethod
    def in_models_order(self, states: Float[Array, "time l"]) -> Float[Array, "time n"]:
        """Every variable, along a path of the state."""

    @abc.abstractmethod
    def forecast(
        self, state: Float[Array, " l"], first: Int[Array, ""], key: PRNGKeyArray
    ) -> Float[Array, "time n"]:
        """A path of every variable by the model alone, from this state at the sample `first`. Its
        rows before that mean nothing."""

    def emptiness_checks(self) -> list[Check]:
        """Whether each series has anything to assimilate, which only a forecast does not need."""
        return []

    def forecast_checks(self) -> Checks:
        """What is wrong with the rows that only a forecast reads."""
        return [*self.record_checks()]

    @property
    def sizes(self) -> Sizes:
        return Sizes(
            samples=self.samples,
            state=len(self.state),
            unobserved=len(self.roles.unobserved),
            causes=len(self.roles.cause),
            observations=len(self.roles.effect),
            largest_parameter=max((x.size for x in arrays_of(self.model).values()), default=0),
        )

    def with_plan(self, plan: Plan) -> Self:
        """With this plan, and padded to its length."""
        if not plan.padded:
            return replaced(self, plan=plan)
        record, last = padded(self.record, plan.length), np.int32(self.samples - 1)
        return replaced(self, plan=plan, record=record, padded_after=last)

    def with_static_shapes(self, slack: float, earlier: "AbstractProblem | None") -> Self:
        """With any shape fixed that depends on the values, so that it also serves nearby models
        that are traced. `slack` leaves room for those. The shapes of an `earlier` problem are kept
        if they will do, which saves compiling."""
        return self

    @property
    def static_shapes(self) -> Any:
        """What `with_static_shapes` fixed."""
        return None

    def with_start(self) -> tuple[Self, list[WarningCheck]]:
        """The problem as a method gets it, and any warning that its prior was replaced."""
        if not self.may_start_from_data:
            return self, []
        prior, warning = prior_from_data(self, Samples.of(self))
        return replaced(self, stated_prior=prior, may_start_from_data=False), [warning]

    def with_start_and_checks(self) -> tuple[Self, Checks]:
        """The same, and what is wrong with its inputs. Compiled code calls this first."""
        problem, warning_checks = self.with_start()
        return problem, [*problem.input_checks(), *problem.emptiness_checks(), *warning_checks]

    @property
    def is_approximate(self) -> bool:
        """Whether a right model's innovations are only nearly Gaussian."""
        return False

    @abc.abstractmethod
    def input_checks(self) -> Checks:
        """What is wrong with the data, the parameters or the prior."""

    @abc.abstractmethod
    def start_checks(self) -> Checks:
        """Those of them that are about the prior."""

    @abc.abstractmethod
    def step_warnings(self, about: Float[Array, " #l"] | None) -> list[WarningCheck]:
        """Whether the steps are too long for a method that takes them at this point."""

    @abc.abstractmethod
    def clock_warnings(self) -> list[WarningCheck]:
        """Whether float32 can still tell the model what time it is."""

    @abc.abstractmethod
    def input_warnings(self, posterior: Unobserved | None) -> list[WarningCheck]:
        """Where the data may not mean what they are taken to, or float32 cannot resolve them."""
