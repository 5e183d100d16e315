"""The test of a model against a record."""

import dataclasses
from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base.arrays import as_chance, is_traced
from ..._base.checks import Check, Report, warn
from ..._base.names import Names
from ..._base.printing import prints_anywhere
from ..._inputs.frame import Frame
from ..._inputs.gaussian import Gaussian
from ..._inputs.model import Model
from ..._inputs.record import Record
from ..._inputs.sampled import averaged_of, counts_of, errors_of, is_sampled, name_of_model
from ..._inputs.times import span
from ..._methods.base import AbstractMethod
from ..._methods.kalman.method import Kalman
from ..._problems.base import AbstractProblem
from ..._problems.question import Question
from ..hidden import smooth_hidden
from ..job import call_method, prepare
from ..results import ACIResult
from ..trials import Records, Trials, predictive_questions
from .smoothness import interpolation_remedy, may_be_smoothed, smoothing_of
from .statistics import Slack
from .verdicts import TESTS, Outcomes, Remedies

_ALPHA = 0.01
# Between its samples a nonlinear model is only nearly Gaussian.
_APPROXIMATE = Slack(spread=1.03, dof=12)


class Diagnosis(eqx.Module):
    """Whether a model fits a record. Printed, it says what failed and what to try.

    - `passed`: false for a right model at most `alpha` of the time.
    - `p_values`: by (series, test), for "level", "variance", "steadiness", "whiteness" and
      "tails". Each is held to `alpha` over their number.
    - `innovations`: by series, how far each sample at the times `t` landed from its forecast,
      in standard deviations. NaN where there is no sample or no forecast. Several records follow
      one another, here and in `t`.
    - `coverage`: for each hidden variable that the record has a series of, how often the
      smoother's 95% band held it. It has no part in `passed`.
    """

    t: Float[Array, " time"]
    innovations: dict[str, Float[np.ndarray, " time"]]
    p_values: dict[tuple[str, str], float]
    coverage: dict[str, float]
    passed: bool = eqx.field(static=True)
    alpha: float = eqx.field(static=True)
    _advice: tuple[str, ...] = eqx.field(static=True)
    _windows: tuple[tuple[str, int], ...] = eqx.field(static=True)  # the ones that fail most
    _model: str = eqx.field(static=True)
    _frame: Frame = eqx.field(static=True)
    _records: int = eqx.field(static=True, default=1)

    @property
    def _bands(self) -> list[str]:
        return [
            f"The 95% band held {name} {x:.0%} of the time." for name, x in self.coverage.items()
        ]

    def _headline(self) -> str:
        """In one line."""
        verdict = "no misfit found." if self.passed else "the model does NOT fit."
        return " ".join([verdict, *self._advice[:1], *self._bands[:1]])

    @prints_anywhere
    def __repr__(self) -> str:
        verdict = "shows no misfit to" if self.passed else "does NOT fit"
        what, extent = "this record", span(self.t, self._frame)
        if self._records > 1:
            what, extent = f"these {self._records} records", f"{len(self.t):,} samples"
        head = f"{self._model} {verdict} {what} ({extent}; alpha = {self.alpha:g})."
        return "\n  ".join(
            [head, *_few(self._advice, 8, "`p_values`"), *_few(self._bands, 4, "`coverage`")]
        )


def _few(lines: Sequence[str], most: int, rest: str) -> list[str]:
    if len(lines) <= most:
        return list(lines)
    return [*lines[:most], f"And {len(lines) - most} more: see {rest}."]


def diagnose(
    model: Model,
    record: Records,
    *,
    hidden: Names,
    given: Names = (),
    prior: Gaussian | None = None,
    method: AbstractMethod = Kalman(),
    alpha: float = _ALPHA,
) -> Diagnosis:
    """Test whether a model could have made a record.

    ACI grows when a record surprises the model, so a wrong model looks like a strong cause.
    A right one's forecasts miss by independent, standard normal amounts: this tests their
    level, their variance over windows of every length, their steadiness in time, their
    whiteness and their tails.

    **Arguments:**

    - `record`: one record, or a list of independent ones, whose innovations are tested together.
    - `hidden`, `given`, `prior`, `method`: as for `log_likelihood`.
    - `alpha`: the most that a right model may fail, over all series and tests together.
    """
    questions = predictive_questions(model, record, hidden, given, prior)
    if is_traced((model, [x.record for x in questions], prior, method, alpha)):
        raise ValueError(
            "`diagnose` reads its results as it goes: call it outside `jit` and `sweep`."
        )
    alpha, first = as_chance(alpha, "alpha", _ALPHA), questions[0]
    diagnosis = diagnosis_of(questions, method, alpha)
    recorded = any(name in x.record for x in questions for name in first.roles.hidden)
    if recorded or (first.roles.hidden and not diagnosis.passed):
        moments, prior_warnings = smooth_hidden(questions, method)
        warn(prior_warnings, first.aliases)
        coverage = _coverage(questions, [x.smoother for x in moments])
        return dataclasses.replace(diagnosis, coverage=coverage)
    return diagnosis


def diagnosis_of(
    questions: list[Question],
    method: AbstractMethod = Kalman(),
    alpha: float = _ALPHA,
    remedies: Remedies | None = None,
) -> Diagnosis:
    """Without the coverage. `remedies` are for a user who cannot change the model's equations."""
    trials = Trials.prepare(questions, method)
    answers = trials.by_record(trials.answer(_innovations, questions[0].aliases))
    innovations, approximate = zip(*answers, strict=True)
    return _judged(questions, innovations, approximate[0], alpha, remedies)


def diagnose_result(
    model: Model, record: Record, result: ACIResult, method: AbstractMethod
) -> Diagnosis:
    """For the question of a result, whose smoother it uses and whose warnings it spares."""
    question = Question.causal(model, record, result.cause, result.effect, result.hidden)
    effect = tuple(name for name in question.aliases.names if name in result.effect)
    roles = dataclasses.replace(
        question.roles, cause=(), hidden=question.roles.unobserved, effect=effect
    )
    question = dataclasses.replace(question, roles=roles)
    (innovations, approximate), report = prepare(question, method).run(_innovations)
    report.verdict.enforce(None, question.where, question.aliases)
    diagnosis = _judged([question], [innovations], approximate, _ALPHA)
    return dataclasses.replace(diagnosis, coverage=_coverage([question], [result.smoother]))


def _innovations(
    problem: AbstractProblem, method: AbstractMethod
) -> tuple[tuple[Float[Array, "time k"], bool], Report]:
    """Also whether they are only nearly Gaussian under a right model."""
    problem, input_checks = problem.with_start_and_checks()
    innovations, checks = call_method(method, "innovations", problem)
    last_resort = Check(
        jnp.isinf(innovations).any(1),
        "An innovation overflowed {where}. Check the parameters and the units.",
    )
    checks = [*input_checks, *checks, last_resort, *problem.input_warnings(None)]
    return (innovations, problem.is_approximate), Report(checks, problem.samples)


def _stamped(
    question: Question, padded: Float[Array, "time k"]
) -> list[Float[np.ndarray, " time"]]:
    """Each series' innovations by row. A mean is stamped with its step's start, and a point with
    its end."""
    steps, means = (
        np.asarray(padded, float)[: len(question.record.t) - 1],
        averaged_of(question.model),
    )
    return [
        np.insert(e, len(e) if name in means else 0, np.nan)
        for name, e in zip(question.roles.effect, steps.T, strict=True)
    ]


def _locator(questions: list[Question]) -> Callable[[int], str]:
    """How a message names a sample, when the records follow one another."""
    if len(questions) == 1:
        return questions[0].where
    starts = np.cumsum([0, *(len(x.record.t) for x in questions)])

    def where(sample: int) -> str:
        trial = int(np.searchsorted(starts, sample, "right")) - 1
        return f"{questions[trial].where(sample - starts[trial])} of record {trial}"

    return where


def _judged(
    questions: list[Question],
    padded: Sequence[Float[Array, "time k"]],
    approximate: bool,
    alpha: float,
    remedies: Remedies | None = None,
) -> Diagnosis:
    model, effect = questions[0].model, questions[0].roles.effect
    records, sampled = [x.record for x in questions], is_sampled(model)
    slack = _APPROXIMATE if approximate else Slack()
    innovations = dict(zip(effect, np.hstack(list(map(_stamped, questions, padded))), strict=True))
    tested = {name: Outcomes.of(e, slack) for name, e in innovations.items()}
    p_values = {(name, test): getattr(tested[name], test).p for name in effect for test in TESTS}
    limit, where = alpha / len(p_values), _locator(questions)
    remedies_for = {
        name: remedies
        or Remedies(_error_advice(model, name), interpolation_remedy(sampled=sampled))
        for name in effect
    }
    each = {name: x.advice(name, limit, where, remedies_for[name]) for name, x in tested.items()}
    for name in may_be_smoothed(model, effect):
        if each[name] and any(smoothing_of(x, name, sampled) == "interpolated" for x in records):
            remedy = remedies_for[name].interpolated
            each[name] = [f"{name} seems interpolated, which no noisy model fits. {remedy}"]
    # Each series' first line, the worst series first, comes before any second one.
    worst = sorted(
        effect,
        key=lambda name: (
            min(p_values[name, test] for test in TESTS),
            -abs(np.log(tested[name].variances[0].size or 1e-99)),
        ),
    )
    advice = [each[name][i] for i in range(5) for name in worst if i < len(each[name])]
    return Diagnosis(
        records[0].t if len(records) == 1 else np.concatenate([x.t for x in records]),  # pyright: ignore[reportArgumentType]
        innovations,
        p_values,
        {},
        min(p_values.values()) >= limit,
        alpha,
        tuple(advice),
        tuple(
            (name, x.variance.at if x.variance.p < limit <= x.variances[0].p else 1)
            for name, x in tested.items()
        ),
        name_of_model(model),
        records[0]._frame,
        len(records),
    )


def _error_advice(model: Model, name: str) -> str:
    """For a series that seems to have more measurement error than the model allows."""
    if name in counts_of(model):
        return "the counts scatter more than Poisson's do, so put a fast variable in their rate"
    if name in errors_of(model):
        return f'fit its measurement error, which is the parameter "noise.{name}"'
    if is_sampled(model):
        return f"give it measurement error, with `noise={{{name!r}: ...}}`"
    return "give it measurement error, with `Sampled(model, noise=...)`"


def _coverage(questions: list[Question], smoothers: list[Gaussian]) -> dict[str, float]:
    coverage = {}
    for i, name in enumerate(questions[0].roles.unobserved):
        pairs = [x for x in zip(questions, smoothers, strict=True) if name in x[0].record]
        held = np.concatenate([[], *(_within_band(*pair, name, i) for pair in pairs)])
        if held.size:
            coverage[name] = float(held.mean())
    return coverage


def _within_band(question: Question, smoother: Gaussian, name: str, i: int) -> np.ndarray:
    """For each sample, with the series' own measurement error. A mean is held to the average of the
    bands at its two ends, which is a little too wide for it."""
    x, mean, cov = map(np.asarray, (question.record[name], smoother.mean, smoother.cov))
    mean, variance = mean[: len(x), i], cov[: len(x), i, i]
    if name in averaged_of(question.model):
        x, mean, variance = x[:-1], (mean[:-1] + mean[1:]) / 2, (variance[:-1] + variance[1:]) / 2
    spread = np.sqrt(variance + float(errors_of(question.model).get(name, 0)) ** 2)
    return (np.abs(x - mean) <= 1.959964 * spread)[np.isfinite(x)]
