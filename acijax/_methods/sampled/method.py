"""`Kalman`, as it treats a `Sampled` model."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base.arrays import T, is_traced, replaced
from ..._base.names import listing
from ..._divergences.focus import Focus
from ..._execution.compiler import tuned_jit
from ..._execution.devices import on_cpu
from ..._inputs.gaussian import Gaussian
from ..._numerics.linalg import clipped, compactly, diagonal, mv, take
from ..._problems.path.coefficients import FilterElement
from ..._problems.precision import precision_warnings
from ..._problems.question import Question
from ..._problems.samples.checks import long_steps, out_of_room, sample_checks, sampling_warnings
from ..._problems.samples.forms import AbstractForm, Outcome, Scoring, WholeGaussian
from ..._problems.samples.inner_steps import InnerSteps, inner_step
from ..._problems.samples.loop import filter_constant, filter_in_turns
from ..._problems.samples.measurement import first_filter
from ..._problems.samples.problem import SampledQuestion
from ..base import AbstractMethod, Posterior, Review
from ..kalman.method import Kalman, filter_checks
from ..kalman.smoothing import smooth

_SCORED = 3  # the most variables for `Scoring`, whose cost grows as their sixth power
_MOST_TURNS = 2 * 10**6  # beyond those that any record of its length needs


class SampledKalman(AbstractMethod):
    """Exact for a linear model, and a Gaussian approximation for any other.

    - `known`: the observed variables that are exact in every row, and so can leave the chain.
    - `step`: the longest inner step, if the values were concrete.
    - `turns`: the length of the loop over the inner steps.
    - `most`: the steps in a turn, if those are not the form's own.
    """

    parallel: bool | None = eqx.field(static=True)
    known: tuple[str, ...] = eqx.field(static=True)
    step: Float[Array, ""] | None
    turns: int = eqx.field(static=True)
    most: int | None = eqx.field(static=True, default=None)

    @classmethod
    def of(
        cls,
        method: AbstractMethod,
        question: Question,
        slack: float,
        earlier: AbstractMethod | None,
    ) -> "SampledKalman":
        """With the loop of an `earlier` one if that will do, or else with `slack` for more."""
        if not isinstance(method, Kalman):
            raise ValueError(
                f"`{type(method).__name__}` needs a fine, exact record, so it cannot treat a "
                "`Sampled` model. Use `Kalman()`, which takes any nonlinearity here."
            )
        if method.linearize_at is not None:
            raise ValueError(
                "A `Sampled` model is expanded about its filter as it goes, so `linearize_at` "
                "has no meaning for it. Leave that out."
            )
        sampled = SampledQuestion(question)
        exact = set(sampled.observed) - {*sampled.model.noise, *sampled.model.averaged}
        whole = [
            x
            for x in exact
            if not (is_traced(question.record[x]) or np.isnan(question.record[x]).any())
        ]
        known = tuple(name for name in sampled.observed if name in whole)
        found = () if is_traced(question) else _needs(sampled)
        if is_traced((question, found)):
            return cls(method.parallel, known, None, _room(sampled))
        if not found:
            return cls(method.parallel, known, None, 0)
        step, inner_steps = found[0], jax.device_get(found[1])
        if inner_steps.length > _MOST_TURNS + 2 * question.samples:
            raise ValueError(
                f"This record spans too many inner steps of {float(step):.2g}. Check the units of "
                "time and the parameters, cut the record at its longest gaps, or give `Sampled` a "
                "longer `step` if it has one."
            )
        if isinstance(earlier, cls):
            if (
                inner_steps.in_turns_of(earlier.most or int(inner_steps.most)).length
                <= earlier.turns
            ):
                return cls(method.parallel, known, step, earlier.turns, earlier.most)
        # One of a few lengths, so that other values seldom recompile.
        doublings = math.ceil(math.log2(slack * float(inner_steps.length) / question.samples))
        # A gradient pays for every step of a turn, taken or not, so `slack` halves them if it can.
        # Shorter still, and a fit would recompile whenever its model stiffened.
        half = int(inner_steps.most) // 2
        most = half if slack > 1 and inner_steps.steps.max() <= half else None
        return cls(method.parallel, known, step, question.samples * 2 ** max(0, doublings), most)

    def _parallel(self, question: Question) -> bool | None:
        """Step by step compiles soonest, which on a CPU matters more until a record is long."""
        short = self.parallel is None and question.samples < 50_000 and on_cpu()
        return False if short else self.parallel

    @compactly()
    def _filtered(
        self, question: SampledQuestion, *, scoring: bool = True
    ) -> tuple[Gaussian, Outcome, Review]:
        (start, ruled_out), (form, most) = first_filter(question), _form(question, scoring)
        checks, warning_checks = [], []
        if form is None:
            outcome = filter_constant(question, start, self._parallel(question.question))
        else:
            step = inner_step(question, *question.structure()) if self.step is None else self.step
            inner_steps = InnerSteps.of(question, step, self.most or most, form.passes)
            outcome, shares = filter_in_turns(form, start, inner_steps, self.turns)
            checks, warning_checks = (
                [out_of_room(inner_steps.length > self.turns)],
                [long_steps(shares)],
            )
        mean, cov = jax.tree.map(
            lambda x, ahead: jnp.concatenate([x[None], ahead[:-1]]), start, outcome.ahead
        )
        filter = Gaussian(mean, clipped(cov))
        checks += sample_checks(question, ruled_out, outcome)
        checks += filter_checks(listing(question.state), filter, diagonal(outcome.step.J))
        return filter, outcome, Review(checks, warning_checks)

    def log_densities(self, question: Question) -> tuple[Float[Array, " time"], Review]:
        _, outcome, review = self._filtered(SampledQuestion(question))
        return jnp.roll(outcome.log_density, 1), review

    def innovations(self, question: Question) -> tuple[Float[Array, "time k"], Review]:
        # Scoring never forms a forecast for the filter as a whole.
        _, outcome, review = self._filtered(SampledQuestion(question), scoring=False)
        assert outcome.innovation is not None
        return outcome.innovation, review

    def review(self, question: Question, filter: Gaussian | None = None) -> Review:
        sampled = SampledQuestion(question)
        warning_checks = sampling_warnings(sampled) + precision_warnings(question, filter)
        return Review(sampled.checks(), warning_checks)

    def uncertain(self, question: Question) -> tuple[str, ...]:
        return tuple(x for x in SampledQuestion(question).observed if x not in self.known)

    @compactly()
    def posterior(self, question: Question, focus: Focus) -> tuple[Posterior, Review]:
        sampled = SampledQuestion(question)
        filter, outcome, review = self._filtered(sampled)
        kept = [i for i, name in enumerate(sampled.state) if name not in self.known]
        # The known variables' part in each step is a constant.
        step, known = outcome.step, filter.mean * np.isin(sampled.state, self.known)
        step = step._replace(b=step.b + mv(step.A, known), eta=step.eta - mv(step.J, known))
        filter, elements, step = _only((filter, outcome.element, step), kept)
        focus = replaced(focus, given=len(self.uncertain(question)))
        steps_of = None if question.hasty else eqx.Partial(FilterElement._make)
        found = smooth(filter, elements, focus, steps_of, step, self._parallel(question))
        if focus.given:
            filter, smoother = _only(found[:2], list(range(focus.given, len(kept))))
            found = found._replace(filter=filter, smoother=smoother)
        return found, review


def _only(paths: T, kept: list[int]) -> T:
    """These components of each path of vectors or matrices."""

    def cut(x: Array) -> Array:
        return take(x if x.ndim == 2 else take(x, kept, 2), kept, 1)

    return jax.tree.map(cut, paths)


def _form(question: SampledQuestion, scoring: bool = True) -> tuple[AbstractForm | None, int]:
    """How to take an interval, or `None` if that has a closed form; and the steps in a turn."""
    linear, steady = question.structure()
    if linear:
        return (None if steady and not question.non_targets else WholeGaussian(question, True)), 32
    if scoring and len(question.state) <= _SCORED and not question.non_targets:
        return Scoring(question), 8
    return WholeGaussian(question, False), 8


def _room(question: SampledQuestion) -> int:
    """The turns to allow when the inner step is traced: those that a stated `step` needs,
    and up to eight for each interval."""
    (form, most), t, step = _form(question), question.question.record.t, question.model.step
    stated = (
        0 if step is None or is_traced(t) else math.ceil(float(np.ptp(np.asarray(t))) / step / most)
    )
    return 0 if form is None else form.passes * (len(t) + max(stated, min(7 * len(t), 2**14)) + 256)


@tuned_jit
@compactly()
def _needs(question: SampledQuestion) -> tuple[Float[Array, ""], InnerSteps] | tuple[()]:
    """The inner step and the turns that it takes, unless there is a closed form."""
    form, most = _form(question)
    if form is None:
        return ()
    step = inner_step(question, *question.structure())
    return step, InnerSteps.of(question, step, most, form.passes)
