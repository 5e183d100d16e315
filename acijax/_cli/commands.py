"""`acijax run`, `simulate` and `fit`."""

import functools
import warnings
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np

from .._answers.diagnosis.diagnose import diagnose
from .._fitting import fit as fitting
from .._inputs import simulate as simulation
from .._inputs.frame import Frame
from .._inputs.record import framed
from .._inputs.sampled import errors_of, is_discrete, is_path, name_of_model, plain
from .._storage.atomic import write_together
from .._writing.models import save_model
from . import options, shared_flags
from .second_opinion import is_worth_checking, second_opinion
from .summary import analyse, draw, status, tell

_hidden = shared_flags.names("--hidden", "Unobserved variables to integrate out.")


@click.command(
    epilog="""\b
Examples:
  acijax run --model enso --data monthly.csv --sampled --cause h_W --effect T_E --out results/
  acijax run --model enso --data monthly.csv --cause T_C --effect T_E --linearize-at 0 --out cp/
  acijax run --model mine.py:Mine --param gamma=1.5 --data x.nc --cause y --effect x --out y/"""
)
@shared_flags.model_flags()
@shared_flags.names("--cause", "The unobserved variables to ask about.", required=True)
@shared_flags.names("--effect", "The observed variables that they may drive.", required=True)
@_hidden
@click.option("--adjust", is_flag=True, help="Take the cause given the hidden variables.")
@click.option(
    "--out",
    type=Path,
    default="results",
    metavar="FOLDER",
    help="For aci.csv and aci.png. Default: results.",
)
@shared_flags.overwrite
@click.option(
    "--max-lag",
    type=click.IntRange(0),
    help="The most samples that CIR, and --method particles, look ahead.",
)
@shared_flags.method_flags
@shared_flags.data_flags
def run(out: Path, overwrite: bool, max_lag: int | None, **flags: Any) -> None:
    """Find ACI and CIR from a file, and write a table and a figure.

    Use --sampled for monthly, noisy or gappy data. Without it or --dt, a dated record is
    interpolated onto the model's own step.
    """
    table, figure = (out.expanduser() / name for name in ("aci.csv", "aci.png"))
    options.claim(overwrite, table, figure, inputs=options.data_files(flags))
    method, size = options.method_from(flags | {"max_lag": max_lag}), options.particle_count(flags)
    model, (record,) = options.model_and_records(flags)
    dated = record._frame.origin is not None and model.time_unit is not None
    if (
        dated
        and is_path(model)
        and flags["dt"] is None
        and model.step
        and np.median(np.diff(record.t)) > 1.5 * model.step
    ):
        record = record.resample(model.step)
        click.echo(f"Interpolated onto the model's step of {model.step:g} (change it with --dt).")
        flags["dt"] = model.step
    if is_path(model) and flags["dt"] is not None:
        click.echo(
            "Interpolation makes up the path between samples, so spreads are too narrow and ACI "
            "is biased. --sampled uses the samples alone."
        )
    question = {key: flags[key] for key in ("cause", "effect", "hidden", "adjust")}
    result, ranges = analyse(model, record, max_lag, method=method, **question)
    if size and is_worth_checking(model, record, method, question):
        status("Checking the Gaussian approximation")
        opinion = second_opinion(model, record, question, size, method=method)
        click.echo(f"  {opinion.sentence}{' Use --method particles.' if opinion.is_poor else ''}")
    writers = {
        table: functools.partial(result.save, ranges=ranges),
        figure: functools.partial(draw, record, [(result, ranges)]),
    }
    write_together(writers, overwrite=overwrite)
    click.echo(f"Wrote {table}\nWrote {figure}")


@click.command(
    epilog="""\b
Example:
  acijax simulate --model dyad --param gamma=1.5 --t1 200 --dt 0.005 --out path.csv"""
)
@shared_flags.model_flags()
@click.option("--t1", type=float, required=True, help="The end, in the model's time.")
@click.option("--dt", type=float, help="The step. Default: the model's own.")
@click.option("--inputs", type=Path, metavar="FILE", help="The record of the model's inputs.")
@click.option("--seed", default=0, help="Fixes the path.")
@click.option("--out", type=Path, required=True, metavar="FILE.csv")
@shared_flags.overwrite
def simulate(
    t1: float,
    dt: float | None,
    inputs: Path | None,
    seed: int,
    out: Path,
    overwrite: bool,
    **flags: Any,
) -> None:
    """Simulate a model and write the record as CSV.

    A model with a time unit is written in physical units, with dates from the year 2000. With
    --inputs it starts at their first time, and has their dates.
    """
    from .._writing.records import write_record

    options.claim(overwrite, out, inputs=[inputs] if inputs else [])
    model = options.model_from(flags)
    if out.suffix.lower() != ".csv":
        raise ValueError(f"The record is written as CSV, so {out} should end in .csv.")
    if dt is None:
        dt = plain(model).step if is_discrete(model) else model.step
    if dt is None:
        raise ValueError(f"{name_of_model(model)} declares no `step`. Pass --dt.")
    status("Simulating")
    forcing = None if inputs is None else options.read_plainly(inputs).to_model_units(model)
    t0 = 0.0 if forcing is None else float(forcing.t[0])
    record = simulation.simulate(
        model, t0=t0, t1=t1, dt=dt, key=jax.random.key(seed), inputs=forcing
    )
    if model.time_unit is not None and record._frame.origin is None:
        record = framed(record, Frame.of(model, origin=2000))
    write_record(record, out, overwrite=overwrite)
    click.echo(f"Wrote {out}: {record}")


@click.command(
    epilog="""\b
Example:
  acijax fit --model dyad --data path.csv --hidden y --fit gamma,sigma_x --out fitted.npz
  acijax run --model dyad --fitted fitted.npz --data path.csv --cause y --effect x"""
)
@shared_flags.model_flags()
@shared_flags.names(
    "--fit", "The parameters to estimate, starting from their values.", required=True
)
@_hidden
@shared_flags.names("--given", "Observed variables that act as forcing only.")
@click.option("--trials", is_flag=True, help="Take each --data file as an independent record.")
@shared_flags.by
@click.option("--max-steps", default=500, help="The most steps of the optimiser.")
@click.option("--out", type=Path, metavar="FILE", help="Save the fitted model, for --fitted.")
@shared_flags.overwrite
@shared_flags.method_flags
@shared_flags.data_flags
def fit(out: Path | None, overwrite: bool, **flags: Any) -> None:
    """Estimate parameters by maximum likelihood. Exits with 1 if that does not converge."""
    if out is not None:
        options.claim(overwrite, out, inputs=options.data_files(flags))
    method = options.method_from(flags)
    files = [(x,) for x in flags["data"]] if flags["trials"] else [flags["data"]]
    each = [options.model_and_records(flags | {"data": x}) for x in files]
    model, records = each[0][0], [record for _, own in each for record in own]
    settings = {key: flags[key] for key in ("hidden", "given", "max_steps")}
    fitted = fitting.fit(model, records, parameters=flags["fit"], method=method, **settings)
    click.echo(repr(fitted))
    if noise := errors_of(fitted.model):
        errors = (f"{x}={y * options.file_unit(records[0], x):.4g}" for x, y in noise.items())
        click.echo(
            f"Parameters are in the model's units. In the file's: --noise {','.join(errors)}"
        )
    if out is not None:
        save_model(out, fitted.model, overwrite=overwrite)
        click.echo(f"Wrote {out}")
    with warnings.catch_warnings(action="ignore"):  # the fit has given the same ones
        tell(
            diagnose(
                fitted.model, records, hidden=flags["hidden"], given=flags["given"], method=method
            )
        )
    if not fitted.converged:
        raise ValueError(f"The fit did not converge: {fitted.reason}.")
