"""The `acijax` command."""

import atexit
import gc
import sys
import warnings
from collections.abc import Sequence

import click
import jax

from .analyse.command import analyse
from .cache import keep_compiled_code
from .commands import fit, run, simulate
from .demo import demo
from .map.command import map_command
from .wording import with_flags


@click.group(
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="""\b
Examples:
  acijax analyse indices.csv --out report/
  acijax map sst.nc --box lat=-5:5,lon=190:240
  acijax demo
  acijax run --model enso --data monthly.csv --sampled --cause h_W --effect T_E --out results/
  acijax simulate --model dyad --t1 200 --dt 0.005 --out path.csv
  acijax fit --model dyad --data path.csv --hidden y --fit gamma --out fitted.npz""",
    commands=[analyse, map_command, demo, run, simulate, fit],
)
@click.version_option(package_name="acijax")
@click.option(
    "--no-cache",
    is_flag=True,
    envvar="ACIJAX_NO_CACHE",
    show_envvar=True,
    help="Keep no compiled code between runs.",
)
def acijax(no_cache: bool) -> None:
    """Assimilative causal inference: what drives what, when, and for how long."""
    if not no_cache:
        keep_compiled_code()


def _say(kind: str, message: object) -> None:
    click.echo(f"{kind}: {with_flags(message)}", err=True)


def main(arguments: Sequence[str] | None = None) -> None:
    jax.config.update("jax_enable_x64", True)
    if arguments is None:
        # The process is ours. Imports and tracing make many lasting objects, and looking for
        # garbage among those, now and on the way out, would take a sixth of a short run.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    if hasattr(sys.stdout, "reconfigure"):  # a console that cannot show an arrow
        sys.stdout.reconfigure(errors="replace")  # pyright: ignore[reportAttributeAccessIssue]
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            acijax.main(arguments, "acijax", standalone_mode=False)
        except click.exceptions.NoArgsIsHelpError as error:
            click.echo(error.format_message())
        except click.Abort:
            _say("error", "interrupted")
            sys.exit(130)
        except click.ClickException as error:
            _say("error", f"{error.format_message()} See --help.")
            sys.exit(2)
        except Exception as error:  # a user's model may raise anything
            plain = isinstance(error, ValueError | OSError)
            _say("error", error if plain else f"{type(error).__name__}: {error}")
            sys.exit(1)
