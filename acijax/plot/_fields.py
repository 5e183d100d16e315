"""Maps of ACI."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from .._answers.maps.result import ACIMap
from .._base.names import suggest
from .._writing.maps import parts_of
from . import _style as style

if TYPE_CHECKING:
    import xarray as xr


def aci_map(
    result: ACIMap,
    *,
    field: str | None = None,
    t: float | None = None,
    along: str | None = None,
    ranges: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """A map of ACI. A field with one axis is drawn against time, as a Hovmöller diagram.

    **Arguments:**

    - `result`: that of `aci_map`.
    - `field`: the name of the field, if the model has several.
    - `t`: draw the time nearest to this one, and not the mean over the record.
    - `along`: draw a Hovmöller diagram along this axis, with a mean over the others.
    - `ranges`: whether to draw the CIR in place of ACI.
    - `ax`: the axes to draw on. By default they are new.
    """
    if ranges and result.cir is None:
        raise ValueError("This map has no ranges. Ask `aci_map` again, with `ranges=True`.")
    names = [x.name for x in result.fields]
    if field is not None and field not in names:
        raise ValueError(f"The map has no field {field!r}. {suggest(field, names)}")
    part = parts_of(result.fields, result.variables)[0 if field is None else names.index(field)]
    data, dims = result.to_xarray()[("cir" if ranges else "aci") + part.suffix], list(part.coords)
    label = style.span_label("CIR", result._frame)[1] if ranges else "ACI (nats)"
    if along is not None and along not in dims:
        raise ValueError(f"The field has no axis {along!r}. {suggest(along, dims)}")

    if along is None and len(dims) > 1:
        if t is not None:
            data = data.isel(time=int(np.abs(np.asarray(result.t) - t).argmin()))
        label = f"Mean {label}" if t is None else label
        ax = style.axes(ax, (6, 4.2))
        shade(ax, data.mean([x for x in data.dims if x not in dims[-2:]]), label)
        return ax

    if t is not None:
        raise ValueError("A Hovmöller diagram shows all the times. Leave `t` out.")
    ax, along = style.axes(ax), along or dims[0]
    data = data.mean([x for x in dims if x != along]).T
    x, y = style.time_axis(ax, result.t, result._frame), data[along].to_numpy()
    if along == "variable":
        every = -(-len(y) // 20)
        ax.set_yticks(range(0, len(y), every), map(style.literal, y[::every]))
        y = np.arange(len(y))
    _mesh(ax, x, y, data.to_numpy(), label)
    ax.set_ylabel(style.literal(along))
    return ax


def shade(ax: Axes, data: "xr.DataArray", label: str, **options: Any) -> None:
    """An array of two axes, with its gaps in grey."""
    y, x = data.dims
    _mesh(ax, data[x].to_numpy(), data[y].to_numpy(), data.to_numpy(), label, **options)
    ax.set(xlabel=style.literal(x), ylabel=style.literal(y), facecolor="#DDDDDD")


def _mesh(ax: Axes, x: Any, y: Any, values: np.ndarray, label: str, **options: Any) -> None:
    mesh = ax.pcolormesh(
        x, y, values, **{"vmin": 0, "cmap": "viridis", "rasterized": True} | options
    )
    ax.figure.colorbar(mesh, ax=ax, label=style.literal(label), pad=0.01)
