"""A network as a dataset, and on disk."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from .._answers.network import Network
from .._base.arrays import as_float
from .._inputs.frame import Frame
from .._storage.atomic import PathLike
from .._storage.versions import stamp
from . import files

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def to_xarray(network: Network) -> "xr.Dataset":
    import xarray as xr

    from .records import time_index

    pairs = list(network.links)
    frame = network._frame
    length, word = frame.duration()

    def stacked(series: dict[Any, Any]) -> np.ndarray:
        return np.stack([series[pair] for pair in pairs], 1)

    dims = ("time", "pair")
    nats = {"units": "1", "comment": "In nats."}
    variables: dict[str, Any] = {"aci": (dims, stacked(network.links).astype(float), nats)}
    if network.ranges:
        spans = length * stacked(network.ranges).astype(float)
        variables["cir_objective"] = dims, spans, {"units": f"{word}s" if word else "1"}
        variables["censored"] = dims, stacked(network.censored)
    coords = {
        "time": time_index(network.t, frame).to_numpy(),
        "t": ("time", np.asarray(network.t, float)),
        "cause": ("pair", [pair[0] for pair in pairs]),
        "effect": ("pair", [pair[1] for pair in pairs]),
    }
    header = stamp("network") | {
        "samples": len(network.t),
        "pairs": pairs,
        "variables": network.variables,
        "skipped": network._skipped,
        "adjusted": network._adjusted,
        "frame": dataclasses.asdict(frame),
    }
    return xr.Dataset(variables, coords, {"acijax": files.described(header)})


def save(network: Network, path: PathLike, *, overwrite: bool) -> None:
    """A table has one pair's rows after another's."""
    from .records import as_text

    def table() -> "pd.DataFrame":
        rows = data.to_dataframe(["pair", "time"]).droplevel("pair")
        rows = rows.assign(cause=rows.cause.map(as_text), effect=rows.effect.map(as_text))
        rows = rows[["t", "cause", "effect", *data.data_vars]]
        rows.attrs = data.attrs
        return rows  # pyright: ignore[reportReturnType]

    data = to_xarray(network)
    files.write(path, lambda: data, table, overwrite=overwrite)


def rebuild(header: dict[str, Any], source: Any, netcdf: bool) -> Network:
    pairs = [tuple(pair) for pair in header["pairs"]]
    frame = Frame.from_json(header["frame"])

    def read(name: str) -> np.ndarray:
        values = source[name].to_numpy()
        return values.T if netcdf else values.reshape(len(pairs), -1)

    t = np.atleast_2d(read("t").astype(float))
    if (t != t[0]).any():
        raise ValueError("its rows are out of order")
    times = files.times_of(t[0], header["samples"]).t
    links = dict(zip(pairs, map(as_float, read("aci").astype(float)), strict=True))
    ranges = censored = {}
    if "cir_objective" in source:
        spans = read("cir_objective").astype(float) / frame.duration()[0]
        flags = read("censored").astype(str) == "True"
        ranges = dict(zip(pairs, map(as_float, spans), strict=True))
        censored = dict(zip(pairs, map(jnp.asarray, flags), strict=True))
    skipped = tuple((tuple(pair), reason) for pair, reason in header["skipped"])
    about = tuple(header["variables"]), skipped, frame
    return Network(times, links, *about, ranges, censored, header.get("adjusted", False))
