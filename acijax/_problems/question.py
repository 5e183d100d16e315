"""Who is unobserved, who is assimilated, and the data that they need."""

import dataclasses
import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import arrays_of, replaced
from .._base.checks import Check
from .._base.names import Names, as_names, listing, suggest
from .._execution.padding import length_for, padded
from .._inputs.gaussian import Gaussian
from .._inputs.model import Model, diffusion_of, drift_of, prior_of, variables_of
from .._inputs.record import Record, only
from .._inputs.sampled import Sampled, name_of_model
from .._inputs.times import steps
from .._numerics.linalg import SMALL, take
from .validity import parameter_checks, prior_checks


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
        """The non-targets."""
        return tuple(name for name in self.observed if name not in self.effect)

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


USE_SAMPLED = "Use `Sampled(model)`"
_MODEST = 28

Observed = tuple[Float[Array, "*time"], ...]


class Increments(NamedTuple):
    """One step from each sample: where it starts, its length and the effect's change.

    The last has zero length, so that steps and samples are equal in number.
    """

    t: Float[Array, " time"]
    observed: Observed
    dt: Float[Array, " time"]
    dx: Float[Array, "time effect"]

    def only(self, active: Bool[Array, " time"]) -> "Increments":
        """With the other steps made empty."""
        dt, dx = jnp.where(active, self.dt, 0), jnp.where(active[:, None], self.dx, 0)
        return self._replace(dt=dt, dx=dx)


class Question(eqx.Module):
    """A model, its roles, and only those series that the roles allow to be read.

    The record may be padded past its `last` sample. A `hasty` question is answered at once and
    never differentiated. It compiles sooner, but must be asked again if the filter is vague.
    """

    model: Model
    record: Record
    stated_prior: Gaussian | None
    _last: Int[Array, ""] | None
    roles: Roles = eqx.field(static=True)
    hasty: bool = eqx.field(static=True)

    def __init__(self, model: Model, record: Record, roles: Roles, prior: Gaussian | None):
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
        self.model = model
        self.record = only(record, roles.observed)
        self.stated_prior = prior
        self.roles = roles
        self._last, self.hasty = None, False

    def padded(self, size: int) -> "Question":
        """At one of a few lengths, which suit a state of this dimension, and hasty."""
        length = length_for(self.samples, size)
        record = padded(self.record, length)
        return replaced(self, record=record, _last=np.int32(self.samples - 1), hasty=True)

    @property
    def samples(self) -> int:
        return len(self.record.t)

    @property
    def hurried(self) -> bool:
        """Whether its program is as fast from the compiler's quicker emitters."""
        roles = self.roles
        thin = self._hasty_and_plain and max(len(roles.cause), len(roles.effect)) <= SMALL
        return thin or (self._last is not None and len(roles.unobserved) <= SMALL)

    @property
    def modest(self) -> bool:
        """Whether its products are too large to write out and too small to repay a library. A
        large parameter, such as a network's weights, rules that out."""
        l, k = len(self.roles.unobserved), len(self.roles.effect)
        if not (SMALL < l <= _MODEST and k <= _MODEST and self._hasty_and_plain):
            return False
        return all(x.size <= (2 * _MODEST) ** 2 for x in arrays_of(self.model).values())

    @property
    def _hasty_and_plain(self) -> bool:
        return self.hasty and not isinstance(self.model, Sampled)

    @property
    def last(self) -> int | Int[Array, ""]:
        return self.samples - 1 if self._last is None else self._last

    @property
    def real_steps(self) -> Bool[Array, " time"]:
        return jnp.arange(self.samples, dtype=jnp.int32) < self.last

    @property
    def real_samples(self) -> Bool[Array, " time"]:
        return jnp.arange(self.samples, dtype=jnp.int32) <= self.last

    def some_steps(self, count: int = 251) -> Int[Array, " count"]:
        """Spread evenly across the record, with repeats if that is short."""
        each, spare = jnp.divmod(jnp.asarray(self.last, jnp.int32), count)
        index = jnp.arange(count, dtype=jnp.int32)
        return index * each + index * spare // count

    def at_steps(self, x: Float[Array, " time"]) -> Float[Array, " time"]:
        """Empty steps start where the last real one did, so that the model is never evaluated
        at the last sample, which no result depends on."""
        return jnp.where(self.real_steps, x, jnp.asarray(x)[self.last - 1]).astype(float)

    @property
    def prior(self) -> Gaussian:
        """The distribution of the unobserved variables at the first sample."""
        prior = prior_of(self.model) if self.stated_prior is None else self.stated_prior
        mean, cov = prior.mean, prior.cov
        if len(mean) == len(self.roles.variables):
            y = self.roles.indices(self.roles.unobserved)
            mean, cov = take(mean, y, 0), take(take(cov, y, 0), y, 1)
        return Gaussian(mean, cov)

    @property
    def increments(self) -> Increments:
        record = self.record
        x = jnp.stack([record[name] for name in self.roles.effect], -1).astype(float)
        observed = tuple(record[name] for name in self.roles.observed)
        t, observed = jax.tree.map(self.at_steps, (record.t, observed))
        dt = jnp.pad(steps(record.t, record._residual), (0, 1))
        return Increments(t, observed, dt, jnp.pad(jnp.diff(x, axis=0), ((0, 1), (0, 0))))

    def drift(
        self, t: Float[Array, ""], observed: Observed, y: Float[Array, " l"]
    ) -> tuple[Float[Array, " k"], Float[Array, " l"]]:
        """The drift of the effect, and of the unobserved variables."""
        return self._rows(drift_of(self.model, t, self.state(observed, y)))

    def diffusion(
        self, t: Float[Array, ""], observed: Observed, y: Float[Array, " l"]
    ) -> tuple[Float[Array, "k *d"], Float[Array, "l *d"]]:
        """The same rows of the diffusion: vectors if the noises are independent."""
        return self._rows(diffusion_of(self.model, t, self.state(observed, y)))

    def at_each(self, step: Increments, y: Float[Array, "many l"]) -> tuple[Array, ...]:
        """The drifts of the effect and of y, then their diffusions, for many values of y."""
        at = step.t, step.observed, y
        drift, diffusion = (jax.vmap(fn, (None, None, 0)) for fn in (self.drift, self.diffusion))
        return *drift(*at), *diffusion(*at)

    def state(self, observed: Observed, y: Float[Array, " l"]) -> Float[Array, " n"]:
        named, pieces = dict(zip(self.roles.observed, observed, strict=True)), []
        for seen, names in itertools.groupby(self.roles.variables, named.__contains__):
            if seen:
                pieces += [named[name][None] for name in names]
            else:
                pieces.append(take(y, [self.roles.unobserved.index(name) for name in names], 0))
        return jnp.concatenate(pieces)

    def _rows(self, full: Float[Array, "n *d"]) -> tuple[Array, Array]:
        x, y = map(self.roles.indices, (self.roles.effect, self.roles.unobserved))
        return take(full, x, 0), take(full, y, 0)

    def time_check(self) -> Check:
        dt = self.increments.dt
        return Check(
            self.real_steps & ~((dt > 0) & jnp.isfinite(dt)),
            "Times must be finite and strictly increasing, but repeat or go backward in the "
            "step that starts {where}. Sort the samples and remove duplicates.",
        )

    def checks(self) -> list[Check]:
        """What a plain model asks of the data, the parameters and the prior."""
        checks = [self.time_check()]
        for name in self.roles.observed:
            message = (
                f"The series {name!r} is not finite (NaN or infinity) {{where}}. "
                f"{USE_SAMPLED}, which takes NaN as a gap."
            )
            checks.append(Check(~jnp.isfinite(self.record[name]), message))
        return (
            checks + parameter_checks(self.model) + prior_checks(self.prior, self.roles.unobserved)
        )
