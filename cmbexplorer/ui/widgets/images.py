"""Bokeh figures of images: a small map of the sky, and the evidence over the two indices."""

from dataclasses import replace
from typing import Any

import numpy as np
import panel as pn
from bokeh import palettes
from bokeh.models import (
    ColumnDataSource,
    DataRange1d,
    FixedTicker,
    LinearColorMapper,
    LogColorMapper,
)
from bokeh.models.annotations import ColorBar

from cmbexplorer.inference.learning.fit_result import Surface
from cmbexplorer.sphere import projection
from cmbexplorer.ui.maps import colours
from cmbexplorer.ui.maps.colours import Scale
from cmbexplorer.ui.widgets.charts import Axis, Chart, Series, figure_pane, new_figure
from cmbexplorer.ui.widgets.quantities import figures

WINDOW = projection.Window(400, 200)


def scale_for(maps: list[np.ndarray], palette: str, stretch: str = "linear") -> Scale:
    """Return one colour scale for several maps, from the pixels that a `SmallMap` shows."""
    return colours.fit_scale(
        np.array([projection.project(m, WINDOW) for m in maps]), palette, stretch
    )


class SmallMap:
    """A whole sky in Mollweide projection, with a colour bar in µK or mK. `pane` shows it."""

    def __init__(self, name: str) -> None:
        plot = self.figure = new_figure(
            name,
            tools="",
            toolbar_location="right",
            match_aspect=True,
            x_range=DataRange1d(range_padding=0.01),
            y_range=DataRange1d(range_padding=0.01),
        )
        plot.axis.visible = plot.grid.visible = False
        self._source = ColumnDataSource({"image": []})
        self._mapper = LinearColorMapper(palette=["#00000000"], low=-0.5, high=255.5)
        plot.image("image", -2, -1, 4, 2, source=self._source, color_mapper=self._mapper)
        self._bar: Any = ColorBar(
            color_mapper=LinearColorMapper(palette=["#00000000"], low=0, high=1),
            ticker=FixedTicker(),
            height=7,
            padding=0,
            margin=0,
            label_standoff=3,
            major_tick_line_color=None,
        )
        plot.add_layout(self._bar, "below")
        plot.min_border_left = 18
        self.pane = figure_pane(plot, least=(200, 145))

    def draw(self, faces: np.ndarray, title: str, palette: str, scale: Scale) -> None:
        """Show (12, n, n) faces in mK. NaN is grey."""
        shades = scale.shades(projection.project(faces, WINDOW))
        shades[projection.pixel_index(WINDOW, faces.shape[-1]) < 0] = colours.OFF_SKY
        self._source.data = {"image": [shades[::-1].copy()]}
        codes = ["#" + code for code in colours.palette_bytes(palette).hex(" ", 4).split()]
        self._mapper.palette, self._bar.color_mapper.palette = codes, codes[: colours.SHADES]
        factor, unit = (1e3, "µK") if max(-scale.low, scale.high) < 1 else (1, "mK")
        ticks = {at: figures(factor * value, 2) for at, value in scale.ticks() if at in (0, 0.5, 1)}
        self._bar.ticker.ticks, self._bar.major_label_overrides = list(ticks), ticks
        self.figure.title.text = f"{title}, {unit}"
        pn.io.push_notebook(self.pane)


class EvidenceMap(Chart):
    """A chart of marks over the log evidence, whose colour is its depth below the highest point."""

    def __init__(self, title: str) -> None:
        super().__init__(title, Axis("κs"), Axis("κd"), least=(330, 250))
        self.surface: Surface | None = None
        self._source = ColumnDataSource({name: [] for name in ("image", "x", "y", "dw", "dh")})
        self._mapper = LogColorMapper(palette=palettes.Viridis256[::-1], low=1, high=10)
        self.figure.image(source=self._source, color_mapper=self._mapper)
        bar = ColorBar(
            color_mapper=self._mapper, width=8, padding=4, label_standoff=4, title_standoff=4
        )
        bar.title = "1 + drop in log evidence"
        self.figure.add_layout(bar, "right")

    def draw_surface(self, surface: Surface, marks: list[Series], *, widen: bool) -> None:
        """Show each value as a cell around its point. `widen` keeps every mark in view."""
        (left, right), (bottom, top) = edges = _edges(surface.xs), _edges(surface.ys)
        if surface is not self.surface:
            self.surface = surface
            depths = 1 + surface.log_evidence.max() - surface.log_evidence
            self._mapper.high = max(float(depths.max()), 10)
            place = {"x": [left], "y": [bottom], "dw": [right - left], "dh": [top - bottom]}
            self._source.data = {"image": [depths], **place}
        xs, ys = (
            np.hstack([ends, *(getattr(mark, name) for mark in marks)])
            for ends, name in zip(edges, "xy", strict=True)
        )
        spans = [(xs.min(), xs.max()), (ys.min(), ys.max())]
        if not widen:
            marks = [
                mark if _inside(mark, edges) else replace(mark, label=f"{mark.label} (outside)")
                for mark in marks
            ]
        x, y = spans if widen else edges
        self.draw(marks, x=Axis("κs", span=x), y=Axis("κd", span=y))


def _edges(grid: np.ndarray) -> tuple[float, float]:
    half = (grid[1] - grid[0]) / 2
    return grid[0] - half, grid[-1] + half


def _inside(mark: Series, edges: tuple[tuple[float, float], ...]) -> bool:
    places = np.hstack([mark.x, mark.y])
    return all(low <= at <= high for at, (low, high) in zip(places, edges, strict=True))
