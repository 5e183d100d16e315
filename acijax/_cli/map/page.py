"""The map's report, as one page."""

import importlib.metadata
import io
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ..._precursors.times import Times
from ...plot import _style as style
from ...plot._fields import shade
from ..pages import png_address, templates

_EVENTS = 3


class Event(NamedTuple):
    title: str
    maps: list[tuple[str, str]]  # a caption and an image for each lead


class Report(NamedTuple):
    found: xr.Dataset
    name: str  # of the index
    field: str

    def summary(self) -> list[str]:
        found = self.found
        cells, passing = int(found.mean_aci.count()), int(found.significant.sum())
        if not passing:
            return [
                f"No precursor of {self.name} stands out from chance among the {cells:,} cells. "
                "What the maps show could come from an index that has nothing to do with the field."
            ]
        means = found.mean_aci.where(found.significant)
        top, median = means[means.argmax(...)], float(found.mean_aci.median())
        place = ", ".join(f"{x} {_short(top[x].item())}" for x in means.dims if x in top.coords)
        return [
            f"Of {cells:,} cells, {passing:,} stand out as precursors of {self.name}. The chance "
            f"that an unrelated index would show any is {100 * found.attrs['level']:g}%.",
            f"The strongest is at {place or 'a cell with no coordinates'}. Its mean ACI is "
            f"{float(top):.2g} nats, and the median cell's is {median:.2g}.",
        ]

    def render(self) -> str:
        environment = templates(Path(__file__).with_name("templates"))
        found, peaks = self.found, self._peaks()
        return environment.get_template("map.html").render(
            report=self,
            period=f"{self._when(0)} to {self._when(-1)}",
            mean=_map(found.mean_aci, "Mean ACI (nats)", found.significant),
            series=self._series(peaks),
            events=[self._event(peak) for peak in peaks],
            version=importlib.metadata.version("acijax"),
        )

    def _when(self, row: int) -> str:
        time, times = self.found.time[row], Times.of(self.found.time)
        if times.years is None:
            return f"t = {float(time):g}"
        pattern = "%Y-%m" if times.months_in_step else "%Y-%m-%d" + " %H:%M" * (times.spacing < 1)
        return time.dt.strftime(pattern).item()

    @property
    def _memory(self) -> int:
        """The rows in which the index's autocorrelation falls to 1/e."""
        x = np.nan_to_num(self.found["index"].to_numpy())
        covariance = np.correlate(x, x, "full")[len(x) - 1 :]
        return max(2, int((covariance < covariance[0] / np.e).argmax()))

    def _peaks(self) -> list[int]:
        """The rows of the largest anomalies, of either sign, that have room for their leads."""
        size, apart, peaks = (
            np.abs(np.nan_to_num(self.found["index"].to_numpy())),
            2 * self._memory,
            [],
        )
        size[:apart] = 0
        while len(peaks) < _EVENTS and size.any():
            peaks.append(int(size.argmax()))
            size[max(peaks[-1] - apart, 0) : peaks[-1] + apart + 1] = 0
        return peaks

    def _event(self, peak: int) -> Event:
        """Its maps are means over three stretches before it, on one scale."""
        edges = np.unique(np.linspace(0, 2 * self._memory, 4).round().astype(int))[::-1]
        unit = "months" if Times.of(self.found.time).months_in_step == 1 else "rows"
        leads = list(zip(edges[:-1], edges[1:] + 1, strict=True))
        maps = [self.found.aci[peak - far : peak - near + 1].mean("time") for far, near in leads]
        top = max(float(x.max()) for x in maps)
        return Event(
            f"{self._when(peak)}, when the index was {float(self.found['index'][peak]):+.3g}",
            [
                (f"{far} to {near} {unit} before", _map(x, "ACI (nats)", vmax=top))
                for (far, near), x in zip(leads, maps, strict=True)
            ],
        )

    def _series(self, peaks: list[int]) -> str:
        times, figure = Times.of(self.found.time), Figure((8.6, 3), layout="constrained")
        x = times.elapsed if times.years is None else times.years
        mean = self.found.aci.mean(self.found.mean_aci.dims)
        curves = {"Index": self.found["index"], "ACI (nats)": mean}
        for ax, (label, y) in zip(figure.subplots(2, sharex=True), curves.items(), strict=True):
            style.samples(style.axes(ax), x, y.to_numpy(), color=style.BLUE)
            ax.set(ylabel=label, xlim=x[[0, -1]])
            for peak in peaks:
                ax.axvline(x[peak], color=style.ORANGE, linewidth=1, zorder=0)
        return _address(figure)


def _short(value: Any) -> str:
    return f"{value:g}" if isinstance(value, int | float) else str(value)


def _map(data: xr.DataArray, label: str, marked: xr.DataArray | None = None, **options: Any) -> str:
    """Of the last two axes, with the mean over any others."""
    others = data.dims[:-2]
    data = data.mean(others) if others else data
    shape = data.shape[0] / data.shape[-1] if data.ndim > 1 else 0
    figure = Figure((8.6, float(np.clip(7 * shape + 0.7, 2.2, 6))), layout="constrained")
    ax, axes = figure.add_subplot(), [data[dim].to_numpy() for dim in data.dims]
    if data.ndim == 1:
        ax.plot(axes[0], data, color=style.BLUE)
        ax.set(xlabel=style.literal(data.dims[0]), ylabel=label, ylim=(0, options.get("vmax")))
        axes.insert(0, data.to_numpy())
    else:
        shade(ax, data, label, **options)
    if marked is not None:
        marks = np.nonzero((marked.any(others) if others else marked).to_numpy())
        size = min(4.0, 200 / data.shape[-1])
        ax.plot(axes[1][marks[-1]], axes[0][marks[0]], ".", color=style.RED, markersize=size)
    return _address(figure)


def _address(figure: Figure) -> str:
    figure.savefig(image := io.BytesIO(), format="png", dpi=120)
    return png_address(image.getvalue())
