"""What can go wrong between and at the samples."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._base.checks import Check, WarningCheck, not_finite
from .forms import Outcome
from .problem import SampledQuestion

_SHORTER = "Give `Sampled` a shorter `step`"


def out_of_room(failed: Bool[Array, ""]) -> Check:
    return Check(
        failed,
        "This record needs more inner steps than a traced call has room for. Give `Sampled` a "
        "short `step`, and keep the times out of the traced arguments; or make this call "
        "outside `jit`, `vmap` and `grad`.",
    )


def long_steps(shares: Float[Array, " time"]) -> WarningCheck:
    message = (
        "An inner step is {value:.2g} of the model's fastest time scale, so results may be off."
    )
    return WarningCheck(shares.max(), 1.0, f"{message} {_SHORTER}.")


def sample_checks(
    question: SampledQuestion, ruled_out: Bool[Array, " k"], outcome: Outcome
) -> list[Check]:
    """`ruled_out` is for the first sample. Whatever fails first spoils all that follows,
    so only that counts."""
    blown = not_finite(outcome.step.b) | not_finite(outcome.step.Q) | not_finite(outcome.element.a)
    first, checks = jnp.arange(len(blown)) == jnp.argmax(blown | outcome.impossible.any(1)), []
    for i, name in enumerate(question.observed):
        failed = outcome.impossible[:, i] & first
        remedy = f"Give it measurement error, with `noise={{{name!r}: ...}}`"
        checks += [
            Check(
                ruled_out[i],
                f"The first sample of {name!r} is impossible: the prior is certain of another "
                f"value. {remedy}, or some variance in the prior.",
            ),
            Check(
                failed if question.is_mean[i] else jnp.roll(failed, 1),
                f"The model finds the sample of {name!r} impossible {{where}}: no noise reaches "
                f"it, or only that of other series. {remedy}, or noise in the model.",
            ),
        ]
    message = (
        "The moments blow up in the interval that starts {where}: the model is unstable or "
        "undefined within the state's spread there. Check the parameters, the units and that "
        f"the prior is not too wide. {_SHORTER}, if the model is stiff."
    )
    return [*checks, Check(blown, message)]


def sampling_warnings(question: SampledQuestion) -> list[WarningCheck]:
    """Where the samples probably do not mean what they are taken to."""
    intervals, some, warning_checks = question.intervals, question.question.some_steps(), []
    rows, real = question.question.last + 1, question.question.real_steps
    for i in question.averaged:
        name, seen = question.observed[i], intervals.seen[:-1, i]
        count, adjacent = seen.sum(), (seen[1:] & seen[:-1]).sum()
        sparse = jnp.where((count > 2) & (adjacent < 0.05 * count), rows / count, 0)
        lengths = intervals.dt / jnp.median(intervals.dt[some])
        regular = jnp.mean(jnp.abs(lengths - 1) < 0.15, where=real) > 0.8
        longest = jnp.where(regular & intervals.seen[:, i], lengths, 0).max()
        warning_checks += [
            WarningCheck(
                sparse,
                1.0,
                f"The averaged series {name!r} has a value only every {{value:.2g}} rows, but each "
                "is taken as the mean up to the very next row. If they are means over a longer "
                "period, average the other series over it too.",
            ),
            WarningCheck(
                longest,
                1.8,
                f"Rows seem to be missing, so a value of {name!r} is taken as the mean over "
                "{value:.3g} of the usual steps. Put those rows back, with gaps for their values.",
            ),
        ]
    silent = jax.vmap(question.silent)(intervals.t[some], question.typical_states()[some])
    for i, name in enumerate(question.non_targets):
        if name in question.model.noise:
            message = (
                f"The model gives {name!r} no noise, so it is forcing, and its samples are taken "
                "as exact. For its measurement error to count, give it noise in the model."
            )
            warning_checks.append(
                WarningCheck(silent[:, i].mean() * (question.errors[i] > 0), 0.5, message)
            )
    return warning_checks
