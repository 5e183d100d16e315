"""A network on a circle of radius 100. The page draws it, so that its names stay text."""

from typing import NamedTuple

import numpy as np

from ..._inputs.model import inputs_of
from ..wording import number
from .clock import Clock
from .links import Link
from .study import Study


class Node(NamedTuple):
    name: str
    kind: str  # "series", "input" or "hidden"
    place: complex
    label: complex


class Arrow(NamedTuple):
    """A quadratic curve with a head."""

    name: str
    style: str  # its classes in the page
    delay: str
    start: complex
    bend: complex
    end: complex
    head: list[complex]
    width: float

    @property
    def delay_place(self) -> complex:
        """Past the middle, where the diameters cross."""
        share = 0.65
        before = 1 - share
        return before**2 * self.start + 2 * share * before * self.bend + share**2 * self.end


def ring(study: Study, links: list[Link], clock: Clock) -> tuple[list[Node], list[Arrow]]:
    """The doubtful links come first, so that the firm ones are drawn over them."""
    names = study.shown_names
    start = -1 if len(names) == 2 else -1j  # at the left, or at the top
    turns = start * np.exp(2j * np.pi * np.arange(len(names)) / len(names))
    place, gap = dict(zip(names, 100 * turns, strict=True)), min(7, 80 / len(names))

    def arrow(cause: str, effect: str, style: str, share: float) -> Arrow:
        a, b, rows = place[cause], place[effect], study.delays.get((cause, effect))
        width = (0.8 + 3.2 * share**0.5) * gap / 7
        bend = (a + b) / 2 + 0.1j * (b - a)
        leaving, arriving = ((y - x) / abs(y - x) for x, y in ((a, bend), (bend, b)))
        tip, size = b - gap * arriving, gap / 2 + 1.6 * width
        end = tip - size * arriving
        head = [tip, *(end + side * size * arriving for side in (0.45j, -0.45j))]
        delay = number(rows * clock.spacing * clock.factor, 2) if rows else ""
        return Arrow(f"{cause} → {effect}", style, delay, a + gap * leaving, bend, end, head, width)

    means = np.nan_to_num([link.mean_aci for link in links])
    arrows = [arrow(*pair, "doubtful", 0) for pair in study.doubtful]
    for link, share in zip(links, means / (means.max(initial=0) or 1), strict=True):
        style = f"{link.sign} {'unrecorded' if link.cause in study.unrecorded else 'firm'}"
        arrows.append(arrow(link.cause, link.effect, style, share))
    kinds = dict.fromkeys(inputs_of(study.model), "input") | dict.fromkeys(
        study.unrecorded, "hidden"
    )
    return [
        Node(x, kinds.get(x, "series"), z, z + 0.09 * z.real + 0.12j * z.imag)
        for x, z in place.items()
    ], arrows
