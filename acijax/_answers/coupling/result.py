"""What `coupling` returns."""

from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..._base.arrays import is_traced
from ..._base.printing import prints_anywhere
from ..._inputs.frame import Frame
from ..._inputs.gaussian import Gaussian
from ..._inputs.times import span

if TYPE_CHECKING:
    import os

    import pandas as pd
    import xarray as xr


class Coupling(eqx.Module):
    """How strongly a link acted at each time of a record.

    - `strength`: a `Gaussian` path of one component. It is 1 where the link acts as the model has
      it, and 0 where it does not act.
    - `p_value`: of the test that the strength is constant, though not that it is 1.
    - `realised`: the realised ACI, in nats. Under a right model its mean is that of `aci`, and
      where the link is off it is negative on average. It is noisy, so sum or smooth it.
    - `aci`: the `value` of `aci`, for the same question.

    An input has no ACI, so for one the last two are NaN.
    """

    t: Float[Array, " time"]
    strength: Gaussian
    p_value: Float[Array, ""]
    realised: Float[Array, " time"]
    aci: Float[Array, " time"]
    cause: tuple[str, ...] = eqx.field(static=True)
    effect: tuple[str, ...] = eqx.field(static=True)
    hidden: tuple[str, ...] = eqx.field(static=True)
    _model: str = eqx.field(static=True)
    _frame: Frame = eqx.field(static=True)

    @property
    def _link(self) -> str:
        return f"{', '.join(self.cause)} → {', '.join(self.effect)}"

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each time, by date if the record had dates. `attrs` has the p-value."""
        from ..._writing.couplings import to_pandas

        return to_pandas(self)

    def to_xarray(self) -> "xr.Dataset":
        """As `to_pandas`."""
        from ..._writing.couplings import to_xarray

        return to_xarray(self)

    def save(self, path: "str | os.PathLike[str]", *, overwrite: bool = False) -> None:
        """Write a .csv or .nc file for `load_result`."""
        from ..._writing.couplings import save

        save(self, path, overwrite=overwrite)

    @prints_anywhere
    def __repr__(self) -> str:
        parts = [self._link, self._model, span(self.t, self._frame)]
        if not is_traced(self) and np.ndim(self.p_value) == 0:
            strength, realised, aci = map(np.asarray, (self.strength.mean, self.realised, self.aci))
            parts.append(f"strength {strength.min():.2f} to {strength.max():.2f}")
            parts.append(f"test of constancy p = {float(self.p_value):.2g}")
            if np.isfinite(aci).all():
                parts.append(f"realised ACI mean {realised.mean():.3g}, ACI's {aci.mean():.3g}")
        return f"Coupling({'; '.join(parts)})"
