"""Colours, axes, labels and thinning, shared by all figures."""

import math
from typing import Any

import numpy as np
from jaxtyping import Array, Float
from matplotlib.axes import Axes
from matplotlib.ticker import ScalarFormatter

from .._inputs.frame import Frame
from . import _dates

# Okabe and Ito's palette, which stays distinct under colour blindness.
BLUE, ORANGE, GREEN, RED, SKY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9"
INK, GREY = "#222222", "#888888"

_BINS = 2000  # more than the pixels across a page
Line = Float[np.ndarray, " time"]


def axes(ax: Axes | None, size: tuple[float, float] = (9, 2.8)) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.figure(figsize=size, layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: Any) -> str:
    """Text that Matplotlib neither typesets as mathematics nor drops from a legend."""
    text = str(text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def label(name: str, frame: Frame) -> str:
    return literal(f"{name} ({frame.unit(name)})" if frame.unit(name) else name)


def legend(ax: Axes) -> None:
    """In one row above the axes, where it hides no data."""
    handles, labels = ax.get_legend_handles_labels()
    unique = dict(zip(labels, handles, strict=True))
    ax.legend(
        unique.values(),
        unique,
        loc="lower right",
        bbox_to_anchor=(1, 0.97),
        ncols=len(unique),
        frameon=False,
        fontsize="small",
        borderaxespad=0,
        handlelength=1.5,
        columnspacing=1.2,
    )


def clock(t: Float[Array, " time"], frame: Frame) -> tuple[Line, str]:
    """Times as they are drawn, and their label."""
    times = np.asarray(t, float)
    length, word = frame.duration()
    if times.ndim != 1:
        raise ValueError(f"This is a batch (times of shape {times.shape}). Plot one member.")
    if word in ("month", "year") or frame.origin is not None:
        return frame.years(times), "Year" if frame.origin is not None else "Time (years)"
    return times * length, f"Time ({word}s)" if word else "Time"


def time_axis(ax: Axes, t: Float[Array, " time"], frame: Frame) -> Line:
    x, text = clock(t, frame)
    ax.set(xlabel=text, xlim=(x[0], x[-1]))
    if frame.origin is not None and _dates.YEARS[0] < x[0] and x[-1] < _dates.YEARS[1]:
        ax.xaxis.set_major_locator(_dates.DateLocator())
        ax.xaxis.set_major_formatter(_dates.DateFormatter())
        ax.set_xlabel(text if x[-1] - x[0] > 3 else "Date")
    else:
        ax.xaxis.set_major_formatter(ScalarFormatter(useOffset=False))
    return x


def span_label(text: str, frame: Frame) -> tuple[float, str]:
    """The factor from model time to a duration as drawn, and its label."""
    length, word = frame.duration()
    return length, f"{text} ({word}s)" if word else text


def _binned(y: Any) -> Float[np.ndarray, "bins size"]:
    y = np.asarray(y)
    size = math.ceil(len(y) / _BINS)
    return np.pad(y, (0, -len(y) % size), "edge").reshape(-1, size)


def line(ax: Axes, x: Line, y: Any, **style: Any) -> None:
    """A curve. A long one keeps only the extremes of each sliver, which looks the same."""
    y = np.asarray(y)
    if len(y) > 25 * _BINS:
        bins = _binned(y)
        ends = np.nan_to_num(bins, nan=np.inf).argmin(1), np.nan_to_num(bins, nan=-np.inf).argmax(1)
        picks = np.sort(ends, 0) + np.arange(len(bins)) * bins.shape[1]
        keep = np.minimum(picks.T.ravel(), len(y) - 1)
        x, y = x[keep], y[keep]
    style.setdefault("linewidth", 1.0)
    ax.plot(x, y, **style)


def samples(ax: Axes, x: Line, y: Line, **style: Any) -> None:
    """A curve that may have gaps. A sample with no neighbour to join is a dot."""
    known = np.pad(np.isfinite(y), 1)
    line(ax, x, y, **style)
    if (alone := known[1:-1] & ~known[:-2] & ~known[2:]).any():
        ax.plot(x[alone], y[alone], ".", color=style["color"], markersize=3)


def ribbon(ax: Axes, x: Line, low: Any, high: Any, **style: Any) -> None:
    low, high = _binned(np.broadcast_to(low, x.shape)).min(1), _binned(high).max(1)
    ax.fill_between(_binned(x).mean(1), low, high, **{"linewidth": 0, "alpha": 0.3} | style)


def mark_censored(ax: Axes, x: Line, censored: Any) -> None:
    if (flags := _binned(censored).any(1)).any():
        edges = np.repeat(np.append(_binned(x)[:, 0], x[-1]), 2)[1:-1]
        ax.fill_between(
            edges,
            0,
            1,
            where=np.repeat(flags, 2).tolist(),
            transform=ax.get_xaxis_transform(),
            facecolor="none",
            edgecolor="#BBBBBB",
            hatch="///",
            linewidth=0,
            label="censored",
            zorder=1.5,
        )
