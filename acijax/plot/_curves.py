"""Curves in time."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._answers.results import ACIResult, BackwardCIRResult, CIRResult
from .._base.names import match_name, suggest
from .._fitting.band import Band
from .._inputs.frame import Frame
from .._inputs.record import Record, framed
from . import _style as style


def _physical(record: Record, name: str, drawn_in: Frame) -> tuple[style.Line, style.Line]:
    """A series' times as drawn, and its values in physical units, or their logarithms if the rest
    of the figure has those."""
    frame = record._frame
    y = np.asarray(record[name]) * frame.scale(name)
    if (name in frame.logarithms) != (name in drawn_in.logarithms):
        y = np.exp(y) if name in frame.logarithms else np.log(y)
    return style.clock(record.t, frame)[0], y


def _whiskers(
    ax: Axes, x: style.Line, y: style.Line, ranges: CIRResult | BackwardCIRResult, count: int | None
) -> None:
    frame = ranges._about.frame
    t = np.asarray(ranges.t, float)
    # By default about three to a whisker's length, so that they never merge into blocks.
    count = count or int(np.clip(3 * np.ptp(t) / (np.mean(ranges.objective) or np.inf), 40, 400))
    picks = np.unique(np.searchsorted(t, np.linspace(t[0], t[-1], count)).clip(max=len(t) - 1))
    forward = isinstance(ranges, CIRResult)
    reach = t[picks] + (1 if forward else -1) * np.asarray(ranges.objective)[picks]
    start, end = (style.clock(times, frame)[0] for times in (t[picks], reach))  # pyright: ignore
    known = np.isfinite(y)
    name = "objective CIR" if forward else "backward CIR"
    ax.hlines(
        np.interp(start, x[known], y[known]),
        start,
        end,
        style.RED,
        linewidth=0.7,
        label=name,
        zorder=3,
    )
    if isinstance(ranges, CIRResult):
        style.mark_censored(ax, style.clock(ranges.t, frame)[0], ranges.censored)


def _band(ax: Axes, x: style.Line, limits: np.ndarray, level: float) -> None:
    style.ribbon(ax, x, *limits.T, color=style.SKY, alpha=0.7, label=f"{level:.0%} band")


def series(
    record: Record,
    name: str,
    ranges: CIRResult | BackwardCIRResult | None = None,
    *,
    ax: Axes | None = None,
    whiskers: int | None = None,
    color: str = style.BLUE,
) -> Axes:
    """One series, with whiskers that show how far its influence reaches.

    **Arguments:**

    - `record`, `name`: the record, and which of its series to draw.
    - `ranges`: the result of `cir` or `backward_cir`. Each whisker is as long as the objective
      range at its time.
    - `whiskers`: how many to draw, at evenly spaced times.
    - `color`: the series' colour.
    - `ax`: the axes to draw on. By default they are new.
    """
    ax = style.axes(ax)
    labelled = ranges._about.frame if ranges and ranges._about.frame.unit(name) else record._frame
    x, y = _physical(record, name, labelled)
    style.time_axis(ax, record.t, record._frame)
    style.samples(ax, x, y, color=color, label=style.literal(name))
    ax.set_ylabel(style.label(name, labelled))
    if ranges is not None:
        _whiskers(ax, x, y, ranges, whiskers)
    style.legend(ax)
    return ax


def aci(
    result: ACIResult, *, ax: Axes | None = None, parts: bool = False, band: Band | None = None
) -> Axes:
    """ACI through time, beside what the model expects. Any Monte Carlo error is shaded.

    **Arguments:**

    - `result`: that of `aci`.
    - `parts`: whether to show its signal stacked on its dispersion.
    - `band`: the result of `uncertainty_band`, whose limits are then shaded.
    - `ax`: the axes to draw on. By default they are new.
    """
    ax = style.axes(ax)
    x = style.time_axis(ax, result.t, result._about.frame)
    if band is not None:
        _band(ax, x, np.asarray(band.aci), band.level)
    if result.error is not None:
        low, high = (np.asarray(result.value + sign * 2 * result.error) for sign in (-1, 1))
        style.ribbon(ax, x, low, high, color=style.GREY, alpha=0.5, label="± 2 errors")
    if parts:
        low, high = np.asarray(result.dispersion), np.asarray(result.dispersion + result.signal)
        style.ribbon(ax, x, 0, high, color=style.ORANGE, alpha=1, label="signal")
        style.ribbon(ax, x, 0, low, color=style.BLUE, alpha=1, label="dispersion")
    text = style.literal(result._about)
    width = 0.2 if parts else 0.7
    style.line(ax, x, result.value, color=style.INK, linewidth=width, label=text)
    if result._about.in_nats:
        style.line(ax, x, result.expected, color=style.GREEN, linewidth=0.9, label="expected")
    ax.set(ylabel=result._about.label("ACI"), ylim=(0, None))
    style.legend(ax)
    return ax


def cir(
    ranges: CIRResult | BackwardCIRResult, *, ax: Axes | None = None, band: Band | None = None
) -> Axes:
    """The objective CIR through time, and its approximation.

    **Arguments:**

    - `ranges`: the result of `cir` or `backward_cir`.
    - `band`: the result of `uncertainty_band`, whose limits are then shaded.
    - `ax`: the axes to draw on. By default they are new.
    """
    ax = style.axes(ax)
    frame = ranges._about.frame
    x = style.time_axis(ax, ranges.t, frame)
    forward = isinstance(ranges, CIRResult)
    factor, text = style.span_label("CIR" if forward else "Backward CIR", frame)
    if band is not None:
        _band(ax, x, factor * np.asarray(band.cir), band.level)
    style.line(ax, x, factor * ranges.objective, color=style.RED, linewidth=0.8, label="objective")
    style.line(
        ax, x, factor * ranges.approximate, color=style.BLUE, linewidth=0.6, label="approximate"
    )
    if isinstance(ranges, CIRResult):
        style.mark_censored(ax, x, ranges.censored)
    ax.set(ylabel=text, ylim=(0, None))
    style.legend(ax)
    return ax


def posterior(
    result: ACIResult,
    name: str | None = None,
    *,
    truth: Record | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The filter and the smoother of an unobserved variable, each within two standard deviations.

    **Arguments:**

    - `result`: that of `aci`.
    - `name`: the variable. By default it is the cause.
    - `truth`: a record with its true series, to draw beside them.
    - `ax`: the axes to draw on. By default they are new.
    """
    names = result.cause + result.hidden
    frame = result._about.frame
    name = name or names[0]
    if name not in names:
        raise ValueError(f"{name!r} is not unobserved in this result. {suggest(name, names)}")
    ax = style.axes(ax)
    i = names.index(name)
    x = style.time_axis(ax, result.t, frame)
    for text, path, color in (
        ("filter", result.filter, style.ORANGE),
        ("smoother", result.smoother, style.BLUE),
    ):
        mean, spread = (np.asarray(y[:, i]) * frame.scale(name) for y in (path.mean, path.std))
        style.ribbon(ax, x, mean - 2 * spread, mean + 2 * spread, color=color)
        style.line(ax, x, mean, color=color, label=f"{text} ± 2 sd")
    if truth is not None:
        style.samples(
            ax, *_physical(truth, name, frame), color=style.INK, linewidth=0.5, label="recorded"
        )
    ax.set_ylabel(style.label(name, frame))
    style.legend(ax)
    return ax


def overview(
    record: Record, results: Sequence[tuple[ACIResult, CIRResult]], *, figure: Figure | None = None
) -> Figure:
    """The paper's layout: the effect, and then for each result its cause with CIR whiskers, above
    its ACI. A cause that the record lacks is drawn as the smoother's mean.

    **Arguments:**

    - `record`: the one that was analysed.
    - `results`: a list of pairs, each the result of `aci` and that of `cir` on it.
    - `figure`: the figure to draw in. By default it is new.
    """
    effects = list(dict.fromkeys(name for result, _ in results for name in result.effect))[:3]
    rows = len(effects) + 2 * len(results)
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(layout="constrained")
    figure.set_size_inches(10, 0.6 + 1.7 * rows)
    panels = list(figure.subplots(rows, sharex=True, squeeze=False)[:, 0])
    for name, ax in zip(effects, panels, strict=False):
        series(
            _as_modelled(record, name, results[0][0]._about.frame), name, ax=ax, color=style.GREEN
        )
    for i, (result, ranges) in enumerate(results):
        name = result.cause[0]
        source = record
        upper, lower = panels[len(effects) + 2 * i :][:2]
        if match_name(name, record.variables) is None or np.isnan(record[name]).all():
            source = _estimated(result, result._about.frame)
        series(source, name, ranges, ax=upper)
        aci(result, ax=lower)
    for ax in panels:
        ax.label_outer()
    figure.align_ylabels()
    return figure


def _as_modelled(record: Record, name: str, frame: Frame) -> Record:
    """In logarithms if the results are, so that an effect is drawn as its cause is."""
    if name not in frame.logarithms or name in record._frame.logarithms:
        return record
    y = _physical(record, name, frame)[1]
    own = dataclasses.replace(record._frame, scales=(), logarithms=(name,))
    return framed(Record(record.t, {name: y}), own)


def _estimated(result: ACIResult, frame: Frame) -> Record:
    return framed(Record(result.t, {result.cause[0]: result.smoother.mean[:, 0]}), frame)
