"""One field from a NetCDF file."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import h5py
import xarray as xr

from .._base.names import is_bounds, listing, suggest
from .._execution.devices import require_memory

_COPIES = 8  # of the field, that are held at once while it is mapped


def read_field(path: Path, variable: str | None) -> xr.DataArray:
    """Without a `variable`, the file must have only one that has several axes."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    engine = "h5netcdf" if h5py.is_hdf5(path) else "scipy"
    with _naming_damage(path):
        data = xr.open_dataset(path, engine=engine, decode_times=False, cache=False)
    with data:
        name = _chosen(data, variable, path)
        require_memory(_COPIES * data[name].size, f"A map of {name!r}", "Coarsen or cut it first.")
        with _naming_damage(path):
            field = _centred(data)[[name]].load()
    return _with_dates(field)[name]


@contextlib.contextmanager
def _naming_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, TypeError, LookupError, RuntimeError, OverflowError):
        raise ValueError(
            f"{path} is not a NetCDF file, or is damaged. Save the field as NetCDF again."
        ) from None


def _chosen(data: xr.Dataset, variable: str | None, path: Path) -> str:
    names = [str(name) for name, x in data.data_vars.items() if x.ndim > 1]
    names = [name for name in names if not is_bounds(name)]
    if variable is not None and variable not in names:
        raise ValueError(f"{path} has no field {variable!r}. {suggest(variable, names)}")
    if variable is None and len(names) != 1:
        remedy = "Name one with --variable." if names else "For a few series, use `acijax analyse`."
        raise ValueError(f"The fields in {path} are {listing(names)}. {remedy}")
    return variable or names[0]


def _centred(data: xr.Dataset) -> xr.Dataset:
    """With each time at the middle of its bounds, since some models stamp a month with its end."""
    for name, axis in [*data.coords.items()]:
        bounds = axis.attrs.get("bounds")
        if " since " in str(axis.attrs.get("units")) and bounds in data.variables:
            about = {key: x for key, x in axis.attrs.items() if key != "bounds"}
            middles = data[bounds].transpose(*axis.dims, ...).to_numpy().mean(-1)
            data = data.assign_coords({name: (axis.dims, middles, about)})
    return data


def _with_dates(data: xr.Dataset) -> xr.Dataset:
    """Months are no fixed length of time, so only a calendar of equal ones can count them."""
    for axis in data.coords.values():
        if str(axis.attrs.get("units", "")).lower().startswith("months since"):
            axis.attrs["calendar"] = "360_day"
    return xr.decode_cf(data, decode_timedelta=False)
