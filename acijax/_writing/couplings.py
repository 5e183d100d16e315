"""A link's strength through time as a table and a dataset, and on disk."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from .._answers.coupling.result import Coupling
from .._base.arrays import as_float
from .._inputs.frame import Frame
from .._inputs.gaussian import Gaussian
from .._storage.atomic import PathLike
from .._storage.versions import stamp
from . import files

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_IN_NATS = "realised", "aci"


def to_pandas(coupling: Coupling) -> "pd.DataFrame":
    import pandas as pd

    from .records import time_index

    index, p_value = time_index(coupling.t, coupling._frame), float(coupling.p_value)
    columns = {
        **({} if index.name == "t" else {"t": coupling.t}),
        "strength": coupling.strength.mean[:, 0],
        "strength_std": coupling.strength.std[:, 0],
        "realised": coupling.realised,
        "aci": coupling.aci,
    }
    header = stamp("coupling") | {
        "samples": len(index),
        "p_value": p_value,
        **{role: getattr(coupling, role) for role in ("cause", "effect", "hidden")},
        "model": coupling._model,
        "frame": dataclasses.asdict(coupling._frame),
    }
    table = pd.DataFrame({name: np.asarray(x, float) for name, x in columns.items()}, index)
    table.attrs = {
        "question": coupling._link,
        "p_value": p_value,
        "acijax": files.described(header),
    }
    return table


def to_xarray(coupling: Coupling) -> "xr.Dataset":
    import xarray as xr

    table, nats = to_pandas(coupling), {"comment": "In nats."}
    variables = {
        name: ("time", table[name].to_numpy(), {"units": "1"} | (nats if name in _IN_NATS else {}))
        for name in ("strength", "strength_std", *_IN_NATS)
    }
    coords = {"time": table.index.to_numpy(), "t": ("time", np.asarray(coupling.t, float))}
    return xr.Dataset(variables, coords, table.attrs)


def save(coupling: Coupling, path: PathLike, *, overwrite: bool) -> None:
    files.write(path, coupling.to_xarray, coupling.to_pandas, overwrite=overwrite)


def rebuild(header: dict[str, Any], source: Any) -> Coupling:
    t, mean, std, realised, aci = (
        np.asarray(source[name], float) for name in ("t", "strength", "strength_std", *_IN_NATS)
    )
    if not np.isfinite([mean, std]).all():
        raise ValueError("a strength is missing")
    return Coupling(
        t=files.times_of(t, header["samples"]).t,
        strength=Gaussian(mean[:, None], std[:, None, None] ** 2),
        p_value=as_float(header["p_value"]),
        realised=as_float(realised),
        aci=as_float(aci),
        **{role: tuple(header[role]) for role in ("cause", "effect", "hidden")},
        _model=header["model"],
        _frame=Frame.from_json(header["frame"]),
    )
