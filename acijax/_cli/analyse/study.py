"""The model that a report rests on: learned from the record, or given and fitted to it."""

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
from ..._discovery.result import Discovery, with_error
from ..._fitting.fit import fit
from ..._inputs.even_rows import record_for
from ..._inputs.model import Model
from ..._inputs.record import Record
from ..._inputs.sampled import averaged_of, errors_of, is_discrete, name_of_model, plain, sensors_of
from ..._problems.roles import reads_of
from ...models._polynomial import AbstractPolynomial, Term
from .. import options
from ..cache import is_about_cache
from ..model_file import imports_helpers
from ..summary import tell
from ..wording import call, with_flags


class Study(NamedTuple):
    model: Model
    record: Record  # in the model's units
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
    signs: Mapping[tuple[str, str], str] = {}  # where the model's lags would disagree


def discovered(record: Record, flags: dict[str, Any], settings: dict[str, Any]) -> Study:
    if stated := [x for x in flags["noise"] if "=" in x and x not in record]:
        raise ValueError(
            f"Without --model, errors are estimated: pass --noise {stated[0].rpartition('=')[0]}."
        )
    code = []
    for name in flags["fill"]:
        if name not in flags["inputs"]:
            raise ValueError(
                f"--fill names {name!r}, which is not in --inputs. Any other series keeps its gaps."
            )
        hold = name in flags["averaged"]
        record = record.fill_gaps(name, hold=hold)
        code.append(_filling(name, hold))
    click.echo("Searching for a model ...")
    discovery = discover(record, **settings)
    for line in repr(discovery).splitlines():
        click.echo(with_flags(line) if "`" in line else line)
    return Study(
        discovery.model,
        record_for(discovery.model, record),
        (),
        (),
        discovery.diagnosis,
        with_flags(f"The model was learned from the record. {discovery.reason}"),
        discovery._equations,
        [with_flags(line) for line in discovery._remarks],
        discovery.terms,
        discovery.links,
        [
            *code,
            f"found = {call('aj.discover', 'record', settings)}",
            "print(found)",
            "model = found.model",
        ],
        advice=discovery._advice,
        doubtful=discovery.doubtful,
        delays=discovery.delays,
        signs=_signs_at_delays(discovery),
    )


def _signs_at_delays(discovery: Discovery) -> dict[tuple[str, str], str]:
    """Of each link in discrete time that has only linear terms."""
    model, signs = discovery._polynomial, {}
    for (cause, effect), delay in discovery.delays.items():
        place = model.variables.index(effect), model.factors.index(cause)
        terms = {
            term: float(x)
            for (i, term), x in zip(model.terms, model.coefficients, strict=True)
            if i == place[0] and place[1] in term.factors
        }
        if delay and all(len(term.factors) == 1 and not term.wave for term in terms):
            positive = terms[Term((place[1],), back=delay - 1)] > 0
            signs[cause, effect] = "positive" if positive else "negative"
    return signs


def _filling(name: str, hold: bool) -> str:
    return f"record = record.fill_gaps({name!r}{', hold=True' if hold else ''})"


def fitted(record: Record, flags: dict[str, Any], saved: Path) -> Study:
    model = options.model_from(flags)
    record = options.filled(model, record, flags)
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
    if options.is_sampled(model, flags) or not (is_discrete(model) or _suits(model, record, roles)):
        model = options.as_sampled(model, record, flags | {"noise": noise, "dt": None})
    names = list(dict.fromkeys((flags["fit"] or _all(model)) + [f"noise.{x}" for x in unknown]))
    rows = []
    state = "It has no parameters to fit."
    if names:
        click.echo(f"Fitting {name_of_model(model)} ...")
        fit_result = fit(model, record, parameters=names, **roles)  # pyright: ignore[reportArgumentType]
        click.echo(repr(fit_result))
        model = fit_result.model
        chosen = fit_result._parameters
        values, errors = np.asarray(chosen.values), np.sqrt(np.diag(fit_result.covariance))
        rows = list(zip(chosen.labels, values, errors, strict=True))
        state = "It was fitted by maximum likelihood"
        state += "." if fit_result.converged else f", which did NOT converge: {fit_result.reason}."
    with warnings.catch_warnings(action="ignore" if names else None):  # as the fit's
        tell(diagnosis := diagnose(model, record, **roles))  # pyright: ignore[reportArgumentType]
    code, imports = _loading(flags["model"], saved)
    code += [_filling(name, name in averaged_of(model)) for name in flags["fill"]]
    if names:
        code.append(f"print({call('aj.fit', 'model, record', roles | {'parameters': names})})")
    return Study(
        model,
        record,
        roles["hidden"],
        roles["given"],
        diagnosis,
        f"The model is {name_of_model(model)}. {state}",
        {name: [with_error(value, error)] for name, value, error in rows},
        ["Parameters are in the model's units."] if rows else [],
        pd.DataFrame(rows, columns=["parameter", "value", "error"]),
        None,
        [*code, f"print({call('aj.diagnose', 'model, record', roles)})"],
        imports=imports,
    )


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
