"""The equatorial Pacific through time."""

import math

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from .._inputs.record import Record, in_model_units
from ..models import ENSO
from . import _style as style

_EVENTS = {"extreme EP": style.INK, "EP": style.RED, "CP": style.ORANGE, "La Niña": style.BLUE}


def _temperatures(record: Record) -> tuple[style.Line, str, style.Line, style.Line]:
    """Years, their label, and T_C and T_E in °C, where both are known."""
    record = in_model_units(record, ENSO())
    central, eastern = (np.asarray(record[name]) * ENSO.scales[name] for name in ("T_C", "T_E"))
    years, text = style.clock(record.t, record._frame)
    known = np.isfinite(central + eastern)
    return years[known], text, central[known], eastern[known]


def enso_events(record: Record) -> dict[int, str]:
    """The type of each winter's event, by the year of its December.

    From December–February means, "EP" is T_E above 0.5 °C and above T_C, and is "extreme
    EP" if T_E passes 2.5 °C between April and the next March. "CP" is T_C above 0.5 °C
    and above T_E. "La Niña" is either below -0.5 °C.

    **Arguments:**

    - `record`: one with the series T_C and T_E.
    """
    years, _, central, eastern = _temperatures(record)
    events = {}
    for year in range(math.ceil(years[0] - 11 / 12), math.floor(years[-1] - 1 / 12)):
        start, december, march, end = np.searchsorted(
            years, year + np.array([3, 11, 14, 15]) / 12 - 1e-9
        )
        if march == december:
            continue
        T_C, T_E = central[december:march].mean(), eastern[december:march].mean()
        if T_E > 0.5 and T_E > T_C:
            events[year] = "extreme EP" if eastern[start:end].max() > 2.5 else "EP"
        elif T_C > 0.5 and T_C > T_E:
            events[year] = "CP"
        elif min(T_C, T_E) < -0.5:
            events[year] = "La Niña"
    return events


def hovmoller(
    record: Record,
    pattern: Float[np.ndarray, "longitudes 4"] | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """SST anomalies by time and longitude, under a bar for each event.

    **Arguments:**

    - `record`: one with the series T_C and T_E.
    - `pattern`: that of `datasets.enso_sst_pattern`. Without it the field is a sketch: T_C and T_E
      at the centres of the Niño 4 and Niño 3 boxes, joined by straight lines.
    - `ax`: the axes to draw on. By default they are new.
    """
    ax = style.axes(ax)
    years, text, central, eastern = _temperatures(record)
    title = "SST anomaly (°C)" if pattern is not None else "SST sketch (°C)"
    if pattern is None:
        east = np.linspace(140, 280, 71)
        knots = [140, 185, 240, 280]
        weights = (np.interp(east, knots, [0, 0, 1, 1]), np.interp(east, knots, [0, 1, 0, 0]))
        pattern = np.column_stack([east, 0 * east, *weights])
    x = np.linspace(years[0], years[-1], 1200)
    field = pattern[:, 1:] @ [
        np.ones_like(x),
        np.interp(x, years, eastern),
        np.interp(x, years, central),
    ]
    mesh = ax.pcolormesh(x, pattern[:, 0], field, cmap="RdBu_r", vmin=-3, vmax=3, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=title, pad=0.01, extend="both")
    events = enso_events(record)
    top = pattern[:, 0].max()
    for kind, color in _EVENTS.items():
        if len(start := np.array([year + 0.3 for year, x in events.items() if x == kind])):
            ax.hlines(
                np.full(len(start), top + 6), start, start + 0.9, color, linewidth=5, label=kind
            )
    ax.set(
        xlabel=text,
        ylabel="Longitude (°E)",
        xlim=(x[0], x[-1]),
        ylim=(pattern[:, 0].min(), top + 14),
    )
    ax.ticklabel_format(axis="x", useOffset=False)
    if events:
        style.legend(ax)
    return ax
