"""The evidence over the two spectral indices, as an image under a chart."""

from dataclasses import replace

import numpy as np
from bokeh import palettes
from bokeh.models import (
    ColumnDataSource,
    LogColorMapper,
)
from bokeh.models.annotations import ColorBar

from cmbexplorer.inference.learning.fit_result import Surface
from cmbexplorer.ui.widgets.charts import Axis, Chart, Series


class EvidenceMap(Chart):
    """A chart of marks over the log evidence, whose colour is its depth below the highest point."""

    def __init__(self, title: str) -> None:
        super().__init__(title, Axis("κs"), Axis("κd"), least=(330, 220))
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
