"""Ticks at round dates, on an axis whose coordinate is the decimal year."""

from collections.abc import Sequence
from typing import Any

import matplotlib.dates
import numpy as np
from matplotlib.ticker import Formatter, Locator

from .._inputs.frame import DECIMAL_YEARS

YEARS = 2, 9998  # that Python's dates can hold, with room for a tick on either side


class DateLocator(Locator):
    def __call__(self) -> Sequence[float]:
        assert self.axis is not None
        return self.tick_values(*self.axis.get_view_interval())

    def tick_values(self, vmin: float, vmax: float) -> Any:
        # A date is about twice as wide as the numbers that the axis leaves room for.
        room = self.axis.get_tick_space() if self.axis is not None else 12  # pyright: ignore
        most = int(np.clip(room // (1.3 if abs(vmax - vmin) > 5 else 2.2), 4, 10))
        ends = DECIMAL_YEARS.dates(np.clip(sorted([vmin, vmax]), *YEARS))
        rounded = matplotlib.dates.AutoDateLocator(minticks=3).tick_values(*ends.tolist())
        days = np.asarray(rounded, float)
        elapsed = np.rint(days * 864e5).astype("timedelta64[ms]")
        dates = np.datetime64(matplotlib.dates.get_epoch(), "ms") + elapsed
        dates = dates[(ends[0] <= dates) & (dates <= ends[1])]
        return DECIMAL_YEARS.times(dates[:: max(1, -(-len(dates) // most))])


class DateFormatter(Formatter):
    """As in ISO 8601, no more finely than the ticks need."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.format_ticks([x])[0]

    def format_ticks(self, values: Sequence[float]) -> list[str]:  # pyright: ignore
        dates = DECIMAL_YEARS.dates(np.asarray(values, float))
        units = "Y", "M", "D", "m", "s", "ms"
        unit = next(x for x in units if (dates.astype(f"datetime64[{x}]") == dates).all())
        return [str(x).replace("T", "\n") for x in dates.astype(f"datetime64[{unit}]")]
