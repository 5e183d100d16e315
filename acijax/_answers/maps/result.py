"""What `aci_map` returns."""

from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._base.arrays import is_traced
from ..._base.names import suggest
from ..._base.printing import prints_anywhere
from ..._inputs.field import Field
from ..._inputs.frame import Frame
from ..._inputs.times import span

if TYPE_CHECKING:
    import os

    import xarray as xr

Entries = Float[Array, "time variables"]


class Marginals(NamedTuple):
    """Each variable's own mean and standard deviation, in the model's units."""

    mean: Entries
    std: Entries


class ACIMap(eqx.Module):
    """The ACI of many variables on one effect, each with all else marginalised.

    - `variables`: those that are mapped, in the model's order. `result["T3_5"]` is one's ACI.
    - `value`: ACI in nats, with a column for each.
    - `cir`: the objective range in units of `t`, if it was asked for.
    - `error`: from `MatrixFree` or `Ensemble`, ACI's standard error from their members.
    - `filter`, `smoother`: each variable's `mean` and `std`.
    - `ok`: false if a check failed under `throw=False`; the numbers are then NaN.
    """

    t: Float[Array, " time"]
    value: Entries
    cir: Entries | None
    error: Entries | None
    filter: Marginals
    smoother: Marginals
    ok: Bool[Array, ""]
    variables: tuple[str, ...] = eqx.field(static=True)
    effect: tuple[str, ...] = eqx.field(static=True)
    given: tuple[str, ...] = eqx.field(static=True)
    fields: tuple[Field, ...] = eqx.field(static=True)
    _how: str = eqx.field(static=True)  # the model and the method
    _frame: Frame = eqx.field(static=True)

    def __getitem__(self, name: str) -> Float[Array, " time"]:
        if name not in self.variables:
            raise ValueError(f"The map has no variable {name!r}. {suggest(name, self.variables)}")
        return self.value[..., self.variables.index(name)]

    @property
    def _link(self) -> str:
        def few(names: tuple[str, ...], kind: str) -> str:
            return ", ".join(names) if len(names) <= 4 else f"{len(names):,} {kind}"

        link = f"{few(self.variables, 'variables')} → {few(self.effect, 'series')}"
        return f"{link} | {few(self.given, 'series')}" if self.given else link

    @prints_anywhere
    def __repr__(self) -> str:
        parts = [self._link, self._how, span(self.t, self._frame)]
        if not is_traced(self) and np.ndim(self.value) == 2:
            means = np.asarray(self.value).mean(0)
            parts.append(f"highest mean ACI {means.max():.3g}, of {self.variables[means.argmax()]}")
        return f"ACIMap({'; '.join(parts)})"

    def to_xarray(self) -> "xr.Dataset":
        """On the model's grids, in physical units, and by date if the record had dates.

        It has `aci`, `filter_mean` and so on. If the map has more than one field, or other
        variables too, a field's are named as in `aci_T`.
        """
        from ..._writing.maps import to_xarray

        return to_xarray(self)

    def save(self, path: "str | os.PathLike[str]", *, overwrite: bool = False) -> None:
        """Write that dataset as a .nc file, for `load_result`."""
        from ..._writing.maps import save

        save(self, path, overwrite=overwrite)
