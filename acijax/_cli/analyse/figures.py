"""A report's figures: each drawn wide and narrow, as addresses that hold the image itself."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from ... import plot
from ..._answers.diagnosis.diagnose import Diagnosis
from ..._answers.results import ACIResult, CIRResult
from ...plot import _style as style
from ...plot._diagnosis import PANELS


def _pictures(draw: Callable[[Any], object], panels: int) -> dict[str, str]:
    addresses = {}
    for name, width in (("wide", 8.6), ("narrow", 4.0)):
        figure = Figure((width, 0.5 + 1.55 * panels), dpi=160, layout="constrained")
        canvas = FigureCanvasAgg(figure)
        file = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout")
            draw(list(figure.subplots(panels, sharex=True, squeeze=False)[:, 0]))
            canvas.draw()
        # Few colours keep a report of dozens of links small enough to send.
        image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        image.quantize(32, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(file, "png")
        addresses[name] = f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"
    return addresses


def strength(result: ACIResult, ranges: CIRResult) -> dict[str, str]:
    def draw(panels: list[Any]) -> None:
        plot.aci(result, ax=panels[0]).lines[0].set_label("ACI")
        style.legend(panels[0])
        plot.cir(ranges, ax=panels[1])
        panels[0].label_outer()

    return _pictures(draw, 2)


def misfit(diagnosis: Diagnosis) -> dict[str, str]:
    def draw(panels: list[Any]) -> None:
        plot.diagnosis(diagnosis, ax=panels)
        panels[0].get_legend().remove()
        for panel in panels:
            panel.set_title(panel.get_title("left"), loc="left", fontsize="small", wrap=True)

    return _pictures(draw, min(len(diagnosis.innovations), PANELS))


class Node(NamedTuple):
    name: str
    place: complex
    label: complex


class Arrow(NamedTuple):
    start: complex
    bend: complex
    end: complex
    head: list[complex]
    width: float


def ring(
    names: Sequence[str], strengths: Sequence[tuple[str, str, float]]
) -> tuple[list[Node], list[Arrow]]:
    """A network on a circle of radius 100. The page draws it, so that its names stay text."""
    start = -1 if len(names) == 2 else -1j  # at the left, or at the top
    turns = start * np.exp(2j * np.pi * np.arange(len(names)) / len(names))
    place = dict(zip(names, 100 * turns, strict=True))
    arrows = []
    top = max((x for *_, x in strengths), default=0) or 1
    gap = min(7, 80 / len(names))
    for cause, effect, strength in strengths:
        a = place[cause]
        b = place[effect]
        width = (0.5 + 4 * (strength / top) ** 0.5) * gap / 7
        bend = (a + b) / 2 + 0.1j * (b - a)
        leaving, arriving = ((y - x) / abs(y - x) for x, y in ((a, bend), (bend, b)))
        tip = b - gap * arriving
        size = gap / 2 + 1.6 * width
        end = tip - size * arriving
        head = [tip, *(end + side * size * arriving for side in (0.45j, -0.45j))]
        arrows.append(Arrow(a + gap * leaving, bend, end, head, width))
    return [Node(name, z, 1.09 * z) for name, z in place.items()], arrows
