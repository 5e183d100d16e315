"""Heat maps over time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from .._answers.lags import lag_divergence
from .._answers.results import ACIResult, CIRResult
from . import _style as style


def _columns(samples: int) -> np.ndarray:
    return np.unique(np.linspace(0, samples - 1, 1000).astype(int))


def _heat(
    ax: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, depth: float, text: str
) -> None:
    """On a logarithmic scale that spans a factor of `depth`."""
    top = float(values.max()) or 1.0
    norm = LogNorm(top / depth, top)
    mesh = ax.pcolormesh(
        x, y, values.clip(top / depth).T, norm=norm, cmap="viridis", rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label=text, pad=0.01, extend="min")


def subjective(ranges: CIRResult, *, ax: Axes | None = None) -> Axes:
    """The subjective CIR against time and threshold.

    **Arguments:**

    - `ranges`: the result of `cir`.
    - `ax`: the axes to draw on. By default they are new.
    """
    thresholds = np.asarray(ranges.thresholds)
    frame = ranges._about.frame
    if len(thresholds) < 2 or thresholds.min() <= 0:
        raise ValueError(
            "This map needs several positive thresholds, as from "
            "`cir(result, thresholds=numpy.geomspace(1e-4, 1, 40))`."
        )
    ax = style.axes(ax)
    order = np.argsort(thresholds)
    rows = _columns(len(ranges.t))
    x = style.time_axis(ax, ranges.t, frame)
    factor, text = style.span_label("Subjective CIR", frame)
    values = factor * np.asarray(ranges.subjective)[np.ix_(rows, order)]
    _heat(ax, x[rows], thresholds[order], values, 100, text)
    style.mark_censored(ax, x, ranges.censored)
    ax.set(
        yscale="log",
        ylim=(thresholds.max(), thresholds.min()),
        ylabel=ranges._about.label("Threshold ε"),
    )
    return ax


def divergence(result: ACIResult, *, max_lag: int, ax: Axes | None = None) -> Axes:
    """δ, which is what remains to be learnt of the cause, against time and lag.

    **Arguments:**

    - `result`: that of `aci`.
    - `max_lag`: the longest lag, in samples.
    - `ax`: the axes to draw on. By default they are new.
    """
    ax = style.axes(ax)
    frame = result._about.frame
    rows = _columns(len(result.t))
    x = style.time_axis(ax, result.t, frame)
    factor, text = style.span_label("Lag", frame)
    lags = _columns(max_lag + 1)
    steps = np.diff(np.asarray(result.t, float))
    if np.ptp(steps) > 0.2 * steps.mean():
        factor = 1 / steps.mean()
        text = "Lag (samples)"
    table = np.asarray(lag_divergence(result, rows, max_lag=max_lag))[:, lags]
    _heat(ax, x[rows], lags * factor * steps.mean(), table, 1e5, result._about.label("δ"))
    ax.set_ylabel(text)
    return ax
