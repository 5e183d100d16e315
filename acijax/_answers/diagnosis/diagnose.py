"""The test of a model against a record."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base.arrays import as_chance, is_traced, replaced
from ..._base.checks import Check, Verdict, WarningCheck, warn
from ..._base.names import Names
from ..._divergences.focus import Focus
from ..._divergences.relative_entropy import RelativeEntropy
from ..._execution.compiler import tuned_jit
from ..._inputs.frame import Frame
from ..._inputs.gaussian import Gaussian
from ..._inputs.model import Model
from ..._inputs.record import Record, in_model_units
from ..._inputs.sampled import Sampled, name_of_model
from ..._inputs.times import locator, span
from ..._methods.base import AbstractMethod
from ..._methods.kalman.method import Kalman
from ..._methods.preparation import posed
from ..._problems.question import USE_SAMPLED, Question, Roles
from ..._problems.samples.problem import SampledQuestion
from .smoothness import smoothing_of
from .statistics import Slack
from .verdicts import TESTS, Outcomes

_ALPHA = 0.01
# Between its samples a nonlinear model is only nearly Gaussian.
_APPROXIMATE = Slack(spread=1.03, dof=12)


class Diagnosis(eqx.Module):
    """Whether a model fits a record. Printed, it says what failed and what to try.

    - `passed`: false for a right model at most `alpha` of the time.
    - `p_values`: by (series, test), for "level", "variance", "steadiness", "whiteness" and
      "tails". Each is held to `alpha` over their number.
    - `innovations`: by series, how far each sample at the times `t` landed from its forecast,
      in standard deviations. NaN where there is no sample or no forecast.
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

    @property
    def _bands(self) -> list[str]:
        return [
            f"The 95% band held {name} {x:.0%} of the time." for name, x in self.coverage.items()
        ]

    def _headline(self) -> str:
        """In one line."""
        verdict = "no misfit found." if self.passed else "the model does NOT fit."
        return " ".join([verdict, *self._advice[:1], *self._bands[:1]])

    def __repr__(self) -> str:
        verdict = "shows no misfit to" if self.passed else "does NOT fit"
        about = f"{span(self.t, self._frame)}; alpha = {self.alpha:g}"
        head = f"{self._model} {verdict} this record ({about})."
        return "\n  ".join(
            [head, *_few(self._advice, 8, "`p_values`"), *_few(self._bands, 4, "`coverage`")]
        )


def _few(lines: Any, most: int, rest: str) -> list[str]:
    return [*lines[:most], *[f"And {len(lines) - most} more: see {rest}."] * (len(lines) > most)]


def diagnose(
    model: Model,
    record: Record,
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

    - `hidden`, `given`, `prior`, `method`: as for `log_likelihood`.
    - `alpha`: the most that a right model may fail, over all series and tests together.
    """
    roles, record = Roles.predictive(model, hidden, given), in_model_units(record, model)
    if is_traced((model, record, prior, method, alpha)):
        raise ValueError(
            "`diagnose` reads its results as it goes: call it outside `jit` and `sweep`."
        )
    alpha = as_chance(alpha, "alpha", _ALPHA)
    question, method = posed(method, Question(model, record, roles, prior))
    innovations, verdict, warning_checks = _innovations(question, method)
    verdict.enforce(None, locator(record.t, record._frame))
    warn(warning_checks, verdict)
    known = any(name in record for name in roles.hidden)
    smoother = _smoother(replaced(question, hasty=False), method) if known else None
    return _judged(question, record, innovations, smoother, alpha)


def diagnose_result(model: Model, record: Record, result: Any, method: AbstractMethod) -> Diagnosis:
    """For the question of an `ACIResult`, whose smoother it uses and whose warnings it spares."""
    roles = Roles.predictive(model, result.cause + result.hidden, result._about.given)
    record = in_model_units(record, model)
    question, method = posed(method, Question(model, record, roles, None))
    innovations, verdict, _ = _innovations(question, method)
    verdict.enforce(None, locator(record.t, record._frame))
    return _judged(question, record, innovations, result.smoother, _ALPHA)


@tuned_jit
def _innovations(
    question: Question, method: AbstractMethod
) -> tuple[Float[Array, "time k"], Verdict, list[WarningCheck]]:
    (found, review), asked = method.innovations(question), method.review(question)
    last_resort = Check(
        jnp.isinf(found).any(1),
        "An innovation overflowed {where}. Check the parameters and the units.",
    )
    verdict = Verdict([*asked.checks, *review.checks, last_resort], question.samples)
    return found, verdict, review.warning_checks + asked.warning_checks


@tuned_jit
def _smoother(question: Question, method: AbstractMethod) -> Gaussian:
    return method.posterior(question, Focus(RelativeEntropy(), 1))[0].smoother


def _judged(
    question: Question,
    record: Record,
    padded: Float[Array, "time k"],
    smoother: Gaussian | None,
    alpha: float,
) -> Diagnosis:
    model, effect = question.model, question.roles.effect
    steps = np.asarray(padded, float)[: len(record.t) - 1]
    sampled = isinstance(model, Sampled)
    means = model.averaged if sampled else ()
    slack = _APPROXIMATE if sampled and not _is_linear(question) else Slack()
    # A mean is stamped with its step's start, and a point with its end.
    innovations = {
        name: np.insert(e, len(e) if name in means else 0, np.nan)
        for name, e in zip(effect, steps.T, strict=True)
    }
    tested = {name: Outcomes.of(e, slack) for name, e in innovations.items()}
    p_values = {(name, test): getattr(tested[name], test).p for name in effect for test in TESTS}
    limit, where = alpha / len(p_values), locator(record.t, record._frame)
    each = {name: tested[name].advice(name, limit, where) for name in effect}
    for name in effect:
        if each[name] and smoothing_of(record, name, sampled) == "interpolated":
            each[name] = [
                f"{name} seems interpolated, which no noisy model fits. "
                f"{USE_SAMPLED} on the original samples."
            ]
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
        record.t,
        innovations,
        p_values,
        {} if smoother is None else _coverage(model, record, question.roles.unobserved, smoother),
        min(p_values.values()) >= limit,
        alpha,
        tuple(advice),
        tuple(
            (name, x.variance.at if x.variance.p < limit <= x.variances[0].p else 1)
            for name, x in tested.items()
        ),
        name_of_model(model),
        record._frame,
    )


@eqx.filter_jit
def _is_linear(question: Question) -> bool:
    return bool(SampledQuestion(question).structure()[0])


def _coverage(
    model: Model, record: Record, names: tuple[str, ...], smoother: Gaussian
) -> dict[str, float]:
    """With the series' own measurement error. A mean is held to the average of the bands at
    its two ends, which is a little too wide for it."""
    instrument, found = model if isinstance(model, Sampled) else Sampled(model), {}
    for i, name in enumerate(names):
        if name not in record:
            continue
        x, mean, cov = map(np.asarray, (record[name], smoother.mean, smoother.cov))
        mean, variance = mean[: len(x), i], cov[: len(x), i, i]
        if name in instrument.averaged:
            x, mean, variance = (
                x[:-1],
                (mean[:-1] + mean[1:]) / 2,
                (variance[:-1] + variance[1:]) / 2,
            )
        spread = np.sqrt(variance + float(instrument.noise.get(name, 0)) ** 2)
        if (known := np.isfinite(x)).any():
            found[name] = float(np.mean((np.abs(x - mean) <= 1.959964 * spread)[known]))
    return found
