"""The series that force a model."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.arrays import as_float, is_traced
from .._base.checks import Check
from .._base.names import listing
from .model import Model, inputs_of
from .record import Record
from .sampled import name_of_model
from .times import exact_times


def require_inputs(model: Model, record: Record) -> None:
    if absent := [name for name in inputs_of(model) if name not in record]:
        raise ValueError(
            f"The record has no series {listing(absent)}, which {name_of_model(model)} takes as an "
            f"input. Add it. The record has {listing(record.variables)}."
        )


def input_gap(name: str, series: Float[Array, " time"]) -> Check:
    return Check(
        ~(abs(series) < np.inf),
        f"The input {name!r} has a gap or is not finite {{where}}, and the model has no equation "
        f"for it. Fill its gaps with `record.fill_gaps({name!r})`.",
    )


class InputTable(NamedTuple):
    """The inputs of a simulation, by the time since its start."""

    elapsed: Float[Array, " time"]
    series: tuple[Float[Array, " time"], ...]
    held: tuple[bool, ...]  # over each interval, or else interpolated

    @classmethod
    def of(
        cls, record: Record, names: tuple[str, ...], held: tuple[str, ...], t0: float, t1: float
    ) -> "InputTable":
        if is_traced(record.t):
            elapsed = record.t - t0
        else:
            t = exact_times(record.t, record._residual)
            slack, elapsed = 1e-6 * np.diff(t).min(), as_float(t - t0)
            if t[0] > t0 + slack or t[-1] < t1 - slack:
                raise ValueError(
                    f"The inputs run from t = {t[0]:.8g} to {t[-1]:.8g}, which does not cover the "
                    f"simulation, from {t0:.8g} to {t1:.8g}. Extend them, or change `t0` and `t1`."
                )
        return cls(elapsed, tuple(record[x] for x in names), tuple(x in held for x in names))

    def checks(self, names: tuple[str, ...]) -> list[Check]:
        return [input_gap(name, x) for name, x in zip(names, self.series, strict=True)]

    def at(self, elapsed: Float[Array, "*time"], h: Float[Array, ""]) -> Float[Array, "*time u"]:
        """For steps of length h that start then. One that is held is read in the step's middle,
        where rounding cannot put it in the row before."""
        row = jnp.maximum(jnp.searchsorted(self.elapsed, elapsed + h / 2, "right") - 1, 0)
        columns = [
            x[row] if held else jnp.interp(elapsed, self.elapsed, x)
            for x, held in zip(self.series, self.held, strict=True)
        ]
        return jnp.stack(columns, -1)

    def recorded(self, samples: int, h: Float[Array, ""], substeps: int) -> Float[Array, "time u"]:
        """At every `substeps`-th step, with a mean over those steps for one that is held."""
        starts = h * substeps * jnp.arange(samples)
        if not any(self.held):
            return self.at(starts, h)
        inner = self.at(starts[:, None] + h * jnp.arange(substeps), h)
        first = inner[:, 0]
        return jnp.where(np.array(self.held), first + (inner - first[:, None]).mean(1), first)
