"""The public function, which loads xarray only when it is called."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
from jaxtyping import PRNGKeyArray

from .._base.arrays import as_chance, as_count, as_key

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def precursor_map(
    field: "xr.DataArray",
    index: "xr.DataArray | pd.Series | Mapping[str, Any]",
    *,
    modes: int | None = None,
    level: float = 0.05,
    surrogates: int = 199,
    key: PRNGKeyArray | None = None,
) -> "xr.Dataset":
    """Where and when the precursors of an index lie in a gridded field.

    It removes the annual cycle and the trend, takes the leading modes of what the index does not
    explain at the same time, and fits a linear model to those and the index. That model's ACI is
    mapped back onto the grid. A precursor need not be a cause.

    **Arguments:**

    - `field`: an array with an axis of evenly spaced times. Cells are weighted by area if it has a
      latitude. Land and gaps are NaN.
    - `index`: a series, or a box of the field, as in `{"lat": (-5, 5), "lon": (190, 240)}`. A
      longitude runs east from its first limit to its second.
    - `modes`: how many to fit. By default there is one for 25 rows, up to 30.
    - `level`: the chance of passing for a cell that has nothing to do with the index.
    - `surrogates`, `key`: so many indices with the same spectrum and random phases go through the
      same steps, which shows what chance gives.

    **Returns** a dataset on the field's coordinates: `aci` at each time, `mean_aci`, the `chance`
    level of that mean, its `p_value`, and the `index`. `significant` marks the cells that pass a
    stricter test, in which `level` is the chance of any false cell on the whole map.
    """
    from .precursors import precursors

    level = as_chance(level, "level", 0.05)
    return precursors(
        field,
        index,
        None if modes is None else as_count(modes, "modes", least=1),
        level,
        as_count(surrogates, "surrogates", least=math.ceil(1 / level - 1e-9) - 1),
        jax.random.key(0) if key is None else as_key(key),
    )
