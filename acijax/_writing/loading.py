"""Results, back from disk."""

import dataclasses
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._answers.results import About, AbstractResult, ACIResult, BackwardCIRResult, CIRResult
from .._base.arrays import as_float
from .._divergences.focus import BUILT_IN, Measures
from .._inputs.frame import Frame
from .._inputs.gaussian import Gaussian
from .._methods.grid.densities import Densities
from .._numerics.smoother_step import Adjoint
from .._posteriors.base import AbstractPosterior
from .._posteriors.chain import Chain, LowRankChain
from .._posteriors.gaussian import ChainPosterior
from .._posteriors.stored import StoredPosterior
from .._posteriors.tabulated import TabulatedPosterior
from .._storage.atomic import PathLike
from .._storage.versions import check_stamp
from . import couplings, files, maps, networks
from .fields import fields_of, headings_of, labels_of


def load_result(path: PathLike, *, ranges: bool = False) -> Any:
    """Load a saved result, network, coupling or map.

    **Arguments:**

    - `path`: a .csv or .nc file that its `save` wrote.
    - `ranges`: whether to load the CIR that was saved beside an ACI result, in place of that
      result.
    """
    path = Path(path).expanduser()
    header, source, netcdf = files.read(path)
    kinds = {f"acijax-{kind}": kind for kind in ("network", "coupling", "map")}
    kind = kinds.get(str(header.get("format")), "result")
    check_stamp(header, kind, path)
    if ranges and kind == "coupling":
        raise ValueError(f"{path} holds a coupling, which has no CIR. Load it without `ranges`.")
    if ranges and kind == "map":
        raise ValueError(
            f"{path} holds a map, whose ranges are its `cir`. Load it without `ranges`."
        )
    if ranges and kind == "result" and "cir" not in header.get("kinds", ["cir"]):
        raise ValueError(f"{path} holds no CIR. Load it without `ranges`, and call `cir`.")
    try:
        if kind == "network":
            return networks.rebuild(header, source, netcdf)
        if kind == "map":
            return maps.rebuild(header, source)
        if kind == "coupling":
            return couplings.rebuild(header, source)
        return _rebuild("cir" if ranges else header["kinds"][0], header, source, netcdf)
    except (KeyError, ValueError) as error:
        raise ValueError(
            f"{path} is damaged or has been edited ({error}). Save it again."
        ) from None


def _rebuild(kind: str, header: dict[str, Any], source: Any, netcdf: bool) -> AbstractResult:
    about = _about(header)
    every = header.get("every", 1) if kind == "cir" else 1
    stored = _Stored(header, about, source, netcdf, every)
    if kind == "aci":
        return _aci(stored, about)
    t = stored.times.t[::every]
    objective, approximate, peak = map(stored.read, ("cir_objective", "cir_approximate", "peak"))
    if kind == "backward_cir":
        return BackwardCIRResult(t, objective, approximate, peak, about)
    return CIRResult(
        t=t,
        objective=objective,
        approximate=approximate,
        subjective=stored.read("cir_subjective"),
        thresholds=as_float(stored.labels["threshold"]),
        peak=peak,
        error_bound=stored.read("error_bound"),
        censored=stored.read("censored"),
        ok=jnp.isfinite(objective).all(),
        _about=about,
    )


def _about(header: dict[str, Any]) -> About:
    return About(
        cause=tuple(header["cause"]),
        effect=tuple(header["effect"]),
        hidden=tuple(header["hidden"]),
        given=tuple(header["given"]),
        uncertain=tuple(header.get("uncertain", ())),
        earlier=tuple(map(tuple, header.get("earlier", ()))),
        adjusted=header.get("adjusted", False),
        model=header["model"],
        method=header["method"],
        divergence=header.get("divergence", "RelativeEntropy"),
        frame=Frame.from_json(header["frame"]),
        parameters={name: as_float(x) for name, x in header["parameters"].items()},
        settings={name: as_float(x) for name, x in header["settings"].items()},
    )


class _Stored:
    """The quantities in a file, in the model's units, at every so many of its rows."""

    def __init__(self, header: dict[str, Any], about: About, source: Any, netcdf: bool, every: int):
        self.header, self.source, self.netcdf, self.every = header, source, netcdf, every
        self.fields = fields_of(about)
        self.labels: dict[str, Any] = labels_of(about) | {
            "threshold": header.get("thresholds", []),
            "rank": range(header.get("rank", 0)),
            "knot": range(header.get("knots", 0)),
        }
        self.times = files.times_of(np.asarray(source["t"], float), header["samples"])

    def _axes(self, name: str) -> list[Any]:
        return [self.labels.get(dim, ()) for dim in self.fields[name].dims]

    def has(self, name: str) -> bool:
        stored_as = [name] if self.netcdf else headings_of(name, self._axes(name))
        return any(heading in self.source for heading in stored_as)

    def read(self, name: str) -> Any:
        scale, axes = self.fields[name].scale, self._axes(name)
        if self.netcdf and (name in self.source or all(map(len, axes))):
            data = self.source[name].to_numpy()
        else:
            headings = headings_of(name, axes)
            data = self.source[headings].to_numpy() if headings else np.zeros(0)
            data = data == "True" if scale is None else data.astype(float)
            data = data.reshape(len(self.times.t), *map(len, axes))
        data = data[:: self.every]
        return jnp.asarray(data.astype(bool)) if scale is None else as_float(data / scale, name)

    def path(self, name: str) -> Gaussian:
        return Gaussian(self.read(f"{name}_mean"), self.read(f"{name}_cov"))


def _aci(stored: _Stored, about: About) -> ACIResult:
    filter, smoother, value = stored.path("filter"), stored.path("smoother"), stored.read("aci")
    state = filter, smoother
    if about.has_more_state:
        state = stored.path("joint_filter"), stored.path("joint_smoother")
    expected = stored.read("expected") if stored.has("expected") else None

    posterior: AbstractPosterior
    adjoint_form = stored.header.get("form") == "adjoint"
    if (adjoint_form or stored.has("gain")) and about.divergence in BUILT_IN:
        posterior = _chain_posterior(stored, about, *state, Measures(value, expected))
    elif "knots" in stored.header:
        table = map(stored.read, ("expected", "error", "delta_lag", "delta"))
        posterior = TabulatedPosterior(*state, value, *table)
    else:
        densities = None
        if stored.has("filter_density"):
            grid = as_float(stored.source["grid"].to_numpy() / about.frame.scale(about.cause[0]))
            densities = Densities(grid, *map(stored.read, ("filter_density", "smoother_density")))
        posterior = StoredPosterior(*state, value, expected, densities)
    return ACIResult(
        t=stored.times.t,
        value=value,
        filter=filter,
        smoother=smoother,
        ok=jnp.isfinite(value).all(),
        _about=about,
        _posterior=posterior,
        _residual=stored.times._residual,
        _throw=True,
        densities=posterior._densities(),
    )


def _chain_posterior(
    stored: _Stored, about: About, filter: Gaussian, smoother: Gaussian, measures: Measures
) -> ChainPosterior:
    online = stored.has("online_mean")  # from `KalmanBucy`
    symmetric = not online or filter.mean.shape[1] == 1
    focus = dataclasses.replace(about.focus(BUILT_IN[about.divergence]()), symmetric=symmetric)
    if online:
        chain = Chain(filter, stored.path("online"), stored.read("gain"), None, focus)
        return ChainPosterior.of(chain, measures, backward_smoother=smoother)
    if stored.header.get("form") == "adjoint":
        adjoint = Adjoint(stored.read("adjoint_mean"), stored.read("adjoint_cov"))
        parts = filter, smoother, stored.read("transfer"), adjoint, focus
    else:  # as format 1 is, for every method
        parts = filter, smoother, stored.read("gain"), None, focus
    if "rank" in stored.header:
        return ChainPosterior.of(LowRankChain(*parts, stored.read("adjoint_root")), measures)
    return ChainPosterior.of(Chain(*parts), measures)
