"""What a user asks, and the state-space problem that it makes."""

import dataclasses
import functools
from collections.abc import Callable

from .._base.names import Aliases, Names, listing
from .._divergences.base import AbstractDivergence, check_divergence
from .._divergences.focus import Focus
from .._divergences.relative_entropy import RelativeEntropy
from .._execution.plan import Plan
from .._inputs.anonymous import anonymous
from .._inputs.gaussian import Gaussian
from .._inputs.model import Model, stated_prior_of
from .._inputs.record import Record, in_model_units, only, renamed
from .._inputs.sampled import Sampled, plain
from .._inputs.times import locator
from .base import AbstractProblem
from .path.problem import PathProblem
from .roles import Roles
from .samples.problem import SampledProblem
from .start import may_start_far


@dataclasses.dataclass(frozen=True)
class Question:
    """A model, a record in its units, and the roles. It has the user's names, and is never
    compiled.

    With an `order` of the variables, its problem takes that order as data.
    """

    model: Model
    record: Record
    roles: Roles
    prior: Gaussian | None = None
    divergence: AbstractDivergence = RelativeEntropy()
    order: tuple[str, ...] | None = None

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
    ) -> "Question":
        """Whether `cause` drives `effect`."""
        check_divergence(divergence)
        roles = Roles.causal(model, cause, effect, hidden)
        return cls(model, in_model_units(record, model), roles, prior, divergence)

    @classmethod
    def predictive(
        cls, model: Model, record: Record, hidden: Names, given: Names, prior: Gaussian | None
    ) -> "Question":
        """How well the model forecasts all but `hidden` and `given`."""
        roles = Roles.predictive(model, hidden, given)
        return cls(model, in_model_units(record, model), roles, prior)

    def __post_init__(self) -> None:
        record, roles, prior = self.record, self.roles, self.prior
        for name in roles.observed:
            if name not in record:
                remedy = "Add it" if name in roles.effect else "Add it, or make it `hidden`"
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

    @functools.cached_property
    def aliases(self) -> Aliases:
        return Aliases(self.order or self.roles.variables)

    @property
    def where(self) -> Callable[[int], str]:
        """How a message names a sample."""
        return locator(self.record.t, self.record._frame)

    @property
    def anonymous_model(self) -> Model:
        if self.order is None:
            return anonymous(self.model, self.aliases)
        # What is not observed needs no instrument, and so cannot tell two orders apart.
        return anonymous(self.model, self.aliases, reorder=True, measured=self.roles.observed)

    def problem(self) -> AbstractProblem:
        """With the plainest plan. Each kind of model has its line here."""
        aliases, roles = self.aliases, self.roles
        observed = tuple(name for name in aliases.names if name in roles.observed)
        record = renamed(only(self.record, observed), aliases.of_all(observed))
        focus = Focus(self.divergence, len(roles.cause))
        model, plan = self.anonymous_model, Plan(platform="any", length=len(record.t))
        parts = record, self.prior, None, roles.under(aliases), focus, plan
        from_data = may_start_far(record) and stated_prior_of(plain(self.model)) is None
        if isinstance(model, Sampled):
            whole = self.prior is not None and len(self.prior.mean) == len(roles.variables)
            return SampledProblem(model, *parts, from_data and not whole).without_known()
        return PathProblem(model, *parts, from_data and self.prior is None)
