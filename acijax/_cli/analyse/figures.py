"""A report's figures. Each panel is an image of its own with the same margins, so that panels line
up in time, and the captions between them stay text."""

import io
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from ...plot import _style as style
from ...plot._couplings import strength_with_band
from ...plot._diagnosis import innovations_with_band
from ..pages import png_address
from .clock import Clock
from .links import Influence, Link
from .study import Study

_WIDTHS, _HEIGHT = {"wide": 8.6, "narrow": 3.9}, 1.3  # inches
_LEFT, _RIGHT, _BOTTOM, _TOP = 0.6, 0.3, 0.36, 0.14


class Panel(NamedTuple):
    """`kind` chooses its caption in the page, which is about the series that it names."""

    kind: str
    name: str
    images: dict[str, str]  # for a wide and a narrow window, as addresses that hold the image


def _images(draw: Callable[[Axes], object]) -> dict[str, str]:
    figure = Figure(dpi=160)
    canvas, ax = FigureCanvasAgg(figure), style.axes(figure.add_subplot())
    ax.tick_params(labelsize=8, length=2.5, pad=2)
    ax.yaxis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 5, 10]))
    draw(ax)
    ax.set(xlabel="", ylabel="")
    ax.yaxis.set_major_formatter("{x:.7g}")
    addresses = {}
    for name, width in _WIDTHS.items():
        figure.set_size_inches(width, _HEIGHT)
        margins = _LEFT / width, _BOTTOM / _HEIGHT, 1 - _RIGHT / width, 1 - _TOP / _HEIGHT
        figure.subplots_adjust(*margins)
        with warnings.catch_warnings(action="ignore"):  # of an axis with little to show
            canvas.draw()
        # Few colours keep a report of dozens of links small enough to send.
        image, file = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"), io.BytesIO()
        image.quantize(32, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(file, "png")
        addresses[name] = png_address(file.getvalue())
    return addresses


class Painter:
    """The panels of one study."""

    def __init__(self, study: Study, clock: Clock):
        self.study, self.clock = study, clock

    def _in_time(
        self, kind: str, name: str, draw: Callable[[Axes, style.Line], object], link: Link | None
    ) -> Panel:
        """A link's panels all mark its episodes, and the stretches in which it had faded."""

        def whole(ax: Axes) -> None:
            x = self.clock.t
            if self.clock.frame.origin is not None:
                x = style.time_axis(ax, x, self.clock.frame)  # pyright: ignore[reportArgumentType]
            else:  # in the same numbers as the text has
                ax.ticklabel_format(axis="x", useOffset=False, style="plain")
            draw(ax, x)
            ax.set_xlim(x[0], x[-1])
            for stretch in link.history.stretches if link and link.history else []:
                if stretch.has_faded:
                    ax.axvspan(x[stretch.first], x[stretch.last], color="#E8E8E8", zorder=0)
            for episode in link.influence.episodes if link and link.influence else []:
                ax.axvline(x[episode.peak], color=style.ORANGE, linewidth=0.7, zorder=1)

        return Panel(kind, name, _images(whole))

    def series(self, name: str, kind: str = "series", link: Link | None = None) -> Panel:
        y = self.study.measured(name)

        def draw(ax: Axes, x: style.Line) -> None:
            style.samples(ax, x, y, color=style.INK, linewidth=0.7)
            if name in self.clock.frame.logarithms:
                ax.set_yscale("log")
                decades = np.log10(np.nanmax(y) / np.nanmin(y))
                subs = (1,) if decades > 2.2 else (1, 3)
                even = ticker.MaxNLocator(3, steps=[1, 2, 5, 10])
                ax.yaxis.set_major_locator(ticker.LogLocator(subs=subs) if decades > 1 else even)
                ax.yaxis.set_minor_locator(ticker.NullLocator())

        return self._in_time(kind, name, draw, link)

    def innovations(self, name: str) -> Panel:
        e, window = self.study.innovations(name), self.study.windows[name]
        seen = ~np.isnan(e)
        return self._in_time(
            "errors", name, lambda ax, x: innovations_with_band(ax, x[seen], e[seen], window), None
        )

    def link(self, link: Link) -> list[Panel]:
        """Those that share the record's time axis."""
        panels, influence, history = [], link.influence, link.history

        def add(kind: str, draw: Callable[[Axes, style.Line], object]) -> None:
            panels.append(self._in_time(kind, link.cause, draw, link))

        if self.study.uses(link.cause):
            panels.append(self.series(link.cause, "cause", link))
        elif influence is not None:
            add(
                "estimate",
                lambda ax, x: _band(ax, x, influence.estimate * self.study.scale(link.cause)),
            )
        if link.series in self.study.record:
            panels.append(self.series(link.series, "effect", link))
        if history is not None:
            add("strength", lambda ax, x: strength_with_band(ax, x, history.path, ""))
        if influence is not None:
            add("aci", lambda ax, x: _aci(ax, x, influence))
            if np.median(influence.cir) >= self.clock.spacing:
                add("range", lambda ax, x: _range(ax, x, influence, self.clock))
        return panels

    def response(self, link: Link) -> Panel:
        response, lags = link.response, link.response.lags * self.clock.factor
        curves = np.array([response.each.mean(0), *response.band])
        if link.effect in self.clock.frame.logarithms:
            mean, low, high = 100 * np.expm1(np.minimum(curves, 50))
        else:
            mean, low, high = curves * self.study.scale(link.effect)

        def draw(ax: Axes) -> None:
            ax.axhline(0, color=style.GREY, linewidth=0.8)
            style.ribbon(ax, lags, low, high, color=style.SKY)
            ax.plot(lags, mean, color=style.BLUE, marker="." if link.delay else None)
            ax.set_xlim(0, lags[-1] or 1)

        return Panel("response", link.effect, _images(draw))


def _band(ax: Axes, x: style.Line, estimate: np.ndarray) -> None:
    mean, spread = estimate
    style.ribbon(ax, x, mean - 1.96 * spread, mean + 1.96 * spread, color=style.SKY)
    style.line(ax, x, mean, color=style.BLUE, linewidth=0.7)


def _aci(ax: Axes, x: style.Line, influence: Influence) -> None:
    style.line(ax, x, influence.chance, color=style.RED, linewidth=0.6, alpha=0.7)
    style.line(ax, x, influence.aci, color=style.INK, linewidth=0.7)
    style.line(ax, x, influence.expected, color=style.GREEN, linewidth=0.9)
    # Both are far higher while the filter is still the prior.
    settled = slice(len(x) // 50, None)
    peaks = [influence.aci[episode.peak] for episode in influence.episodes]
    top = max(influence.aci[settled].max(), np.quantile(influence.chance[settled], 0.9), *peaks)
    ax.set_ylim(0, 1.08 * top or 1)
    for number, episode in enumerate(influence.episodes, 1):
        place = {"transform": ax.get_xaxis_transform(), "ha": "center", "va": "bottom"}
        ax.text(x[episode.peak], 1, str(number), fontsize=7.5, color="#8A5A00", **place)


def _range(ax: Axes, x: style.Line, influence: Influence, clock: Clock) -> None:
    style.line(ax, x, influence.cir * clock.factor, color=style.BLUE, linewidth=0.7)
    style.mark_censored(ax, x, influence.censored)
    ax.set_ylim(0, None)
