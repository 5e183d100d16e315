"""`acijax demo`: the paper's two main figures."""

import itertools
from pathlib import Path

import click
import jax

from .. import datasets, models
from .._inputs.simulate import simulate
from .._methods.kalman.method import Kalman
from .._storage.atomic import atomic
from . import options, shared_flags
from .summary import analyse, draw


@click.command(
    epilog="""\b
Examples:
  acijax demo
  acijax demo enso --data ENSO_DATA"""
)
@click.argument("which", type=click.Choice(["dyad", "enso"]), default="dyad")
@click.option("--data", metavar="FOLDER", help="The authors' ENSO_DATA. Default: download it once.")
@click.option("--out", type=Path, metavar="FILE", help="The figure. Default: a new .png here.")
@shared_flags.overwrite
def demo(which: str, data: str | None, out: Path | None, overwrite: bool) -> None:
    """Analyse a simulated dyad, or the real ENSO record of 1982-2017."""
    if out is None or out.is_dir() or not out.suffix:
        suffixes = (f"-{i}" if i > 1 else "" for i in itertools.count(1))
        paths = ((out or Path()) / f"acijax-{which}{suffix}.png" for suffix in suffixes)
        out = next(path for path in paths if overwrite or not path.exists())
    options.claim(overwrite, out)
    if which == "dyad":
        if data is not None:
            raise ValueError("--data is for `acijax demo enso`; the dyad is simulated.")
        model = models.Dyad()
        record = simulate(model, t1=30.0, dt=1e-3, key=jax.random.key(0))
        results = [analyse(model, record, cause="y", effect="x")]
    else:
        model = models.ENSO()
        record = datasets.enso(data)
        # As in the paper, T_C's cubic damping is linearised; the other two are linear.
        results = [
            analyse(model, record, cause=cause, effect="T_E", method=Kalman(linearize_at=0.0))
            for cause in ("T_C", "h_W", "tau")
        ]
    with atomic(out, overwrite=overwrite) as draft:
        draw(record, results, draft)
    click.echo(f"Wrote {out}")
