"""Where in time a model fails."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from .._answers.diagnosis.diagnose import Diagnosis
from .._answers.diagnosis.statistics import sums
from .._answers.diagnosis.verdicts import TESTS
from . import _style as style

PANELS = 8
_DOTS = 1500


def diagnosis(found: Diagnosis, *, ax: Axes | Sequence[Axes] | None = None) -> list[Axes]:
    """Each series' innovations over the band that should hold 95% of them, with their running
    size. Where longer windows fail and single steps do not, it shows sums over those.

    **Arguments:**

    - `found`: the result of `diagnose`. Of more than eight series, the worst are shown.
    - `ax`: one set of axes for each series. By default they are new.
    """
    if not isinstance(found, Diagnosis):
        raise ValueError(f"Expected the result of `diagnose`, not a {type(found).__name__}.")
    windows = dict(found._windows)
    limit = found.alpha / len(found.p_values)
    worst = sorted(windows, key=lambda name: min(found.p_values[name, test] for test in TESTS))
    names = [name for name in windows if name in worst[:PANELS]]
    if ax is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=(9, 0.9 + 1.5 * len(names)), layout="constrained")
        ax = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0].tolist()
    panels = [style.axes(each) for each in np.ravel(ax)]  # pyright: ignore
    if len(panels) != len(names):
        raise ValueError(
            f"This diagnosis is drawn on {len(names)} axes, but `ax` has {len(panels)}."
        )
    for name, panel in zip(names, panels, strict=True):
        if found._records == 1:
            x = style.time_axis(panel, found.t, found._frame)
        else:
            x = np.arange(len(found.t), dtype=float)
            panel.set_xlabel("Sample, one record after another")
        e = found.innovations[name]
        innovations_with_band(panel, x[~np.isnan(e)], e[~np.isnan(e)], windows[name])
        failed = [test for test in TESTS if found.p_values[name, test] < limit]
        summed = f", summed over {windows[name]:,} steps" if windows[name] > 1 else ""
        verdict = f"fails on {', '.join(failed)}" if failed else "passes"
        color = style.RED if failed else style.INK
        panel.set_title(
            f"{style.literal(name)}{summed}: {verdict}", loc="left", fontsize="medium", color=color
        )
        panel.set_ylabel("Innovation (sd)")
        panel.label_outer()
    style.legend(panels[0])
    return panels


def innovations_with_band(ax: Axes, x: style.Line, e: style.Line, window: int) -> None:
    x = sums(x, window) / np.sqrt(window)
    e = sums(e, window)
    ax.axhspan(-1.96, 1.96, color=style.SKY, alpha=0.25, linewidth=0, label="expected 95%")
    # Of a long record, evenly spaced dots and the largest.
    shown = np.union1d(np.arange(0, len(e), -(-len(e) // _DOTS)), np.argsort(-np.abs(e))[:20])
    colors = np.where(np.abs(e[shown]) > 3, style.RED, style.GREY)
    ax.scatter(x[shown], e[shown], s=5 if len(e) > 100 else 14, c=colors, linewidths=0)
    if len(e) >= 40:
        from scipy.signal import fftconvolve  # slow to import, and no other figure needs it

        kernel = np.hanning(max(len(e) // 25, 20) + 2)[1:-1]
        power = fftconvolve(e**2, kernel, "same") / fftconvolve(np.ones(len(e)), kernel, "same")
        for sign, text in ((1, "found 95%"), (-1, None)):
            style.line(ax, x, sign * 1.96 * np.sqrt(np.abs(power)), color=style.INK, label=text)
