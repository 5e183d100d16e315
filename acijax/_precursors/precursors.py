"""The steps of `precursor_map`, in order."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, PRNGKeyArray

from .._base.names import is_bounds, listing
from .grid import anomalies, areas, inside, usable_cells
from .modes import Fitted, Reduced, Rows, maps_of
from .times import Times, with_time_first

_ROWS_FOR_A_MODE = 6


def precursors(
    field: Any, index: Any, modes: int | None, level: float, surrogates: int, key: PRNGKeyArray
) -> xr.Dataset:
    field = _as_field(field)
    times, weights = Times.of(field["time"]), areas(field)
    rows, terms = times.rows(), times.cycle_and_trend()
    values = np.full((len(terms), weights.size), np.nan)
    values[rows] = field.to_numpy().reshape(len(rows), -1)
    values = anomalies(values, terms)
    used, area = usable_cells(values), weights.to_numpy().ravel()
    if used.sum() < 2:
        raise ValueError(
            "Fewer than two of the field's cells vary and have most of their values. Pass another "
            "variable or region, or cut the record to the times that have data."
        )

    if isinstance(index, Mapping) and not isinstance(index, xr.Dataset):
        box = used & inside(field, index).to_numpy().ravel()
        series, about = _box_mean(values, area * box), {"cells": int(box.sum())}
    else:
        series, about = _given_index(index, times, terms), {}
    both = np.isfinite(series) & np.isfinite(values[:, used]).any(1)
    modes = _mode_count(modes, int((both[1:] & both[:-1]).sum()))
    span = slice(*np.flatnonzero(both)[[0, -1]] + [0, 1])
    series, reduced = series[span], Reduced.of(values[span][:, used], area[used], modes)
    modes = min(modes, reduced.components.shape[1] - 1)
    if modes < 1:
        raise ValueError("The field is a single pattern, so it has nothing to map beside an index.")

    indices = [series, *_surrogates(series, surrogates, key)]
    fits = [Fitted.of(reduced, x, modes) for x in indices]
    value, means = maps_of(fits)
    if not np.isfinite(value).all():
        raise ValueError(
            "The model that was fitted to the modes is unstable or singular. Use fewer `modes`, "
            "and see that the index is not a copy of the field at other times."
        )
    # A surrogate whose model failed counts against the map.
    chance = np.nan_to_num(means[1:], nan=np.inf)
    p_values = (1 + (chance >= means[0]).sum(0)) / (1 + surrogates)
    kept = (rows >= span.start) & (rows < span.stop)
    own = rows[kept] - span.start

    def on_grid(x: np.ndarray, fill: Any = np.nan, **about: str) -> xr.DataArray:
        like = weights if x.ndim == 1 else field.isel(time=kept)
        full = np.full((*x.shape[:-1], len(used)), fill, x.dtype)
        full[..., used] = x
        return xr.DataArray(full.reshape(like.shape), like.coords, like.dims, attrs=about)

    nats, resolved = {"units": "1", "comment": "In nats."}, (fits[0].patterns ** 2).sum(0)
    shares = area[used] * reduced.values.var(0)
    return xr.Dataset(
        {
            "aci": on_grid(value[own], **nats),
            "mean_aci": on_grid(means[0], **nats),
            "chance": on_grid(np.quantile(chance, 1 - level, 0, method="higher"), **nats),
            "p_value": on_grid(p_values),
            "significant": on_grid(_stand_out(means, level), False),
            "index": ("time", series[own], {"comment": "Without cycles or trend."} | about),
        },
        attrs={
            "modes": modes,
            "resolved": shares @ resolved / (shares @ (resolved + fits[0].unresolved)),
            "level": level,
            "surrogates": surrogates,
            "removed": "trend" if terms.shape[1] == 2 else "cycles and trend",
        },
    )


def _stand_out(means: Float[np.ndarray, "1+surrogates cells"], level: float) -> np.ndarray:
    """The cells of the first map that score higher than nearly every other map does anywhere. The
    root of a mean ACI is near enough to Gaussian that cells' scores can be compared."""
    roots = np.sqrt(means)
    scores = (roots - np.nanmean(roots, 0)) / np.nanstd(roots, 0)
    highest = np.nan_to_num(scores[1:].max(1, keepdims=True), nan=np.inf)
    return (1 + (~(highest < scores[0])).sum(0)) / len(means) <= level


def _only_array(data: Any, what: str) -> xr.DataArray:
    if isinstance(data, xr.Dataset):
        names = [str(x) for x in data.data_vars if not is_bounds(str(x))]
        if len(names) != 1:
            raise ValueError(f"The {what} is a dataset of {listing(names)}. Pass one of those.")
        data = data[names[0]]
    if not isinstance(data, xr.DataArray) or data.dtype.kind not in "fiu":
        raise ValueError(f"The {what} must be an xarray `DataArray` of numbers, with its times.")
    return data


def _as_field(field: Any) -> xr.DataArray:
    field = with_time_first(_only_array(field, "field").squeeze(drop=True), "field")
    if field.ndim < 2:
        raise ValueError("The field has only one cell. For a few series, use `discover`.")
    if (np.abs(field) >= 1e30).any():
        raise ValueError(
            "The field has values of 1e30 or more, which look like marks of gaps. Make them NaN, "
            "as with `field.where(abs(field) < 1e30)`."
        )
    return field


def _box_mean(values: Float[np.ndarray, "rows cells"], weights: np.ndarray) -> Rows:
    if not weights.any():
        raise ValueError("The box is empty: its cells are all land or gaps. Move or widen it.")
    total = np.isfinite(values) @ weights
    return np.nan_to_num(values) @ weights / np.where(total > 0, total, np.nan)


def _given_index(index: Any, times: Times, terms: np.ndarray) -> Rows:
    if isinstance(index, pd.Series | pd.DataFrame):
        index = index.to_timestamp() if isinstance(index.index, pd.PeriodIndex) else index
        index = index.tz_convert(None) if getattr(index.index, "tz", None) else index
        index = index.rename_axis("time")
    index = index.to_xarray() if hasattr(index, "to_xarray") else index
    index = with_time_first(_only_array(index, "index").squeeze(drop=True), "index")
    if index.ndim != 1:
        raise ValueError(
            f"The index must be one series, but has the axes {index.dims}. Average over the "
            "others, or pass a box of the field, as in {'lat': (-5, 5), 'lon': (190, 240)}."
        )
    series = times.on_rows(index)
    if not np.isfinite(series).any():
        first, last = index["time"].to_numpy()[[0, -1]]
        raise ValueError(
            f"The times of the index, from {first} to {last}, do not overlap the field's. Pass an "
            "index for the same period."
        )
    anomaly = anomalies(series[:, None], terms)[:, 0]
    if np.isfinite(series).sum() > terms.shape[1] and not np.isfinite(anomaly).any():
        raise ValueError("The index is nothing but a trend and an annual cycle. Pass another.")
    return anomaly


def _mode_count(modes: int | None, pairs: int) -> int:
    most = pairs // _ROWS_FOR_A_MODE - 1
    if most < 3:
        raise ValueError(
            f"The field and the index overlap in only {pairs} consecutive rows, and a map needs "
            f"{4 * _ROWS_FOR_A_MODE} at least. Pass longer records."
        )
    if modes is not None and modes > most:
        raise ValueError(f"{pairs} rows can fit at most {most} `modes`. Ask for fewer.")
    return modes or min(most, 30, max(3, pairs // 25))


def _surrogates(series: Rows, count: int, key: PRNGKeyArray) -> Float[np.ndarray, "count rows"]:
    """With the series' spectrum and gaps, and random phases."""
    seen, rows = np.isfinite(series), np.arange(len(series))
    spectrum = np.fft.rfft(np.interp(rows, rows[seen], series[seen]))
    phases = np.asarray(jax.random.uniform(key, (count, len(spectrum))), float)
    return np.where(seen, np.fft.irfft(spectrum * np.exp(2j * np.pi * phases), len(rows)), np.nan)
