"""What can go wrong between and at the samples."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._base.checks import Check, WarningCheck, not_finite
from ..._inputs.record import spans_of
from ..._inputs.sampled import counts_of, error_checks, is_discrete
from ..._inputs.sensors import negative_rate, series_checks
from ..._numerics.filter_step import FilterElement
from ..._numerics.indexing import gather
from ..start import contradiction
from .equations import SampledEquations
from .periods import overlap_check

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


def record_checks(equations: SampledEquations) -> list[Check]:
    """Of the series and their errors."""
    checks, table = error_checks(equations.model), equations.table
    for i, name in enumerate(equations.series):
        checks += series_checks(name, table[:, i], is_count=name in counts_of(equations.model))
    for name, spans in spans_of(equations.record, equations.summed).items():
        checks.append(overlap_check(equations, name, spans))
    return checks


def emptiness_checks(equations: SampledEquations) -> list[Check]:
    checks, roles = [], equations.roles
    later = dict(zip(equations.series, equations.intervals().seen.any(0), strict=True))
    for i, name in enumerate(equations.series):
        if name in roles.effect:
            message = (
                f"The effect {name!r} has no samples to assimilate. Supply some, or ask about "
                "another."
            )
            checks.append(Check(~later[name], message))
        elif name in equations.non_targets:
            used = jnp.stack([later[x] for x in (name, *roles.readers(name))]).any()
            message = (
                f"The series {name!r} has no samples to assimilate. Supply some, or make it "
                "`hidden`."
            )
            checks.append(Check(~used & ~equations.first[1][i], message))
    return checks


def _give_error(name: str) -> str:
    return f"Give it measurement error, with `noise={{{name!r}: ...}}`"


def first_sample_checks(equations: SampledEquations, ruled_out: Bool[Array, " k"]) -> list[Check]:
    checks = []
    for i, name in enumerate(equations.series):
        message = (
            f"The first sample of {name!r} is impossible: the prior is certain of another "
            f"value. {_give_error(name)}, or some variance in the prior."
        )
        if name in counts_of(equations.model):
            message = negative_rate(name)
        checks.append(Check(ruled_out[i], message))
    return checks


def first_sample_warnings(
    equations: SampledEquations, sensor_distances: Float[Array, " sensors"]
) -> list[WarningCheck]:
    """Whether the first samples are far from the prior. That is harmless for an exact sample of a
    variable that the prior holds independent of the rest."""
    prior, k = equations.initial, len(equations.observed)
    values, seen, errors = (x[:k] for x in (*equations.first, equations.errors))
    distances = jnp.abs(values - prior.mean[:k]) / jnp.sqrt(prior.std[:k] ** 2 + errors)
    correlated = (prior.cov[:k] != 0).sum(1) > 1
    distances = jnp.where(seen & ((errors > 0) | correlated), distances, 0)
    groups = (equations.observed, distances), (equations.roles.sensors, sensor_distances)
    return [contradiction(names, x) for names, x in groups if names]


def interval_checks(
    equations: SampledEquations, element: FilterElement, impossible: Bool[Array, "time k"]
) -> list[Check]:
    checks = []
    for i, name in enumerate(equations.series):
        # A mean is stamped with its interval's start, and a point with its end.
        place = "{where}" if equations.is_mean[i] else "{next}"
        message = (
            f"The model finds the sample of {name!r} impossible {place}: no noise reaches it, or "
            f"only that of other series. {_give_error(name)}, or noise in the model."
        )
        if name in counts_of(equations.model):
            message = negative_rate(name).replace("{where}", place)
        checks.append(Check(impossible[:, i], message))
    blown = not_finite(element.b) | not_finite(element.Q) | not_finite(element.eta)
    message = (
        "The moments blow up in the interval that starts {where}: the model is unstable or "
        "undefined within the state's spread there. Check the parameters, the units and that "
        "the prior is not too wide."
    )
    if not is_discrete(equations.model):
        message += f" {_SHORTER}, if the model is stiff."
    return [*checks, Check(blown, message)]


def sampling_warnings(equations: SampledEquations) -> list[WarningCheck]:
    """Where the samples probably do not mean what they are taken to."""
    intervals, some, warning_checks = equations.intervals(), equations.some_steps(), []
    rows, real = equations.last + 1, equations.real_steps
    for i in equations.averaged:
        name, seen = equations.observed[i], intervals.seen[:-1, i]
        if name in equations.summed:
            continue
        count, adjacent = seen.sum(), (seen[1:] & seen[:-1]).sum()
        sparse = jnp.where((count > 1) & (adjacent < 0.05 * count), rows / count, 0)
        lengths = intervals.dt / jnp.median(intervals.dt[some])
        regular = jnp.mean(jnp.abs(lengths - 1) < 0.15, where=real) > 0.8
        longest = jnp.where(regular & intervals.seen[:, i], lengths, 0).max()
        warning_checks += [
            WarningCheck(
                sparse,
                1.0,
                f"The averaged series {name!r} has a value only every {{value:.2g}} rows, but each "
                "is taken as the mean up to the very next row. If they are means over a longer "
                "period, read the table with `read_record` or `Record.from_pandas`. Those keep a "
                "period that is regular, or that `stamps=` or a NetCDF file's bounds state.",
            ),
            WarningCheck(
                longest,
                1.8,
                f"Rows seem to be missing, so a value of {name!r} is taken as the mean over "
                "{value:.3g} of the usual steps. Put those rows back, with gaps for their values.",
            ),
        ]
    when = gather(equations.start_of(intervals), some)
    silent = jax.vmap(equations.silent)(when, equations.typical_states()[some])
    for i, name in enumerate(equations.non_targets):
        if name in equations.model.noise:
            message = (
                f"The model gives {name!r} no noise, so it is forcing, and its samples are taken "
                "as exact. For its measurement error to count, give it noise in the model."
            )
            warning_checks.append(
                WarningCheck(silent[:, i].mean() * (equations.errors[i] > 0), 0.5, message)
            )
    return warning_checks
