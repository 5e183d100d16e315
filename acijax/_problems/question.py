"""What a user asks, and the state-space problem that it makes."""

import dataclasses
import functools
from collections.abc import Callable

from .._base.names import Aliases, Names, as_names, listing
from .._divergences.base import AbstractDivergence, check_divergence
from .._divergences.focus import Focus
from .._divergences.relative_entropy import RelativeEntropy
from .._execution.devices import require_memory
from .._execution.plan import Plan
from .._inputs.anonymous import anonymous
from .._inputs.even_rows import record_for
from .._inputs.gaussian import Gaussian
from .._inputs.input_series import require_inputs
from .._inputs.model import Model, stated_prior_of
from .._inputs.record import Record, only, renamed
from .._inputs.sampled import Sampled, averaged_of, is_discrete, is_sampled, names_of, plain
from .._inputs.times import locator
from .base import AbstractProblem
from .discrete import DiscreteProblem, Spacing
from .path.problem import PathProblem
from .roles import Roles
from .samples.problem import SampledProblem
from .start import may_start_far


def require_dense_memory(state: int, samples: int) -> None:
    """A smoother holds at least four matrices for each sample."""
    require_memory(
        4 * samples * state**2,
        f"The covariances of {state:,} unobserved variables",
        "Call `aci_map` with `MatrixFree(size, key)`, or for many effects, with "
        "`Ensemble(size, key)`. Those form none.",
    )


@dataclasses.dataclass(frozen=True)
class Question:
    """A model, a record in its units, and the roles. It has the user's names, and is never
    compiled.

    With an `order` of the variables, its problem takes that order as data. If it is `ongoing`, the
    record is one part of a stream, so nothing may be assumed of what comes next.
    """

    model: Model
    record: Record
    roles: Roles
    prior: Gaussian | None = None
    divergence: AbstractDivergence = RelativeEntropy()
    adjust: bool = False
    order: tuple[str, ...] | None = None
    ongoing: bool = False

    @classmethod
    def causal(
        cls,
        model: Model,
        record: Record,
        cause: Names,
        effect: Names,
        hidden: Names,
        prior: Gaussian | None = None,
        divergence: AbstractDivergence = RelativeEntropy(),
        adjust: bool = False,
    ) -> "Question":
        """Whether `cause` drives `effect`."""
        check_divergence(divergence)
        record = record_for(model, record)
        unobserved = as_names(cause, "cause") + as_names(hidden, "hidden")
        require_dense_memory(len(unobserved), record.t.shape[-1])
        roles = Roles.causal(model, cause, effect, hidden, record)
        return cls(model, record, roles, prior, divergence, roles.adjusts(hidden, adjust))

    @classmethod
    def predictive(
        cls, model: Model, record: Record, hidden: Names, given: Names, prior: Gaussian | None
    ) -> "Question":
        """How well the model forecasts all but `hidden` and `given`."""
        record = record_for(model, record)
        require_dense_memory(len(as_names(hidden, "hidden")), min(record.t.shape[-1], 8))
        return cls(model, record, Roles.predictive(model, hidden, given, record), prior)

    def __post_init__(self) -> None:
        record, roles, prior = self.record, self.roles, self.prior
        require_inputs(self.model, record)
        for name in roles.series:
            if name not in record:
                asked = roles.cause and name in roles.effect
                remedy = "Add it" if asked else "Add it, or make it `hidden`"
                raise ValueError(
                    f"The record has no series {name!r}, which this question treats as "
                    f"observed. {remedy}. The record has {listing(record.variables)}."
                )
        if record.t.ndim != 1:
            raise ValueError(
                f"This is a batch of records (times of shape {record.t.shape}). Map "
                "over it with `acijax.sweep` or `jax.vmap`."
            )
        sizes = ((len(roles.unobserved),), (len(roles.variables),))
        if prior is not None and not (isinstance(prior, Gaussian) and prior.mean.shape in sizes):
            raise ValueError(
                f"`prior` must be one `Gaussian` over the unobserved variables "
                f"({listing(roles.unobserved)}) or over all of them, not {prior!r}."
            )
        if self.adjust is not True and self.adjust is not False:
            raise ValueError(
                f"`adjust` must be True or False, not {self.adjust!r}. It adjusts for all of "
                "`hidden`, so name the variables there."
            )

    @functools.cached_property
    def aliases(self) -> Aliases:
        return Aliases((*self.order, *self.roles.inputs) if self.order else names_of(self.model))

    @property
    def where(self) -> Callable[[int], str]:
        """How a message names a sample."""
        return locator(self.record.t, self.record._frame)

    @property
    def anonymous_model(self) -> Model:
        """A discrete model always has an instrument, if only one without errors."""
        model = self.model
        if is_discrete(model) and not is_sampled(model):
            model = Sampled(model)
        if self.order is None:
            return anonymous(model, self.aliases)
        # What is not observed needs no instrument, and so cannot tell two orders apart.
        return anonymous(model, self.aliases, reorder=True, measured=self.roles.series)

    def problem(self) -> AbstractProblem:
        """With the plainest plan. Each kind of model has its line here."""
        aliases, roles, prior = self.aliases, self.roles, self.prior
        series = tuple(name for name in aliases.names if name in roles.series)
        record = renamed(only(self.record, series, averaged_of(self.model)), aliases.of_all(series))
        focus = Focus(self.divergence, len(roles.cause))
        model, plan = self.anonymous_model, Plan(platform="any", length=len(record.t))
        parts = record, prior, None, roles.under(aliases), focus, plan
        far = may_start_far([self.record[name] for name in roles.recorded + roles.sensors])
        from_data = far and stated_prior_of(plain(self.model)) is None
        if not isinstance(model, Sampled):
            problem = PathProblem(model, *parts, from_data and prior is None)
            return problem.with_focus(self.adjust)
        from_data &= prior is None or len(prior.mean) < len(roles.variables)
        if is_discrete(model):
            spacing = Spacing(plain(self.model).step, self.record._frame.origin is not None)
            problem = DiscreteProblem(model, *parts, from_data, spacing=spacing)
        else:
            problem = SampledProblem(model, *parts, from_data)
        return problem.for_record(ongoing=self.ongoing).with_focus(self.adjust)
