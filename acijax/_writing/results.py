"""Results as tables and datasets in physical units, and on disk."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._answers.results import AbstractResult, ACIResult, BackwardCIRResult, CIRResult
from .._storage.atomic import PathLike
from .._storage.versions import stamp
from . import files
from .fields import KINDS, fields_of, headings_of, labels_of
from .units import spelled

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def _arrays(result: AbstractResult) -> Iterator[tuple[str, Any]]:
    if isinstance(result, ACIResult):
        yield "aci", result.value
        if result._about.in_nats:
            signal, dispersion, _ = result._parts
            yield from (("signal", signal), ("dispersion", dispersion))
        paths = {"filter": result.filter, "smoother": result.smoother}
        for name, path in paths.items():
            yield from ((f"{name}_mean", path.mean), (f"{name}_std", path.std))
        yield from ((f"{name}_cov", path.cov) for name, path in paths.items())
        if result._about.in_nats:
            yield "expected", result.expected
        posterior = result._posterior
        yield from posterior._arrays().items()  # so that `cir` works on what is loaded
        if result._about.has_more_state:
            for name, path in (("filter", posterior.filter), ("smoother", posterior.smoother)):
                yield from ((f"joint_{name}_mean", path.mean), (f"joint_{name}_cov", path.cov))
        if result.densities is not None:
            yield "filter_density", result.densities.filter
            yield "smoother_density", result.densities.smoother
    elif isinstance(result, CIRResult | BackwardCIRResult):
        yield from (
            ("cir_objective", result.objective),
            ("cir_approximate", result.approximate),
            ("peak", result.peak),
        )
        if isinstance(result, CIRResult):
            yield from (("error_bound", result.error_bound), ("censored", result.censored))
            if result.thresholds.size:
                yield "cir_subjective", result.subjective


def _attributes(units: Sequence[str]) -> dict[str, str]:
    """CF allows an array just one unit, and knows no nats."""
    if len(set(units)) > 1:
        return {"comment": "Entries differ in their units, which follow from variable_units."}
    if units[0] == "nats":
        return {"units": "1", "comment": "In nats."}
    return {"units": spelled(units[0])} if units[0] else {}


def to_xarray(results: Sequence[Any]) -> "xr.Dataset":
    """A result, and perhaps its ranges beside it, which are NaN at any rows that they skip."""
    import xarray as xr

    from .records import time_index

    about, t = results[0]._about, np.asarray(results[0].t, float)
    questions, rows = {(str(x._about), x._about.divergence) for x in results}, results[-1].t
    index = time_index(results[0].t, about.frame)
    every = max(1, int(np.searchsorted(t, rows[1]))) if len(rows) > 1 else len(t)
    if len(questions) > 1 or (len(results) > 1 and not np.array_equal(t[::every], rows)):
        raise ValueError("These results are for different questions or times. Save them apart.")
    names = list(about.cause + about.hidden)
    fields = fields_of(about)
    coords: dict[str, Any] = {
        "time": index.to_numpy(),
        "t": ("time", t),
    }
    header = stamp("result") | {
        "samples": len(t),
        "every": every,
        "kinds": [KINDS[type(x)] for x in results],
        **{
            key: getattr(about, key)
            for key in (
                "cause",
                "effect",
                "hidden",
                "given",
                "uncertain",
                "earlier",
                "adjusted",
                "model",
                "method",
                "divergence",
            )
        },
        **{
            key: {k: np.asarray(x).tolist() for k, x in getattr(about, key).items()}
            for key in ("parameters", "settings")
        },
        "frame": dataclasses.asdict(about.frame),
    }
    variables = {}
    for result in results:
        if isinstance(result, ACIResult):
            coords |= labels_of(about)
            coords["variable_units"] = (
                "variable",
                [spelled(about.frame.unit(x)) or "1" for x in names],
            )
            if result.densities is not None:
                coords["grid"] = np.asarray(result.densities.grid) * about.frame.scale(names[0])
        elif isinstance(result, CIRResult):
            coords["threshold"] = header["thresholds"] = np.asarray(result.thresholds).tolist()
        for name, data in _arrays(result):
            dims, scale, units = fields[name]
            data = np.asarray(data) if scale is None else np.asarray(data, float) * scale
            if len(data) < len(t):
                some_rows = data
                data = np.full((len(t), *data.shape[1:]), False if scale is None else np.nan)
                data[::every] = some_rows
            variables[name] = ("time", *dims), data, _attributes(units)
    if "transfer" in variables:
        header["form"] = "adjoint"
    if "adjoint_root" in variables:
        header["rank"] = variables["adjoint_root"][1].shape[1]
        coords["rank"] = np.arange(header["rank"])
    if "delta" in variables:
        header["knots"] = variables["delta"][1].shape[1]
        coords["knot"] = np.arange(header["knots"])
    coords = {key: x for key, x in coords.items() if len(x)}
    return xr.Dataset(
        variables, coords, {"question": str(about), "acijax": files.described(header)}
    )


def to_pandas(results: Sequence[Any], *, whole: bool = False) -> "pd.DataFrame":
    """Without `whole`, matrices and what only `cir` needs are left out. Densities always are."""
    import pandas as pd

    from .records import time_index

    data, about, columns, units = to_xarray(results), results[0]._about, {}, {}
    index, fields = time_index(results[0].t, about.frame), fields_of(about)
    if index.name != "t":
        columns["t"] = data["t"].to_numpy()
    for name, variable in data.data_vars.items():
        is_plain = variable.ndim < 3 and "joint_" not in str(name) and "knot" not in variable.dims
        if "grid" not in variable.dims and (whole or is_plain):
            headings = headings_of(str(name), [data[dim].to_numpy() for dim in variable.dims[1:]])
            if len({*headings, *columns}) < len(headings) + len(columns):
                raise ValueError(
                    f"Two columns of {name} would share a heading. Use NetCDF or xarray."
                )
            columns |= dict(
                zip(headings, variable.to_numpy().reshape(len(index), -1).T, strict=True)
            )
            units |= dict(zip(headings, itertools.cycle(fields[str(name)].units)))
    table = pd.DataFrame(columns, index)
    table.attrs = {**data.attrs, "units": units}
    return table


def save(results: Sequence[Any], path: PathLike, *, overwrite: bool) -> None:
    forms = lambda: to_xarray(results), lambda: to_pandas(results, whole=True)
    files.write(path, *forms, overwrite=overwrite)
