"""Results as tables and datasets in physical units, and on disk."""

import dataclasses
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._answers.results import About, AbstractResult, ACIResult, BackwardCIRResult, CIRResult
from .._base.arrays import as_float
from .._inputs.frame import Frame
from .._inputs.gaussian import Gaussian
from .._inputs.record import unchecked
from .._methods.chain import Chain
from .._methods.grid.densities import Densities
from .._storage.atomic import PathLike, atomic
from .._storage.versions import check_stamp, stamp

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_KINDS = {ACIResult: "aci", CIRResult: "cir", BackwardCIRResult: "backward_cir"}


class Field(NamedTuple):
    """A stored quantity. Model units times `scale` are in `unit`."""

    dims: tuple[str, ...]  # after time
    scale: Any
    unit: str


def _fields(about: About) -> dict[str, Field]:
    frame, names = about.frame, about.cause + about.hidden
    scale, (length, word) = np.array([frame.scale(x) for x in names]), frame.duration()
    unit = ", ".join(dict.fromkeys(frame.unit(x) or "1" for x in names))
    nats, span = Field((), 1.0, "nats"), Field((), length, f"{word}s" if word else "1")
    vector, pair = Field(("variable",), scale, unit), ("variable", "other")
    matrix = Field(pair, np.outer(scale, scale), f"({unit})²")
    fields = dict.fromkeys(("aci", "signal", "dispersion", "peak"), nats)
    fields |= dict.fromkeys(("cir_objective", "cir_approximate", "error_bound"), span)
    for path in ("filter", "smoother", "online"):
        fields |= {f"{path}_mean": vector, f"{path}_std": vector, f"{path}_cov": matrix}
        fields[f"{path}_density"] = Field(("grid",), 1 / scale[0], f"1/({unit})")
    return fields | {
        "cir_subjective": span._replace(dims=("threshold",)),
        "censored": Field((), None, ""),
        "gain": Field(pair, np.outer(scale, 1 / scale), ""),
    }


def _arrays(result: AbstractResult) -> Iterator[tuple[str, Any]]:
    if isinstance(result, ACIResult):
        yield from (
            ("aci", result.value),
            ("signal", result.signal),
            ("dispersion", result.dispersion),
        )
        paths = {"filter": result.filter, "smoother": result.smoother}
        for name, path in paths.items():
            yield from ((f"{name}_mean", path.mean), (f"{name}_std", path.std))
        yield from ((f"{name}_cov", path.cov) for name, path in paths.items())
        if isinstance(chain := result._lags, Chain):  # so that `cir` works on what is loaded
            yield "gain", chain.E
            if result._about.method == "KalmanBucy":
                yield from (
                    ("online_mean", chain.smoother.mean),
                    ("online_cov", chain.smoother.cov),
                )
        if result.densities is not None:
            yield from zip(
                ("filter_density", "smoother_density"), result.densities[1:], strict=True
            )
    elif isinstance(result, CIRResult | BackwardCIRResult):
        yield from (
            ("cir_objective", result.objective),
            ("cir_approximate", result.approximate),
            ("peak", result.peak),
        )
        if isinstance(result, CIRResult):
            yield from (("error_bound", result.error_bound), ("censored", result.censored))
            yield from [("cir_subjective", result.subjective)] * bool(result.thresholds.size)


def to_xarray(results: Sequence[Any]) -> "xr.Dataset":
    """One or more results of the same question, side by side."""
    import xarray as xr

    from .records import time_index

    about, t = results[0]._about, np.asarray(results[0].t, float)
    if any(
        str(x._about) != str(about) or not np.array_equal(x.t, results[0].t) for x in results[1:]
    ):
        raise ValueError("These results are for different questions or times. Save them apart.")
    fields, names = _fields(about), list(about.cause + about.hidden)
    coords: dict[str, Any] = {
        "time": time_index(results[0].t, about.frame).to_numpy(),
        "t": ("time", t),
    }
    header = stamp("result") | {
        "samples": len(t),
        "kinds": [_KINDS[type(x)] for x in results],
        **{
            key: getattr(about, key)
            for key in ("cause", "effect", "hidden", "given", "model", "method")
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
            coords |= {"variable": names, "other": names}
            if result.densities is not None:
                coords["grid"] = np.asarray(result.densities.grid) * about.frame.scale(names[0])
        elif isinstance(result, CIRResult):
            coords["threshold"] = header["thresholds"] = np.asarray(result.thresholds).tolist()
        for name, data in _arrays(result):
            dims, scale, unit = fields[name]
            data = np.asarray(data) if scale is None else np.asarray(data, float) * scale
            variables[name] = (("time", *dims), data, {"units": unit} if unit else {})
    coords = {key: x for key, x in coords.items() if len(x)}
    # A "#" would start a comment for some readers of CSV.
    about_json = json.dumps(header).replace("#", "\\u0023")
    return xr.Dataset(variables, coords, {"question": str(about), "acijax": about_json})


def _columns(name: str, labels: Sequence[Any]) -> list[str]:
    """Our own word comes first, so that no spreadsheet takes a heading for a formula."""
    return [
        "_".join([name, *(str(axis[i]) for axis, i in zip(labels, index, strict=True))])
        for index in np.ndindex(*map(len, labels))
    ]


def to_pandas(results: Sequence[Any], *, whole: bool = False) -> "pd.DataFrame":
    """Without `whole`, matrices are left out. Densities always are."""
    import pandas as pd

    from .records import time_index

    data, columns, units = to_xarray(results), {}, {}
    index = time_index(results[0].t, results[0]._about.frame)
    if index.name != "t":
        columns["t"] = data["t"].to_numpy()
    for name, variable in data.data_vars.items():
        if "grid" not in variable.dims and (whole or variable.ndim < 3):
            headings = _columns(str(name), [data[dim].to_numpy() for dim in variable.dims[1:]])
            if len({*headings, *columns}) < len(headings) + len(columns):
                raise ValueError(
                    f"Two columns of {name} would share a heading. Use NetCDF or xarray."
                )
            columns |= dict(
                zip(headings, variable.to_numpy().reshape(len(index), -1).T, strict=True)
            )
            units |= dict.fromkeys(headings, variable.attrs.get("units", ""))
    table = pd.DataFrame(columns, index)
    table.attrs = {**data.attrs, "units": units}
    return table


def save(results: Sequence[Any], path: PathLike, *, overwrite: bool) -> None:
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".nc"):
        raise ValueError(f"Results are saved as .csv or .nc, so {path} needs one of those endings.")
    with atomic(path, overwrite=overwrite) as draft:
        if suffix == ".nc":
            to_xarray(results).to_netcdf(draft, engine="h5netcdf")
        else:
            # The description rides in a last column, so that the file stays a plain table.
            table = to_pandas(results, whole=True)
            table = table.assign(acijax=[table.attrs["acijax"]] + ["."] * (len(table) - 1))
            table.to_csv(draft)


def load_result(path: PathLike, *, ranges: bool = False) -> Any:
    """A saved result. With `ranges`, the CIR that was saved beside an ACI result."""
    import pandas as pd
    import xarray as xr

    path = Path(path).expanduser()
    with path.open("rb") as file:
        netcdf = file.read(4) == b"\x89HDF"
    try:
        if netcdf:
            source: Any = xr.load_dataset(
                path, engine="h5netcdf", decode_times=False, decode_timedelta=False
            )
        else:
            source = pd.read_csv(path, dtype=str)  # so that NumPy converts each number exactly
        header = json.loads(source.attrs["acijax"] if netcdf else source["acijax"][0])
    except (KeyError, TypeError, ValueError, OSError):
        header, source = {}, None
    check_stamp(header, "result", path)
    kind = "cir" if ranges else header["kinds"][0]
    if kind not in header["kinds"]:
        raise ValueError(f"{path} holds no CIR. Load it without `ranges`, and call `cir`.")
    try:
        return _rebuild(kind, header, source, netcdf)
    except (KeyError, ValueError) as error:
        raise ValueError(
            f"{path} is damaged or has been edited ({error}). Save it again."
        ) from None


def _rebuild(kind: str, header: dict[str, Any], source: Any, netcdf: bool) -> AbstractResult:
    roles = {key: tuple(header[key]) for key in ("cause", "effect", "hidden", "given")}
    numbers: dict[str, Any] = {
        key: {k: as_float(x) for k, x in header[key].items()} for key in ("parameters", "settings")
    }
    frame = Frame.from_json(header["frame"])
    about = About(**roles, model=header["model"], method=header["method"], frame=frame, **numbers)
    names, fields = about.cause + about.hidden, _fields(about)
    labels = {"variable": names, "other": names, "threshold": header.get("thresholds", [])}
    times = unchecked(np.asarray(source["t"], float), {})
    if not (np.diff(times.t) > 0).all():
        raise ValueError("its rows are out of order")
    if len(times.t) != header["samples"]:
        raise ValueError(f"it has {len(times.t)} of its {header['samples']} rows")

    def read(name: str) -> Any:
        dims, scale, _ = fields[name]
        axes = [labels.get(dim, ()) for dim in dims]
        if netcdf and (name in source or all(map(len, axes))):
            data = source[name].to_numpy()
        else:
            headings = _columns(name, axes)
            data = source[headings].to_numpy() if headings else np.zeros(0)
            data = data == "True" if scale is None else data.astype(float)
            data = data.reshape(len(times.t), *map(len, axes))
        return jnp.asarray(data.astype(bool)) if scale is None else as_float(data / scale, name)

    def path(name: str) -> Gaussian:
        return Gaussian(read(f"{name}_mean"), read(f"{name}_cov"))

    if kind == "aci":
        filter, smoother, value, chain, densities = (
            path("filter"),
            path("smoother"),
            read("aci"),
            None,
            None,
        )
        if about.method != "Grid":
            online = about.method == "KalmanBucy"
            chain = Chain(
                filter,
                path("online") if online else smoother,
                read("gain"),
                not online or len(names) == 1,
            )
        elif netcdf:
            grid = as_float(source["grid"].to_numpy() / frame.scale(names[0]))
            densities = Densities(grid, read("filter_density"), read("smoother_density"))
        ok = jnp.isfinite(value).all()
        return ACIResult(
            times.t, value, filter, smoother, ok, about, chain, times._residual, True, densities
        )
    objective, approximate, peak = map(read, ("cir_objective", "cir_approximate", "peak"))
    if kind == "backward_cir":
        return BackwardCIRResult(times.t, objective, approximate, peak, about)
    subjective, thresholds = read("cir_subjective"), as_float(labels["threshold"])
    bound, censored, ok = (read("error_bound"), read("censored"), jnp.isfinite(objective).all())
    return CIRResult(
        times.t, objective, approximate, subjective, thresholds, peak, bound, censored, ok, about
    )
