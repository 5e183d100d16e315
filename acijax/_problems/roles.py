"""Which variables are unobserved, and which series are read and assimilated."""

import dataclasses
import itertools
from collections.abc import Container

from .._base.names import Aliases, Names, as_names, listing, suggest
from .._inputs.model import Model, inputs_of, variables_of
from .._inputs.sampled import name_of_model, sensors_of
from .._inputs.sensors import places_read

Reads = dict[str, tuple[str, ...]]


@dataclasses.dataclass(frozen=True)
class Roles:
    """The part that each of a model's variables plays. Those with none are non-targets.

    - `effect`: variables and sensors.
    - `sensed`: the variables that are seen only through the effect's sensors.
    - `unrecorded`: the non-targets that are seen only through other sensors.
    - `reads`: each sensor that is used, the effect's first, with the variables that it reads.
    """

    variables: tuple[str, ...]
    cause: tuple[str, ...]
    hidden: tuple[str, ...]
    effect: tuple[str, ...]
    inputs: tuple[str, ...] = ()
    sensed: tuple[str, ...] = ()
    unrecorded: tuple[str, ...] = ()
    reads: tuple[tuple[str, tuple[str, ...]], ...] = ()

    @classmethod
    def causal(
        cls, model: Model, cause: Names, effect: Names, hidden: Names, recorded: Container[str]
    ) -> "Roles":
        """The roles in the question whether `cause` drives `effect`.

        A sensor that is not an effect is used only if it reads nothing but non-targets. Any other
        would be evidence about the cause.
        """
        names = _distinct(model, cause=cause, effect=effect, hidden=hidden)
        for role in ("cause", "effect"):
            if not names[role]:
                raise ValueError(f"`{role}` is empty. Name at least one variable.")
        variables, reads = variables_of(model), reads_of(model)
        if sensors := [name for name in names["cause"] if name in reads]:
            raise ValueError(
                f"`cause` names the sensor {sensors[0]!r}, but a cause is a variable. Name one "
                f"that it reads: {listing(reads[sensors[0]])}."
            )
        named = {*names["cause"], *names["effect"], *names["hidden"]}
        of_effect = {name: reads[name] for name in names["effect"] if name in reads}
        sensed = tuple(x for x in variables if x not in named and _is_read(x, of_effect))
        non_targets = [x for x in variables if x not in named and x not in sensed]
        others = {
            name: read
            for name, read in reads.items()
            if name in recorded and name not in named and {*read} <= {*non_targets}
        }
        return cls(
            variables=variables,
            cause=names["cause"],
            hidden=tuple(name for name in names["hidden"] if name not in reads),
            effect=names["effect"],
            inputs=inputs_of(model),
            sensed=sensed,
            unrecorded=tuple(x for x in non_targets if x not in recorded and _is_read(x, others)),
            reads=tuple((of_effect | others).items()),
        )

    @classmethod
    def predictive(
        cls, model: Model, hidden: Names, given: Names, recorded: Container[str]
    ) -> "Roles":
        """The roles in a likelihood: all series but `hidden` and `given` are assimilated."""
        names = _distinct(model, hidden=hidden, given=given)
        variables, reads = variables_of(model), reads_of(model)
        taken = names["hidden"] + names["given"]
        of_effect = {name: read for name, read in reads.items() if name not in taken}
        others = {name: read for name, read in reads.items() if name in names["given"]}
        used = of_effect | others
        no_series = [x for x in variables if x not in recorded and _is_read(x, used)]
        effect = (*(x for x in variables if x not in taken and x not in no_series), *of_effect)
        if not effect:
            raise ValueError(
                "Every variable is `hidden` or `given`, so there is nothing to explain. "
                "Leave at least one observed variable out of both."
            )
        return cls(
            variables=variables,
            cause=(),
            hidden=tuple(name for name in names["hidden"] if name not in reads),
            effect=effect,
            inputs=inputs_of(model),
            sensed=tuple(x for x in no_series if x not in taken),
            unrecorded=tuple(x for x in no_series if x in names["given"]),
            reads=tuple(used.items()),
        )

    def adjusts(self, named_hidden: Names, adjust: bool) -> bool:
        """Whether ACI is adjusted, as it always is for variables that are hidden without being
        named."""
        unnamed = {*self.hidden} - {*as_names(named_hidden, "hidden")}
        return True if unnamed and adjust is False else adjust

    @property
    def unobserved(self) -> tuple[str, ...]:
        return self.cause + self.hidden

    @property
    def observed(self) -> tuple[str, ...]:
        """The variables that are seen, whether by their own series or through a sensor."""
        return tuple(name for name in self.variables if name not in self.unobserved)

    @property
    def recorded(self) -> tuple[str, ...]:
        """The variables whose own series are read."""
        return tuple(name for name in self.observed if name not in self.sensed + self.unrecorded)

    @property
    def non_targets(self) -> tuple[str, ...]:
        """The observed variables that enter the coefficients, but are not assimilated."""
        return tuple(name for name in self.observed if name not in self.effect + self.sensed)

    @property
    def sensors(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.reads)

    @property
    def series(self) -> tuple[str, ...]:
        """All that is read from the record."""
        return self.recorded + self.sensors + self.inputs

    @property
    def effect_variables(self) -> tuple[str, ...]:
        return tuple(name for name in self.effect if name in self.variables)

    def readers(self, variable: str) -> tuple[str, ...]:
        return tuple(name for name, read in self.reads if variable in read)

    def under(self, aliases: Aliases) -> "Roles":
        """The same roles, for variables in the order of these aliases."""
        names = self.cause, self.hidden, self.effect, self.inputs, self.sensed, self.unrecorded
        return Roles(
            aliases.of_all(aliases.names[: len(self.variables)]),
            *map(aliases.of_all, names),
            reads=tuple((aliases.of(name), aliases.of_all(read)) for name, read in self.reads),
        )

    def indices(self, names: tuple[str, ...]) -> list[int]:
        return [self.variables.index(name) for name in names]


def reads_of(model: Model) -> Reads:
    """The variables that each of the model's sensors reads."""
    variables, inputs = model.variables, inputs_of(model)
    return {
        name: tuple(variables[i] for i in places_read(sensor, name, len(variables), len(inputs)))
        for name, sensor in sensors_of(model).items()
    }


def _is_read(variable: str, reads: Reads) -> bool:
    return any(variable in read for read in reads.values())


def _distinct(model: Model, **roles: Names) -> dict[str, tuple[str, ...]]:
    """The names in each role. Those that the model never expects a series of are hidden, unless
    they are given another."""
    known = (*variables_of(model), *sensors_of(model))
    named = {role: as_names(names, role) for role, names in roles.items()}
    for role, names in named.items():
        for name in names:
            if name in inputs_of(model):
                raise ValueError(_input_with_role(name, role))
            if name not in known:
                raise ValueError(
                    f"`{role}` names {name!r}, an unknown variable for "
                    f"{name_of_model(model)}. {suggest(name, known)}"
                )
    for first, second in itertools.combinations(named, 2):
        if overlap := [name for name in named[first] if name in named[second]]:
            raise ValueError(
                f"The roles overlap: {listing(overlap)} is in both `{first}` and "
                f"`{second}`. Give each variable one role."
            )
    with_role = {name for names in named.values() for name in names}
    named["hidden"] += tuple(x for x in model._conventions.unrecorded if x not in with_role)
    return named


def _input_with_role(name: str, role: str) -> str:
    if role == "cause":
        return (
            f"{name!r} is an input, which is known and so has no posterior. It cannot be a "
            "`cause`. To see what it does, change it in the record and call `sample_paths`. To ask "
            "for its ACI, make it a variable with an equation of its own."
        )
    return (
        f"`{role}` names {name!r}, which is an input. That is always read from the record and has "
        f"no equation, so leave it out of `{role}`."
    )
