"""The samples that are handed to a stream, checked and as one table."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._base.arrays import as_float64
from ..._base.checks import Check
from ..._base.names import listing
from ..._inputs.even_rows import row_numbers, spread_over, times_of_all
from ..._inputs.frame import Frame
from ..._inputs.input_series import input_gap
from ..._inputs.record import logarithm
from ..._inputs.sensors import series_checks
from ..._inputs.times import locator
from ..._problems.path.equations import USE_SAMPLED
from ..._problems.roles import Roles


class Chunk(NamedTuple):
    """Its columns are the roles' `series`, and its first sample follows `seen` others."""

    t: Float[np.ndarray, " new"]
    rows: Float[np.ndarray, "new series"]
    seen: int

    @classmethod
    def of(
        cls,
        t: Any,
        values: Mapping[str, Any] | None,
        roles: Roles,
        seen: int,
        logarithms: tuple[str, ...],
    ) -> "Chunk":
        """With the `logarithms` of these series taken."""
        if values is None or not hasattr(values, "keys"):
            raise ValueError("Call `update(record)`, or `update(t, {'x': x})`.")
        times, columns, needed = (
            np.atleast_1d(as_float64(t, "The times")),
            [],
            _needed(roles, values),
        )
        for name in roles.series:
            if name in values.keys():
                columns.append(np.atleast_1d(as_float64(values[name], f"The series {name!r}")))
            elif name in needed:
                raise ValueError(f"The chunk has no series {name!r}. It needs {listing(needed)}.")
            else:
                columns.append(np.full(times.shape, np.nan))
            if columns[-1].shape != times.shape or times.ndim != 1:
                raise ValueError(
                    f"The series {name!r} has shape {columns[-1].shape} and the times "
                    f"{times.shape}. Give one value for each time."
                )
            if name in logarithms:
                columns[-1] = logarithm(columns[-1], name, locator(times, Frame(), seen))
        return cls(times, np.stack(columns, 1), seen)

    def check_times(self, last: float) -> None:
        previous = np.append(last, self.t)[:-1]
        for j in np.flatnonzero(~((self.t > previous) & np.isfinite(self.t)))[:1]:
            raise ValueError(
                f"Times must be finite and strictly increasing, but sample {self.seen + j} has "
                f"t = {self.t[j]:.10g} after {previous[j]:.10g}. Send only newer samples."
            )

    def check_values(self, roles: Roles, counts: tuple[str, ...], *, takes_gaps: bool) -> None:
        where = locator(self.t, Frame(), self.seen)
        for name, x in zip(roles.series, self.rows.T, strict=True):
            if name in roles.inputs:
                checks = [input_gap(name, x)]
            elif takes_gaps:
                checks = series_checks(name, x, is_count=name in counts)
            else:
                message = (
                    f"The series {name!r} is not finite {{where}}, and a stream of a plain model "
                    f"cannot bridge a gap. {USE_SAMPLED}, or start a new stream after it."
                )
                checks = [Check(~np.isfinite(x), message)]  # pyright: ignore[reportArgumentType]
            for failed, message in checks:
                for j in np.flatnonzero(failed)[:1]:
                    raise ValueError(message.replace("{where}", where(int(j))))

    def on_even_rows(self, before: list[float], frame: Frame, step: float | None) -> "Chunk":
        """With each missing row put back as a gap. `before` is the times of up to two earlier rows,
        whose spacing holds from then on."""
        t, earlier = np.concatenate([before, self.t]), len(before)
        if len(t) < 2 or not len(self.t):
            return self
        where = locator(t, frame, self.seen - earlier)
        rows = row_numbers(t, frame, step, where, like_first=earlier == 2)
        filled = spread_over(rows[earlier:] - earlier, self.rows)
        return Chunk(times_of_all(rows, t)[earlier:], filled, self.seen)


def _needed(roles: Roles, values: Mapping[str, Any]) -> list[str]:
    """A non-target needs either its own series or that of a sensor which reads it."""
    sensed = [x for x in roles.non_targets if any(y in values.keys() for y in roles.readers(x))]
    return [x for x in roles.series if x in roles.effect or x not in (*sensed, *roles.sensors)]
