"""The model that a report rests on: learned from the record, or given and fitted to it."""

import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np
import pandas as pd

from ..._answers.diagnosis.diagnose import Diagnosis, diagnose
from ..._answers.likelihood import log_likelihood
from ..._base.arrays import arrays_of
from ..._discovery.discover import discover
from ..._discovery.periods import on_longest_periods
from ..._discovery.result import term_name, with_error
from ..._fitting.fit import fit
from ..._inputs.even_rows import record_for
from ..._inputs.model import Model, inputs_of
from ..._inputs.record import Record, spans_of
from ..._inputs.sampled import (
    averaged_of,
    errors_of,
    is_discrete,
    lags_of,
    name_of_model,
    names_of,
    plain,
    sensors_of,
)
from ..._problems.roles import reads_of
from ...models._polynomial import AbstractPolynomial
from .. import options
from ..cache import is_about_cache
from ..model_file import imports_helpers
from ..summary import tell
from ..wording import call, with_flags
from .clock import Clock


class Study(NamedTuple):
    model: Model
    records: dict[Any, Record]  # by label, in the model's units
    shown: Any  # the label of the one that the page draws
    hidden: tuple[str, ...]
    given: tuple[str, ...]
    diagnosis: Diagnosis
    how: str
    equations: dict[str, list[str]]  # each left-hand side, and the pieces of its right
    remarks: list[str]
    terms: pd.DataFrame
    p_values: dict[tuple[str, str], float] | None  # of the links, if they were searched for
    code: list[str]  # the Python that leads from `record` to `model`
    advice: tuple[str, ...] = ()
    imports: tuple[str, ...] = ()  # what `code` needs from the standard library
    doubtful: Mapping[tuple[str, str], str] = {}
    delays: Mapping[tuple[str, str], int] = {}

    @property
    def record(self) -> Record:
        return self.records[self.shown]

    def innovations(self, name: str) -> np.ndarray:
        """In the record that is shown."""
        lengths = [len(record.t) for record in self.records.values()]
        each = np.split(self.diagnosis.innovations[name], np.cumsum(lengths))
        return each[list(self.records).index(self.shown)]

    def uses(self, name: str) -> bool:
        """Whether a series of this name is read."""
        unread = self.hidden + self.model._conventions.unrecorded
        return name in self.record and name not in unread

    @property
    def recorded(self) -> list[str]:
        return [name for name in names_of(self.model) if self.uses(name)]

    @property
    def shown_names(self) -> tuple[str, ...]:
        """Those that a link can join. A learned model's levels and memories are only its
        book-keeping."""
        model = plain(self.model)
        return (
            model.factors
            if isinstance(model, AbstractPolynomial)
            else model.variables + inputs_of(model)
        )

    @property
    def unrecorded(self) -> list[str]:
        return [name for name in self.shown_names if not self.uses(name)]

    @property
    def windows(self) -> dict[str, int]:
        """For each series that is explained, over how many samples to sum its forecast errors."""
        return dict(self.diagnosis._windows)

    def scale(self, name: str) -> float:
        return options.file_unit(self.record, name)

    def unit(self, name: str) -> str:
        """As the file has the series. An undated one is in the model's units, which have no name if
        they are scaled."""
        frame = self.record._frame
        return dict(frame.units).get(name, "") if self.scale(name) == frame.scale(name) else ""

    def measured(self, name: str) -> np.ndarray:
        x = np.asarray(self.record[name], float)
        return (np.exp(x) if name in self.record._frame.logarithms else x) * self.scale(name)


def discovered(
    records: dict[Any, Record], shown: Any, flags: dict[str, Any], settings: dict[str, Any]
) -> Study:
    record, source = records[shown], _source(flags)
    if stated := [x for x in flags["noise"] if "=" in x and x not in record]:
        raise ValueError(
            f"Without --model, errors are estimated: pass --noise {stated[0].rpartition('=')[0]}."
        )
    if others := [name for name in flags["fill"] if name not in flags["inputs"]]:
        raise ValueError(
            f"--fill names {others[0]!r}, which is not in --inputs. Any other series keeps its "
            "gaps."
        )
    each = [options.with_gaps_filled(x, flags["fill"], flags["averaged"]) for x in records.values()]
    click.echo("Searching for a model ...")
    discovery = discover(each, **settings)
    for line in repr(discovery).splitlines():
        click.echo(with_flags(line) if "`" in line else line)
    caveat = []
    if any(spans_of(x, flags["averaged"]) for x in each):
        caveat = [
            "# The report's ACI is of the series' means over the longest period, so it differs."
        ]
        with warnings.catch_warnings(action="ignore"):  # as the search has done and said
            each = on_longest_periods(each, tuple(flags["averaged"]))[0]
    lags = lags_of(discovery.model)
    records = {
        label: record_for(discovery.model, x)
        for label, x in zip(records, each, strict=True)
        if len(x.t) > lags
    }
    if shown not in records:
        raise ValueError("That record is too short for the model's lags. Pick another with --show.")
    record = records[shown]
    clock = Clock(record)
    is_shorter = record._frame.counts_years and clock.unit != "year"
    units, unit = (clock.factor, clock.unit) if is_shorter else (1.0, None)
    return Study(
        discovery.model,
        records,
        shown,
        (),
        (),
        discovery.diagnosis,
        with_flags(f"The model was learned from the record. {discovery.reason}"),
        discovery._equations(units),
        [with_flags(line) for line in discovery._remarks(unit)],
        discovery.terms,
        discovery.links,
        [
            *(_filling(name, name in flags["averaged"], source) for name in flags["fill"]),
            f"found = {call('aj.discover', source, settings)}",
            "print(found)",
            "model = found.model",
            *caveat,
        ],
        advice=discovery._advice,
        doubtful=discovery.doubtful,
        delays=discovery.delays,
    )


def _source(flags: dict[str, Any]) -> str:
    """What the page's Python calls the data."""
    return "records" if flags["by"] else "record"


def _filling(name: str, hold: bool, source: str) -> str:
    filled = f"fill_gaps({name!r}{', hold=True' if hold else ''})"
    if source == "record":
        return f"record = record.{filled}"
    return f"records = {{label: x.{filled} for label, x in records.items()}}"


def fitted(records: dict[Any, Record], shown: Any, flags: dict[str, Any], saved: Path) -> Study:
    model = options.model_from(flags)
    records = {label: options.filled(model, x, flags) for label, x in records.items()}
    record, source = records[shown], _source(flags)
    # A variable that a recorded sensor reads needs no series.
    read = {x for sensor, names in reads_of(model).items() if sensor in record for x in names}
    explained = (*model.variables, *sensors_of(model))
    explained = [name for name in explained if name not in model._conventions.unrecorded]
    absent = [name for name in explained if name not in record and name not in read]
    roles = {
        "hidden": tuple(dict.fromkeys(flags["hidden"] + absent)),
        "given": tuple(flags["given"]),
    }
    if len(absent) == len(explained):
        raise ValueError(
            f"The file has none of the model's variables, {', '.join(absent)}. Rename its series, "
            "with --columns OLD=NEW."
        )
    unknown = [name for name in flags["noise"] if "=" not in name]
    starts = [f"{x}={np.nanstd(record[x]) * options.file_unit(record, x) / 10}" for x in unknown]
    noise = [x for x in flags["noise"] if "=" in x] + starts
    if options.wants_samples(model, flags) or not (
        is_discrete(model) or all(_suits(model, x, roles) for x in records.values())
    ):
        model = options.as_sampled(model, record, flags | {"noise": noise, "dt": None})
    names = list(dict.fromkeys((flags["fit"] or _all(model)) + [f"noise.{x}" for x in unknown]))
    labels, rows = [], []
    state = "It has no parameters to fit."
    if names:
        click.echo(f"Fitting {name_of_model(model)} ...")
        fit_result = fit(model, records, parameters=names, **roles)  # pyright: ignore[reportArgumentType]
        click.echo(repr(fit_result))
        model = fit_result.model
        chosen = fit_result._parameters
        values, errors = np.asarray(chosen.values), np.sqrt(np.diag(fit_result.covariance))
        labels = [_term_label(model, label) for label in chosen.labels]
        rows = list(zip(chosen.labels, values, errors, strict=True))
        state = "It was fitted by maximum likelihood"
        state += "." if fit_result.converged else f", which did NOT converge: {fit_result.reason}."
    with warnings.catch_warnings(action="ignore" if names else None):  # as the fit's
        tell(diagnosis := diagnose(model, records, **roles))  # pyright: ignore[reportArgumentType]
    code, imports = _loading(flags["model"], saved)
    code += [_filling(name, name in averaged_of(model), source) for name in flags["fill"]]
    if names:
        fitting = call("aj.fit", f"model, {source}", roles | {"parameters": names})
        code.append(f"print({fitting})")
    return Study(
        model,
        records,
        shown,
        roles["hidden"],
        roles["given"],
        diagnosis,
        f"The model is {name_of_model(model)}. {state}",
        {label: [with_error(*row[1:])] for label, row in zip(labels, rows, strict=True)},
        ["Parameters are in the model's units."] if rows else [],
        pd.DataFrame(rows, columns=["parameter", "value", "error"]),
        None,
        [*code, f"print({call('aj.diagnose', f'model, {source}', roles)})"],
        imports=imports,
    )


def _term_label(model: Model, label: str) -> str:
    """A learned model's coefficient is known by its term."""
    equations, match = plain(model), re.fullmatch(r"coefficients\[(\d+)\]", label)
    if match is None or not isinstance(equations, AbstractPolynomial):
        return label
    place, term = equations.terms[int(match[1])]
    return f"{label}, of {term_name(equations, term) or 1} in {equations.variables[place]}"


def _suits(model: Model, record: Record, roles: dict[str, Any]) -> bool:
    """Whether the record is fine, and the plain model takes it without complaint."""
    unread = {*roles["hidden"], *roles["given"], *model._conventions.unrecorded}
    for name in set(model.variables) - unread:
        # Half this ratio is the step's share of the series' own time scale.
        if np.mean(np.diff(record[name]) ** 2) > 0.2 * np.var(np.asarray(record[name])):
            return False
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        try:
            log_likelihood(model, record, **roles)
        except ValueError:
            return False
    return all(x.category is not UserWarning or is_about_cache(x.message) for x in caught)


def _all(model: Model) -> list[str]:
    fixed = (
        {"prior", "origin", "frequencies"}
        if isinstance(plain(model), AbstractPolynomial)
        else {"prior"}
    )
    fields = [path.split(".")[0] for path, x in arrays_of(plain(model)).items() if x.size]
    errors = [f"noise.{x}" for x in errors_of(model)]
    inherited = errors if isinstance(plain(model), AbstractPolynomial) else []
    of_sensors = list(arrays_of({"sensors": sensors_of(model)}))
    return [name for name in fields if name not in fixed] + inherited + of_sensors


def _loading(spec: str, saved: Path) -> tuple[list[str], tuple[str, ...]]:
    """The Python that loads the fitted model, and the modules that it needs."""
    file, _, name = spec.rpartition(":")
    lines = []
    imports = []
    like = ""
    if file.endswith(".py"):
        imports.append("runpy")
        like = f", like=runpy.run_path({file!r})[{name!r}]"
        if isinstance(options.defined(file, name), type):
            like += "()"
        if imports_helpers(file):
            imports.append("sys")
            folder = str(Path(file).resolve().parent)
            lines.append(f"sys.path.insert(0, {folder!r})  # for the modules beside the model")
    lines.append(f"model = aj.load_model({str(saved)!r}{like})  # as fitted")
    return lines, tuple(imports)
