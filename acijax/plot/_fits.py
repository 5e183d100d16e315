"""Diagnostics of a fit."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._fitting.calibrate import CalibrationResult
from .._fitting.result import FitResult
from . import _style as style


def fit(fitted: FitResult | CalibrationResult, *, ax: Sequence[Axes] | None = None) -> list[Axes]:
    """The descent of the loss, and for `fit` the estimates and their correlations.

    **Arguments:**

    - `fitted`: the result of `fit` or of `calibrate`.
    - `ax`: a list of two axes for the first, or of one for the second. By default they are new.
    """
    if isinstance(fitted, FitResult):
        fitted._require_one()
    count = 2 if isinstance(fitted, FitResult) else 1
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.figure(figsize=(5 * count, 3.4), layout="constrained").subplots(
            1, count, squeeze=False
        )[0]
    panels = list(np.ravel(ax))  # pyright: ignore
    if len(panels) != count:
        raise ValueError(f"This result is drawn on {count} axes, but `ax` has {len(panels)}.")
    descent = style.axes(panels[0])
    excess = np.asarray(fitted.losses - fitted.losses.min())
    descent.plot(np.flatnonzero(excess), excess[excess > 0], ".-", color=style.BLUE)
    descent.xaxis.set_major_locator(MaxNLocator(integer=True))
    descent.set(
        yscale="log", xlabel="Step", title="Converged" if fitted.converged else "Not converged"
    )
    unit = " (nats)" if isinstance(fitted, FitResult) else ""
    descent.set_ylabel(f"Loss above its minimum{unit}")
    if isinstance(fitted, FitResult):
        _correlations(fitted, panels[1])
    return panels


def _correlations(fitted: FitResult, ax: Axes) -> None:
    chosen = fitted._parameters
    cov = np.asarray(fitted.covariance)
    errors = np.sqrt(np.diag(cov))
    with np.errstate(invalid="ignore"):  # unidentified parameters stay blank
        correlation = cov / np.outer(errors, errors)
    image = ax.imshow(correlation, cmap="RdBu_r", vmin=-1, vmax=1)
    ax.figure.colorbar(image, ax=ax, label="Correlation of estimates")
    if len(errors) <= 15:
        names = [style.literal(name) for name in chosen.labels]
        rows = [
            f"{n} = {x:.3g} ± {e:.2g}"
            for n, x, e in zip(names, np.asarray(chosen.values), errors, strict=True)
        ]
        ax.set_xticks(range(len(names)), names, rotation=45, ha="right")
        ax.set_yticks(range(len(names)), rows)
