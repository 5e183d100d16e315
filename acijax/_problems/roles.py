"""Which variables are unobserved, and which are assimilated."""

import dataclasses
import itertools

from .._base.names import Aliases, Names, as_names, listing, suggest
from .._inputs.model import Model, variables_of
from .._inputs.sampled import name_of_model


@dataclasses.dataclass(frozen=True)
class Roles:
    """The part that each of a model's variables plays. The rest are non-targets."""

    variables: tuple[str, ...]
    cause: tuple[str, ...]
    hidden: tuple[str, ...]
    effect: tuple[str, ...]

    @classmethod
    def causal(cls, model: Model, cause: Names, effect: Names, hidden: Names) -> "Roles":
        """The roles in the question whether `cause` drives `effect`."""
        names = _distinct(model, cause=cause, effect=effect, hidden=hidden)
        for role in ("cause", "effect"):
            if not names[role]:
                raise ValueError(f"`{role}` is empty. Name at least one variable.")
        return cls(variables_of(model), **names)

    @classmethod
    def predictive(cls, model: Model, hidden: Names, given: Names) -> "Roles":
        """The roles in a likelihood: all but `hidden` and `given` are assimilated."""
        names = _distinct(model, hidden=hidden, given=given)
        variables = variables_of(model)
        taken = names["hidden"] + names["given"]
        effect = tuple(name for name in variables if name not in taken)
        if not effect:
            raise ValueError(
                "Every variable is `hidden` or `given`, so there is nothing to explain. "
                "Leave at least one observed variable out of both."
            )
        return cls(variables, (), names["hidden"], effect)

    @property
    def unobserved(self) -> tuple[str, ...]:
        return self.cause + self.hidden

    @property
    def observed(self) -> tuple[str, ...]:
        return tuple(name for name in self.variables if name not in self.unobserved)

    @property
    def non_targets(self) -> tuple[str, ...]:
        """The observed variables that enter the coefficients, but are not assimilated."""
        return tuple(name for name in self.observed if name not in self.effect)

    def under(self, aliases: Aliases) -> "Roles":
        """The same roles, for variables in the order of these aliases."""
        return Roles(*map(aliases.of_all, (aliases.names, self.cause, self.hidden, self.effect)))

    def indices(self, names: tuple[str, ...]) -> list[int]:
        return [self.variables.index(name) for name in names]


def _distinct(model: Model, **roles: Names) -> dict[str, tuple[str, ...]]:
    variables = variables_of(model)
    named = {role: as_names(names, role) for role, names in roles.items()}
    for role, names in named.items():
        for name in names:
            if name not in variables:
                raise ValueError(
                    f"`{role}` names {name!r}, an unknown variable for "
                    f"{name_of_model(model)}. {suggest(name, variables)}"
                )
    for first, second in itertools.combinations(named, 2):
        if overlap := [name for name in named[first] if name in named[second]]:
            raise ValueError(
                f"The roles overlap: {listing(overlap)} is in both `{first}` and "
                f"`{second}`. Give each variable one role."
            )
    return named
