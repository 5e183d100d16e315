"""Who drives whom: conditional ACI for every ordered pair of variables."""

import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.checks import warn_user
from .._base.names import Names, as_names, listing
from .._base.printing import prints_anywhere
from .._base.progress import progress_bar
from .._inputs.even_rows import record_for
from .._inputs.frame import Frame
from .._inputs.input_series import require_inputs
from .._inputs.model import Model
from .._inputs.record import Record
from .._inputs.times import span
from .._methods.base import AbstractMethod
from .._methods.kalman.method import Kalman
from .._problems.roles import Roles
from .cir import cir
from .pairs import Pairs

if TYPE_CHECKING:
    import os

    import pandas as pd
    import xarray as xr

Pair = tuple[str, str]


class Network(eqx.Module):
    """ACI through time for each (cause, effect) pair, given all the other variables.

    `links` maps a pair to its ACI at the times `t`. If they were asked for, `ranges` maps it
    to its objective CIR, and `censored` to where the record ends too soon for that. `skipped`
    maps each pair that could not be treated to the reason.
    """

    t: Float[Array, " time"]
    links: dict[Pair, Float[Array, " time"]]
    variables: tuple[str, ...] = eqx.field(static=True)
    _skipped: tuple[tuple[Pair, str], ...] = eqx.field(static=True)
    _frame: Frame = eqx.field(static=True)
    ranges: dict[Pair, Float[Array, " time"]] = eqx.field(default_factory=dict)
    censored: dict[Pair, Bool[Array, " time"]] = eqx.field(default_factory=dict)
    _adjusted: bool = eqx.field(static=True, default=False)

    @property
    def skipped(self) -> dict[Pair, str]:
        return dict(self._skipped)

    def to_pandas(self) -> "pd.DataFrame":
        """ACI, with a row for each time and a column for each (cause, effect)."""
        import pandas as pd

        from .._writing.records import time_index

        table = pd.DataFrame(
            {k: np.asarray(x) for k, x in self.links.items()}, time_index(self.t, self._frame)
        )
        return table.rename_axis(columns=["cause", "effect"])

    def to_xarray(self) -> "xr.Dataset":
        """ACI and any ranges, by time and pair, in physical units."""
        from .._writing.networks import to_xarray

        return to_xarray(self)

    def save(self, path: "str | os.PathLike[str]", *, overwrite: bool = False) -> None:
        """Write a .csv or .nc file for `load_result`."""
        from .._writing.networks import save

        save(self, path, overwrite=overwrite)

    def _line(self, pair: Pair, mean: float) -> str:
        line = f"  {pair[0]} → {pair[1]}: mean ACI {mean:.3g}"
        if pair not in self.ranges:
            return line
        length, word = self._frame.duration()
        line += f", median CIR {length * np.median(self.ranges[pair]):.3g}"
        return f"{line} {word}s" if word else line

    @prints_anywhere
    def __repr__(self) -> str:
        means = [(float(np.asarray(x).mean()), pair) for pair, x in self.links.items()]
        means.sort(reverse=True)
        lines = [self._line(pair, mean) for mean, pair in means if mean > 0]
        lines += [
            f"  {a} → {b} skipped: {reason.split('. ')[0]}" for (a, b), reason in self._skipped
        ]
        absent = sum(mean == 0 for mean, _ in means)
        kind = "; adjusted" if self._adjusted else ""
        unlinked = "1 pair" if absent == 1 else f"{absent} pairs"
        head = f"Network({span(self.t, self._frame)}{kind}; {unlinked} with no link)"
        return "\n".join([head, *lines])


def network(
    model: Model,
    record: Record,
    *,
    hidden: Names = (),
    adjust: bool = False,
    method: AbstractMethod | Mapping[str, AbstractMethod] = Kalman(),
    ranges: bool = False,
    progress: bool = True,
) -> Network:
    """Conditional ACI for every ordered pair of the model's observed variables.

    A sensor is an effect of each variable that it does not read. A pair that its method refuses is
    listed in the result's `skipped`, with a warning.

    **Arguments:**

    - `model`, `record`, `adjust`: as for `aci`.
    - `hidden`: the variables that have no series. They are marginalised for every pair.
    - `method`: one for all pairs, or a mapping from a cause's name to its own method, with
      `Kalman()` for the rest.
    - `ranges`: whether to find each pair's objective CIR too.
    - `progress`: whether to show a progress bar.
    """
    record = record_for(model, record)
    roles = Roles.predictive(model, hidden, (), record)
    if absent := [name for name in roles.recorded + roles.sensors if name not in record]:
        raise ValueError(
            f"The record has no series {listing(absent)}. Add it, or make it `hidden`."
        )
    require_inputs(model, record)
    methods = method if isinstance(method, Mapping) else dict.fromkeys(roles.observed, method)
    if unknown := [name for name in methods if name not in roles.observed]:
        raise ValueError(
            f"`method` names {listing(unknown)}, but the causes are {listing(roles.observed)}."
        )
    pairs = [
        (cause, effect)
        for cause, effect in itertools.product(roles.observed, roles.effect)
        if effect not in (cause, *roles.readers(cause))
    ]
    ask = Pairs(model, record, as_names(hidden, "hidden"), adjust)
    links, reach, censored, skipped = {}, {}, {}, {}
    with progress_bar("network", "pair", len(pairs), progress) as bar:
        for cause, effect in pairs:
            try:
                result = ask(cause, effect, methods.get(cause, Kalman()))
                if ranges:
                    pair_ranges = cir(result)
                    reach[cause, effect], censored[cause, effect] = (
                        pair_ranges.objective,
                        pair_ranges.censored,
                    )
                links[cause, effect] = result.value
            except ValueError as error:
                skipped[cause, effect] = str(error)
            bar.update()
    if not links:
        reason = next(iter(skipped.values()), "It takes at least two observed variables.")
        raise ValueError(f"No pair of variables could be treated. {reason}")
    if skipped:
        which = ", ".join(f"{cause} → {effect}" for cause, effect in skipped)
        warn_user(f"Could not treat {which}. The result's `skipped` says why.")
    about = roles.observed + roles.sensors, tuple(skipped.items()), record._frame
    return Network(record.t, links, *about, reach, censored, roles.adjusts(hidden, adjust))
