"""Real records, as the paper uses them.

The ENSO files were curated by Marios Andreou, Nan Chen and Erik Bollt from NOAA's GODAS,
ERSST v5 and the NCEP–NCAR Reanalysis 1 (github.com/marandmath/ACI_code, MIT licence).
"""

import os
from pathlib import Path

import numpy as np
from jaxtyping import Float

from ._inputs.frame import Frame
from ._inputs.record import Record, framed
from ._storage.atomic import PathLike
from .models import ENSO

__all__ = ["enso", "enso_sst_pattern"]

_SOURCE = (
    "https://raw.githubusercontent.com/marandmath/ACI_code/"
    "733c49fc5a36a5dad857608ef550a8f836466144/ENSO_DATA/"
)
_OCEAN, _WALKER, _WIND = "GODAS_u_h_W_T_C_T_E.mat", "GODAS_I.mat", "NCEP-NCAR_tau.mat"
_LONGITUDE = "lon_sst.mat"
_REGRESSION = "nino3.4ssta_regression_constant_T_E_T_C_h_W_coeffs.mat"
_SHA256 = {
    _OCEAN: "ab1a4b382b3b89bb986fea09e3dcb11d5cab09e354771565ad9bce7183226404",
    _WALKER: "482232874df66a5b7ada502c9b6521a15fb8c43c0a2f92d42093bc4c3209b6b3",
    _WIND: "856d8e29da7b0fc47a732def55bc650e6a18d0b8281dd448f4ae9e1648c59184",
    _LONGITUDE: "3aa0ba0e1ce4f4cdf492a24273e7c41fe7e6a4b4518c6d53e0f939989e175aa5",
    _REGRESSION: "f6ed2c1b00cd7c4eb7d4cc196956627203a0d0ad2e8af49d44e68b1ba1199ea0",
}
_FIRST, _END, _STEPS = 1982, 2018, 43_200


def enso(path: PathLike | None = None, *, monthly: bool = False) -> Record:
    """The paper's ENSO record of 1982–2017: 43,200 steps, in `models.ENSO`'s units.

    The calendar year is 1982 + t / 6. `path` is a copy of the folder ENSO_DATA of the
    authors' repository. Without it, the files are downloaded once and cached.

    The paper interpolates. With `monthly`, it is the 432 monthly means themselves, for
    `Sampled(models.ENSO(), averaged=models.ENSO.variables)`.
    """
    u, h_W, T_C, T_E = _load(path, _OCEAN, "u_obs", "h_W_obs", "T_C_obs", "T_E_obs")
    (walker,) = _load(path, _WALKER, "I_obs")
    day, wind = _load(path, _WIND, "tau_day", "tau_smoothed")

    def months(x: np.ndarray, since: int) -> np.ndarray:
        return x.ravel()[12 * (_FIRST - since) : 12 * (_END - since)]

    series = {
        "u": months(u, 1980),
        "h_W": months(h_W, 1980),
        "T_C": months(T_C, 1950),
        "T_E": months(T_E, 1950),
        "tau": wind[(day >= _FIRST) & (day < _END)],
        "I": months(walker, 1980),
    }
    grid = np.linspace(0, 1, _STEPS + 1)
    values = {}
    for name, x in series.items():
        expected = (365 if name == "tau" else 12) * (_END - _FIRST)
        if len(x) != expected or not np.isfinite(x).all():
            raise ValueError(
                f"The files in {path} do not hold all of {name!r} for 1982–2017. Copy "
                "them again, or leave out the folder to download them."
            )
        if not monthly:
            x = np.interp(grid, np.linspace(0, 1, len(x)), x)
        elif name == "tau":
            days = np.tile([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31], _END - _FIRST)
            x = np.add.reduceat(x, np.cumsum(days) - days) / days
        values[name] = x / ENSO.scales.get(name, 1.0)
    if monthly:
        return framed(Record(np.arange(len(values["I"])) / 2, values), Frame.of(ENSO(), _FIRST))
    values["I"] = values["I"].clip(0.01, 3.99)  # where the model's noise on I is not zero
    return framed(Record(0.005 * np.arange(1, _STEPS + 2), values), Frame.of(ENSO(), _FIRST))


def enso_sst_pattern(path: PathLike | None = None) -> Float[np.ndarray, "longitudes 4"]:
    """Rows of (longitude in °E, a, b, c): the SST anomaly there is a + b T_E + c T_C.

    This is the authors' regression, for `plot.hovmoller`. `path` is as for `enso`.
    """
    (longitude,) = _load(path, _LONGITUDE, "lon_sst")
    (weights,) = _load(path, _REGRESSION, "reg_te_tc_hw_ssta")
    pattern = np.column_stack([longitude.ravel(), weights[:, :3]])
    return pattern[np.isfinite(pattern).all(1)]


def _load(folder: PathLike | None, name: str, *keys: str) -> list[np.ndarray]:
    file = _download(name) if folder is None else Path(folder).expanduser() / name
    if not file.is_file():
        raise FileNotFoundError(
            f"There is no {name} in {folder}. The folder should be a copy of ENSO_DATA "
            "from github.com/marandmath/ACI_code."
        )
    from ._reading.containers import read_mat

    arrays = read_mat(file)
    if absent := [key for key in keys if key not in arrays]:
        raise ValueError(f"{file} has no variable {absent[0]!r}. Copy the file again.")
    return [arrays[key] for key in keys]


def _download(name: str) -> Path:
    import pooch

    cache = pooch.create(
        pooch.os_cache("acijax"), _SOURCE, registry=_SHA256, env="ACIJAX_CACHE", retry_if_failed=2
    )
    try:
        return Path(cache.fetch(name))
    except (OSError, ValueError) as error:
        if isinstance(error, OSError) and _is_from_the_disk(error):
            raise _unusable_cache(cache.abspath, name, error) from error
        cause = "its hash is wrong" if isinstance(error, ValueError) else type(error).__name__
        raise ConnectionError(
            f"Could not download {_SOURCE}{name} ({cause}). To work offline, copy the "
            "folder ENSO_DATA from github.com/marandmath/ACI_code, and pass its path as "
            "`datasets.enso(path)` or `--data FOLDER`."
        ) from error


def _is_from_the_disk(error: OSError) -> bool:
    """Requests wraps the network's errors in its own, which have no number. Pooch does that to a
    lack of permission."""
    if isinstance(error, ConnectionError | TimeoutError):
        return False
    return isinstance(error, PermissionError) or isinstance(error.errno, int)


def _unusable_cache(folder: Path, name: str, error: OSError) -> OSError:
    # Unlike Path's, these tests do not raise where a folder may not be entered.
    files = [path for path in (folder, *folder.parents) if os.path.isfile(path)]
    if files:
        cause = f"{files[0]} is a file"
    elif os.path.isdir(folder / name):
        cause = f"{folder / name} is a folder"
    else:
        cause = error.strerror or getattr(error.__cause__, "strerror", None) or str(error)
    return OSError(
        f"Cannot keep {name} in the cache folder {folder} ({cause}). Set the environment "
        "variable ACIJAX_CACHE to a folder that you can write to and that has room."
    )
