"""ACI for many pairs of one model's variables, from one compiled program.

Roles are static, so each pair would compile anew. Here the variables are put in the order of
their roles and named by their places, and the order is data.
"""

import re

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._divergences.relative_entropy import RelativeEntropy
from .._inputs.gaussian import Gaussian
from .._inputs.model import Model, diffusion_of, drift_of, prior_of
from .._inputs.record import Record, in_model_units, renamed
from .._inputs.sampled import Sampled, plain
from .._methods.base import AbstractMethod
from .._methods.ensemble.method import Ensemble
from .._methods.kalman.method import Kalman
from .._methods.preparation import posed
from .._problems.question import Question, Roles
from .._problems.samples.problem import SampledQuestion
from .aci import answer
from .results import ACIResult


class _Reordered(Model):
    equations: Model
    order: Int[Array, " n"]  # the variable in each place
    places: Int[Array, " n"]  # and the place of each variable
    variables: tuple[str, ...] = eqx.field(static=True)

    @property
    def prior(self) -> Gaussian:
        prior = prior_of(self.equations)
        return Gaussian(prior.mean[self.order], prior.cov[self.order][:, self.order])

    def drift(self, t: Float[Array, ""], z: Float[Array, " n"]) -> Float[Array, " n"]:
        return drift_of(self.equations, t, z[self.places])[self.order]

    def diffusion(self, t: Float[Array, ""], z: Float[Array, " n"]) -> Float[Array, "n *d"]:
        return diffusion_of(self.equations, t, z[self.places])[self.order]


class Pairs:
    """Calling it is `aci` for one cause and one effect, with the rest of `hidden` hidden."""

    def __init__(self, model: Model, record: Record, hidden: tuple[str, ...]):
        self.model, self.record, self.hidden = model, in_model_units(record, model), hidden
        self._earlier: AbstractMethod | None = None

    def __call__(self, cause: str, effect: str, method: AbstractMethod = Kalman()) -> ACIResult:
        roles = Roles.causal(self.model, cause, effect, [x for x in self.hidden if x != cause])
        question = asked = Question(self.model, self.record, roles, None)
        names: tuple[str, ...] = ()
        if not isinstance(method, Ensemble):  # whose draws and distances go by the model's order
            names = (*self._others(question), *roles.effect, *roles.unobserved)
            asked = _by_places(question, names)

        def worded(text: str) -> str:
            text = text.replace("parameter 'equations.", "parameter '")
            return re.sub(r"⟨(\d+)⟩", lambda m: names[int(m[1])], text)

        asked, chosen = posed(method, asked, earlier=self._earlier)
        self._earlier = chosen
        return answer(
            question, self.record, method, RelativeEntropy(), True, (asked, chosen, worded)
        )

    def _others(self, question: Question) -> list[str]:
        """Those that are measured alike go together, where their order changes no number."""
        model, non_targets = self.model, list(question.roles.non_targets)
        if not isinstance(model, Sampled):
            return non_targets
        kinds = {
            x: (x in model.averaged, x in model.noise, bool(np.isnan(self.record[x]).any()))
            for x in non_targets
        }
        mixed = len(set(kinds.values())) > 1 and SampledQuestion(question).structure()[0]
        return sorted(non_targets, key=kinds.__getitem__) if mixed else non_targets


def _by_places(question: Question, names: tuple[str, ...]) -> Question:
    old, roles = question.model, question.roles
    new, order = {name: f"⟨{i}⟩" for i, name in enumerate(names)}, roles.indices(names)
    variables = tuple(new.values())
    model = _Reordered(plain(old), jnp.asarray(order), jnp.asarray(np.argsort(order)), variables)
    if isinstance(old, Sampled):
        # What is not observed needs no instrument, and so cannot tell two pairs apart.
        noise = {new[x]: level for x, level in old.noise.items() if x in roles.observed}
        averaged = [new[x] for x in old.averaged if x in roles.observed]
        model = Sampled(model, noise=noise, averaged=averaged, step=old.step)
    parts = (tuple(new[x] for x in part) for part in (roles.cause, roles.hidden, roles.effect))
    record = renamed(question.record, new)
    return Question(model, record, Roles(variables, *parts), None)
