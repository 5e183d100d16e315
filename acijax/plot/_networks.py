"""The causal network as a graph."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch

from .._answers.network import Network
from . import _style as style


def network(
    links: Network, *, between: tuple[float, float] | None = None, ax: Axes | None = None
) -> Axes:
    """An arrow for each link, as wide as the root of its mean ACI. Pairs that could not be treated
    are dotted.

    **Arguments:**

    - `links`: the result of `network`.
    - `between`: the start and the end of the stretch to average over, in years if the record had
      dates.
    - `ax`: the axes to draw on. By default they are new.
    """
    ax = style.axes(ax, (5, 5))
    x, _ = style.clock(links.t, links._frame)
    start, end = between or (x[0], x[-1])
    if not (inside := (start <= x) & (x <= end)).any():
        raise ValueError(
            f"`between` must overlap the record, which runs from {x[0]:g} to {x[-1]:g}."
        )
    angles = np.pi / 2 - 2 * np.pi * np.arange(len(links.variables)) / len(links.variables)
    place = dict(
        zip(links.variables, zip(np.cos(angles), np.sin(angles), strict=True), strict=True)
    )
    means = {pair: float(np.asarray(value)[inside].mean()) for pair, value in links.links.items()}
    top = max(means.values()) or 1.0

    def arrow(pair: tuple[str, str], width: float, color: str, dashes: str) -> None:
        ax.add_patch(
            FancyArrowPatch(
                *(place[name] for name in pair),
                connectionstyle="arc3,rad=0.12",
                arrowstyle="-|>",
                mutation_scale=9 + 2 * width,
                shrinkA=21,
                shrinkB=21 + width,
                linewidth=width,
                color=color,
                linestyle=dashes,
                joinstyle="miter",
            )
        )

    def width(mean: float) -> float:
        return 0.3 + 5 * (mean / top) ** 0.5

    for pair in links.skipped:
        arrow(pair, 0.7, style.GREY, ":")
    for pair, mean in means.items():
        if mean > 1e-6 * top:
            arrow(pair, width(mean), style.BLUE, "-")
    ax.scatter(
        *zip(*place.values(), strict=True), s=1300, color="white", edgecolor=style.INK, zorder=3
    )
    for name, point in place.items():
        ax.text(*point, style.literal(name), ha="center", va="center", zorder=4)
    keys = [
        Line2D([], [], color=style.BLUE, linewidth=width(v), label=f"{v:.2g} nats")
        for v in (top, top / 25)
    ]
    if links.skipped:
        keys.append(Line2D([], [], color=style.GREY, linestyle=":", label="not treated"))
    ax.legend(
        handles=keys,
        loc="upper center",
        bbox_to_anchor=(0.5, 0.02),
        ncols=3,
        frameon=False,
        fontsize="small",
    )
    ax.set(
        xlim=(-1.25, 1.25),
        ylim=(-1.25, 1.25),
        aspect="equal",
        title=f"Mean ACI, {start:.5g} to {end:.5g}",
    )
    ax.set_axis_off()
    return ax
