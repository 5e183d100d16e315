"""When a link acts."""

import numpy as np
from matplotlib.axes import Axes

from .._answers.coupling.result import Coupling
from .._inputs.gaussian import Gaussian
from . import _style as style


def _checked(found: Coupling) -> Coupling:
    if not isinstance(found, Coupling):
        raise ValueError(f"Expected the result of `coupling`, not a {type(found).__name__}.")
    return found


def strength_with_band(ax: Axes, x: style.Line, strength: Gaussian, label: str) -> None:
    mean, spread = np.asarray(strength.mean[:, 0]), 1.96 * np.asarray(strength.std[:, 0])
    style.ribbon(ax, x, mean - spread, mean + spread, color=style.SKY, label="95% band")
    style.line(ax, x, mean, color=style.BLUE, label=label)
    ax.axhline(1, color=style.GREEN, linewidth=0.8, label="the model's")
    ax.axhline(0, color=style.GREY, linewidth=0.8, linestyle="--", label="off")


def coupling(found: Coupling, *, ax: Axes | None = None) -> Axes:
    """A link's strength through time, with its 95% band.

    **Arguments:**

    - `found`: the result of `coupling`.
    - `ax`: the axes to draw on. By default they are new.
    """
    found, ax = _checked(found), style.axes(ax)
    x = style.time_axis(ax, found.t, found._frame)
    strength_with_band(ax, x, found.strength, style.literal(found._link))
    ax.set_ylabel("Strength")
    style.legend(ax)
    return ax


def realised(found: Coupling, *, ax: Axes | None = None) -> Axes:
    """The running sums of ACI and of the realised ACI. The two rise together
    while the link acts, and the second falls while it is off.

    **Arguments:**

    - `found`: the result of `coupling`.
    - `ax`: the axes to draw on. By default they are new.
    """
    if np.isnan(_checked(found).aci).all():
        raise ValueError("An input has no ACI. Use `plot.coupling` to draw this link's strength.")
    ax = style.axes(ax)
    x = style.time_axis(ax, found.t, found._frame)
    for name, y, color in (("ACI", found.aci, style.INK), ("realised", found.realised, style.BLUE)):
        style.line(ax, x, np.cumsum(np.asarray(y, float)), color=color, label=name)
    ax.set_ylabel("Running sum (nats)")
    style.legend(ax)
    return ax
