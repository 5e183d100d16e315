"""The library's messages, in the command line's terms."""

import ast
import re
import shlex
from typing import Any

_FLAGS = {
    r"call `read_records` with": "run `acijax analyse` or `acijax fit` with",
    r"to `read_records` as `by=`": "as --by",
    r"`by=\[(.*?)\]`": lambda m: f"--by {shlex.quote(','.join(ast.literal_eval(f'[{m[1]}]')))}",
    r"Run `diagnose`": "Read the diagnosis",
    r"`dayfirst=True`": "--day-first",
    r"`dayfirst=False`": "--month-first",
    r"`decimal_years=False`": "--plain-times",
    r"`overwrite=True` \(.*?\)": "--overwrite",
    r"(`gaps='keep'` with )?`Sampled\(model\)`": "--sampled",
    r"`Sampled\(model, noise=\.\.\.\)`": "--noise",
    r"`noise=\{'(.*?)': \.\.\.\}`": lambda m: f"--noise {m[1]}=...",
    r"`Sampled` a (short|shorter|longer) `step`": lambda m: f"a {m[1]} --dt",
    r"`log=\[(.*?)\]`": lambda m: f"--log {shlex.quote(','.join(ast.literal_eval(f'[{m[1]}]')))}",
    r"`(degree|lags)=(\d+)`": lambda m: f"--{m[1]} {m[2]}",
    r"`(modes|level|lags|drivers|cycles|log|forbid|require)`": lambda m: f"--{m[1]}",
    r"`(averaged|noise|linearize_at|degree|alpha)`": lambda m: f"--{m[1].replace('_', '-')}",
    r"`Particles` a (shorter )?`max_lag`": lambda m: f"a {m[1] or ''}--max-lag",
    r"`adjust=True`": "--adjust",
    r"`record\.fill_gaps\('(.*?)'\)`": lambda m: f"--fill {m[1]}",
    r"as `inputs`": "with --inputs",
    r"(?<=out of )`inputs`(?=\.$)|^`inputs`": "--inputs",
    r"the `Sampled` likelihood": "the Sampled likelihood",
    r"`Kalman\(linearize_at=\.\.\.\)`": "--linearize-at",
    r"`(Grid|Ensemble|Kalman|Particles)(\(\))?`": lambda m: f"--method {m[1].lower()}",
    r"`(time|columns|max_gap|missing|duplicates|decimal|encoding|sheet|hidden|seasonal|direction"
    r"|table|first_line|names|skip|stamps|long|member|group|by)(=\[?(.*?)\]?)?`": (
        lambda m: f"--{m[1].replace('_', '-')} {m[3] or ''}".strip()
    ),
}


def with_flags(message: object) -> str:
    """On one line, with flags in place of Python's keywords."""
    text = " ".join(str(message).split())
    for pattern, flag in _FLAGS.items():
        text = re.sub(pattern, flag, text)
    return text


def number(x: float, digits: int = 3) -> str:
    """To so many digits, or as a whole number if it has more."""
    return f"{x:,.0f}" if 10**digits - 0.5 <= abs(x) < 1e7 else f"{x:.{digits}g}"


def label_text(label: Any) -> str:
    """Of one of the records that --by makes."""
    return ",".join(label) if isinstance(label, tuple) else str(label)


def call(function: str, first: str, settings: dict[str, Any]) -> str:
    """As Python source."""
    return f"{function}({', '.join([first, *(f'{key}={x!r}' for key, x in settings.items())])})"
