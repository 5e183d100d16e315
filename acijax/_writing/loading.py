"""Results, back from disk."""

from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._answers.results import About, AbstractResult, ACIResult, BackwardCIRResult, CIRResult
from .._base.arrays import as_float
from .._divergences.focus import BUILT_IN, Focus
from .._inputs.frame import Frame
from .._inputs.gaussian import Gaussian
from .._methods.grid.posterior import Densities
from .._numerics.smoother_step import Adjoint
from .._posteriors.chain import Chain
from .._storage.atomic import PathLike
from .._storage.versions import check_stamp
from . import files, networks
from .fields import fields_of, headings_of, labels_of


def load_result(path: PathLike, *, ranges: bool = False) -> Any:
    """A saved result or network. With `ranges`, the CIR that was saved beside an ACI result."""
    path = Path(path).expanduser()
    header, source, netcdf = files.read(path)
    network = header.get("format") == "acijax-network"
    check_stamp(header, "network" if network else "result", path)
    if ranges and not network and "cir" not in header["kinds"]:
        raise ValueError(f"{path} holds no CIR. Load it without `ranges`, and call `cir`.")
    try:
        if network:
            return networks.rebuild(header, source, netcdf)
        return _rebuild("cir" if ranges else header["kinds"][0], header, source, netcdf)
    except (KeyError, ValueError) as error:
        raise ValueError(
            f"{path} is damaged or has been edited ({error}). Save it again."
        ) from None


def _rebuild(kind: str, header: dict[str, Any], source: Any, netcdf: bool) -> AbstractResult:
    roles = {key: tuple(header[key]) for key in ("cause", "effect", "hidden", "given")}
    roles["uncertain"] = tuple(header.get("uncertain", ()))
    numbers: dict[str, Any] = {
        key: {k: as_float(x) for k, x in header[key].items()} for key in ("parameters", "settings")
    }
    frame, divergence = (
        Frame.from_json(header["frame"]),
        header.get("divergence", "RelativeEntropy"),
    )
    about = About(
        **roles,
        model=header["model"],
        method=header["method"],
        divergence=divergence,
        frame=frame,
        **numbers,
    )
    names = about.cause + about.hidden
    fields = fields_of(about)
    labels = labels_of(about) | {"threshold": header.get("thresholds", [])}
    times = files.times_of(np.asarray(source["t"], float), header["samples"])
    rows = slice(None, None, header.get("every", 1) if kind == "cir" else 1)

    def read(name: str) -> Any:
        dims, scale, _ = fields[name]
        axes = [labels.get(dim, ()) for dim in dims]
        if netcdf and (name in source or all(map(len, axes))):
            data = source[name].to_numpy()
        else:
            headings = headings_of(name, axes)
            data = source[headings].to_numpy() if headings else np.zeros(0)
            data = data == "True" if scale is None else data.astype(float)
            data = data.reshape(len(times.t), *map(len, axes))
        data = data[rows]
        return jnp.asarray(data.astype(bool)) if scale is None else as_float(data / scale, name)

    def path(name: str) -> Gaussian:
        return Gaussian(read(f"{name}_mean"), read(f"{name}_cov"))

    if kind == "aci":
        filter, smoother, value = path("filter"), path("smoother"), read("aci")
        chain = densities = None
        if about.method != "Grid" and divergence in BUILT_IN:
            online = about.method == "KalmanBucy"
            focus = Focus(
                BUILT_IN[divergence](),
                len(about.cause),
                len(about.uncertain),
                not online or len(names) == 1,
            )
            # Format 1 has the gain form for every method.
            if header.get("form") == "adjoint":
                elements = read("transfer"), Adjoint(read("adjoint_mean"), read("adjoint_cov"))
            else:
                elements = read("gain"), None
            own = filter, path("online") if online else smoother
            if about.uncertain:
                own = path("joint_filter"), path("joint_smoother")
            chain = Chain(*own, *elements, focus)
        elif about.method == "Grid" and netcdf:
            grid = as_float(source["grid"].to_numpy() / frame.scale(names[0]))
            densities = Densities(grid, read("filter_density"), read("smoother_density"))
        ok = jnp.isfinite(value).all()
        expected = read("expected") if about.method == "Grid" and "expected" in source else None
        return ACIResult(
            times.t,
            value,
            filter,
            smoother,
            ok,
            about,
            chain,
            times._residual,
            True,
            densities,
            expected,
        )
    objective, approximate, peak = map(read, ("cir_objective", "cir_approximate", "peak"))
    if kind == "backward_cir":
        return BackwardCIRResult(times.t, objective, approximate, peak, about)
    subjective, thresholds = read("cir_subjective"), as_float(labels["threshold"])
    bound, censored, ok = (read("error_bound"), read("censored"), jnp.isfinite(objective).all())
    return CIRResult(
        times.t[rows],
        objective,
        approximate,
        subjective,
        thresholds,
        peak,
        bound,
        censored,
        ok,
        about,
    )
