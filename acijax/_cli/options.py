"""The models, records and methods that a command's flags describe."""

import json
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np

from .. import models
from .._base.arrays import as_float
from .._base.names import suggest
from .._fitting.parameters import Parameters
from .._inputs.even_rows import record_for
from .._inputs.model import DiscreteModel, Model, inputs_of
from .._inputs.record import Record
from .._inputs.sampled import Sampled, averaged_of, is_discrete
from .._methods.base import AbstractMethod
from .._methods.ensemble.method import Ensemble
from .._methods.grid.method import Grid
from .._methods.kalman.method import Kalman
from .._methods.kalman_bucy import KalmanBucy
from .._methods.particles.method import Particles
from .._reading.read import read_record, read_records
from .._storage.atomic import check_writable, refuse_to_overwrite
from .._writing.models import load_model
from .model_file import run_model_file

BUILT_IN = {
    "dyad": models.Dyad,
    "predator-prey": models.PredatorPrey,
    "enso": models.ENSO,
    "lorenz96": models.Lorenz96,
}


def claim(overwrite: bool, *paths: Path, inputs: Iterable[str | Path] = ()) -> None:
    """Refuse before the work, not after it. No path may be one of the command's own `inputs`."""
    for path in map(Path.expanduser, paths):
        if files := [x for x in path.parents if os.path.isfile(x)]:
            raise ValueError(f"{files[0]} is a file, but --out needs a folder there.")
        for file in (Path(x).expanduser() for x in inputs):
            if os.path.exists(path) and os.path.exists(file) and path.samefile(file):
                raise ValueError(
                    f"Writing {path} would replace this command's own input, {file}. Choose "
                    "another --out."
                )
        check_writable(path)
        if not overwrite:
            refuse_to_overwrite(path)


def data_files(flags: dict[str, Any]) -> list[str]:
    return [file for _, file in _named_files(flags)]


def _named_files(flags: dict[str, Any]) -> list[tuple[Any, ...]]:
    return [
        (None, x) if Path(x).exists() or "=" not in x else tuple(x.split("=", 1))
        for x in flags["data"]
    ]


def model_from(flags: dict[str, Any]) -> Model:
    model = _build(flags["model"])
    if flags["fitted"]:
        model = load_model(flags["fitted"], like=model)
    for setting in flags["param"]:
        name, _, text = setting.partition("=")
        chosen = Parameters(model, name.strip())
        try:
            value = np.ravel(json.loads(text) if "[" in text else float(text))
            model = chosen.at(as_float(np.broadcast_to(value, chosen.values.shape)))
        except ValueError:
            raise ValueError(
                f"--param takes NAME=VALUE, and {name} needs a number or a list of "
                f"{len(chosen.values)}, not {text!r}."
            ) from None
        Parameters(model, name.strip()).check_start()
    return model


def _build(spec: str) -> Model:
    if spec.lower().endswith(".npz"):
        return load_model(spec)
    file, colon, name = spec.rpartition(":")
    if not colon:
        known = {key.replace("-", ""): value for key, value in BUILT_IN.items()}
        if (model := known.get(spec.lower().replace("-", "").replace("_", ""))) is None:
            raise ValueError(
                f"There is no model {spec!r}. {suggest(spec, list(BUILT_IN))} "
                "Or give file.py:Class."
            )
        return model()
    model = defined(file, name)
    return model if isinstance(model, Model) else model()


def defined(file: str, name: str) -> Model | Callable[[], Model]:
    if not Path(file).is_file():
        raise FileNotFoundError(f"There is no file {file} for --model. Check the path.")
    everything = run_model_file(file)
    usable = {
        key: x
        for key, x in everything.items()
        if isinstance(x, Model)
        or (isinstance(x, type) and issubclass(x, Model) and x not in (Model, DiscreteModel))
    }
    if name not in usable:
        raise ValueError(f"{file} defines no model {name!r}. {suggest(name, list(usable))}")
    return usable[name]


def model_and_records(flags: dict[str, Any]) -> tuple[Model, list[Record]]:
    """The records are in the model's units, and on the step that was asked for, if one was. There
    is just one, unless --by is given."""
    model = model_from(flags)
    if is_discrete(model) and flags["dt"] is not None:
        raise ValueError("A discrete model takes one step for each row, so --dt has no meaning.")
    if not (wants_samples(model, flags) or is_discrete(model)):
        records = read(flags, "keep" if flags["fill"] else "interpolate").values()
        records = [filled(model, record, flags) for record in records]
        return model, [x if flags["dt"] is None else x.resample(flags["dt"]) for x in records]
    records = [filled(model, record, flags) for record in read(flags, "keep").values()]
    return as_sampled(model, records[0], flags) if wants_samples(model, flags) else model, records


def filled(model: Model, record: Record, flags: dict[str, Any]) -> Record:
    """In the model's units, with the gaps filled in the inputs that --fill names."""
    record = record_for(model, record, filling_inputs=True)
    for name in flags["fill"]:
        if name not in inputs_of(model):
            raise ValueError(
                f"--fill names {name!r}, which is not an input. {suggest(name, inputs_of(model))}"
            )
    return with_gaps_filled(record, flags["fill"], flags["averaged"] or averaged_of(model))


def with_gaps_filled(record: Record, names: Sequence[str], averaged: Sequence[str]) -> Record:
    for name in names:
        record = record.fill_gaps(name, hold=name in averaged)
    return record


def wants_samples(model: Model, flags: dict[str, Any]) -> bool:
    return bool(flags["sampled"] or flags["noise"] or flags["averaged"]) or isinstance(
        model, Sampled
    )


def as_sampled(model: Model, record: Record, flags: dict[str, Any]) -> Sampled:
    fitted = model if isinstance(model, Sampled) else Sampled(model)
    noise = dict(fitted.noise)
    for setting in flags["noise"]:
        name, _, text = (part.strip() for part in setting.rpartition("="))
        try:
            noise[name] = as_float(float(text) / file_unit(record, name))
        except ValueError:
            name = ""
        if not name:
            raise ValueError(
                f"--noise takes NAME=NUMBER, with a decimal point, as in T_E=0.1, not {setting!r}."
            )
    averaged = flags["averaged"] or fitted.averaged
    step = fitted.step if flags["dt"] is None else flags["dt"]
    return Sampled(fitted.model, noise=noise, averaged=averaged, sensors=fitted.sensors, step=step)


def file_unit(record: Record, name: str) -> float:
    """One model unit, as the file has it. Only a dated record is in physical units."""
    return 1.0 if record._frame.origin is None else record._frame.scale(name)


def read(flags: dict[str, Any], gaps: Literal["interpolate", "keep"]) -> dict[Any, Record]:
    """By their labels. Without --by there is one, whose label is `None`."""
    path, settings = reading(flags, gaps)
    if flags.get("by"):
        return read_records(path, by=flags["by"], **settings)
    return {None: read_record(path, **settings)}


def reading(flags: dict[str, Any], gaps: str) -> tuple[Any, dict[str, Any]]:
    """The arguments for `read_record`."""
    files = _named_files(flags)
    if len({name is None for name, _ in files}) > 1:
        raise ValueError("Give a name with = to all of --data or to none.")
    columns: Any = [tuple(x.split("=", 1)) if "=" in x else x for x in flags["columns"]]
    if not flags["only"] and all(isinstance(x, tuple) for x in columns):
        columns = dict(columns)
    keys = "max_gap duplicates direction dayfirst decimal_years decimal encoding sheet".split()
    keys += ["table", "first_line", "long", "member", "group"]
    stamps: Any = dict(x.rpartition("=")[::2] for x in flags["stamps"])
    if "" in stamps and len(flags["stamps"]) > 1:
        raise ValueError("--stamps takes one word for all series, or NAME=WORD for each.")
    time, skip = ([int(x) if x.isdecimal() else x for x in flags[key]] for key in ("time", "skip"))
    path = [file for _, file in files] if files[0][0] is None else dict(files)  # pyright: ignore
    return path, {
        "time": time[0] if len(time) == 1 else time or None,
        "columns": columns or None,
        "gaps": gaps,
        "missing": list(flags["missing"]) or None,
        "names": flags["names"] or None,
        "stamps": stamps.get("", stamps or None),
        **({"skip": skip} if skip else {}),
        **{key: flags[key] for key in keys},
    }


def particle_count(flags: dict[str, Any]) -> int:
    count = 10_000 if flags["particles"] is None else flags["particles"]
    if count < 100 and (count or flags.get("method") == "particles"):
        raise ValueError(f"--particles must be at least 100, not {count}.")
    return count


def method_from(flags: dict[str, Any]) -> AbstractMethod:
    if flags["method"]:
        name = flags["method"]
    elif flags["grid"]:
        name = "grid"
    elif flags["members"]:
        name = "ensemble"
    else:
        name = "kalman"
    users = {"linearize_at": ("kalman", "kalman-bucy"), "grid": ("grid",), "members": ("ensemble",)}
    for flag, methods in users.items():
        if flags[flag] is not None and name not in methods:
            raise ValueError(
                f"--{flag.replace('_', '-')} has no effect with --method {name}. Drop one of them."
            )
    if name == "grid":
        if flags["grid"] is None:
            raise ValueError("--method grid needs --grid LOWER UPPER POINTS, in the model's units.")
        return Grid(*flags["grid"])
    if name == "particles":
        max_lag = flags.get("max_lag") or None
        return Particles(particle_count(flags), jax.random.key(flags["seed"]), max_lag=max_lag)
    if name == "ensemble":
        return Ensemble(flags["members"] or 500, jax.random.key(flags["seed"]))
    return (Kalman if name == "kalman" else KalmanBucy)(linearize_at=flags["linearize_at"])


def read_plainly(path: Path, **options: Any) -> Record:
    """For a command that has none of the reader's flags."""
    try:
        return read_record(path, **options)
    except ValueError as error:
        remedy = "This command has none of the reader's flags, so mend the file itself."
        raise ValueError(f"{error} {remedy}") from None
