"""The residual curve, which grows during the solve."""

import math

import numpy as np
import panel as pn
from bokeh import models
from bokeh.models.annotations import Span
from bokeh.plotting import figure
from panel.viewable import Viewer

from cmbexplorer.plots import colours
from cmbexplorer.ui.state.background import AFTER_THE_MAPS
from cmbexplorer.ui.state.current import State
from cmbexplorer.ui.widgets import inputs, style

FLOOR = 1e-16  # a residual of zero has no place on a logarithmic axis
MAX_POINTS = 400
BLINK = 0.25  # seconds: a run that ends sooner is drawn only when it has ended
_HELP = (
    "Blue is the solver's estimate of the worst source's relative error, which must fall below the "
    "dashed tolerance. Orange is the paper's ‖r‖/‖r₀‖, which can be small while a source is wrong."
)
_KEY = (
    '<p class="heading">Residual'
    f'<span class="key" style="--tone: {colours.SERIES[0]}">worst source</span>'
    f'<span class="key" style="--tone: {colours.SERIES[1]}">paper’s</span></p>'
)


def current_curves(state: State) -> tuple[np.ndarray, np.ndarray, np.ndarray, float] | None:
    """Return iterations, both residuals and rtol, of the result or else of the run so far."""
    if (result := state.result) and not state.stale:
        kept = np.unique(np.linspace(0, result.iterations, MAX_POINTS).round().astype(int))
        return kept, result.residuals[kept], result.paper_residuals[kept], result.rtol
    if solve := state.solving.status and state.solving.status.solve:
        return solve.iterations, solve.residuals, solve.paper_residuals, state.settings.rtol
    return None


class Convergence(Viewer):
    """Both residuals against the iteration, for the run under way or else for the result."""

    def __init__(self, state: State) -> None:
        super().__init__()
        self.state = state
        self.curve = models.ColumnDataSource(
            {"iteration": [], "residual": [], "paper": []}, name="residuals"
        )
        self._tolerance = Span(line_color=style.INK, line_dash="dashed")
        self._step = Span(dimension="height", line_color=style.INK, visible=False)
        self._decades = models.FixedTicker(ticks=[1e-16, 1e-12, 1e-8, 1e-4, 1])
        self._figure = self._make_figure()
        self._pane = pn.pane.Bokeh(self._figure, css_classes=["plot"], margin=0)
        state.solving.param.watch(self._follow, "status")
        state.param.watch(self._follow, "result")
        state.display.param.watch(self._mark_step, "step")
        self._draw()

    def __panel__(self) -> pn.Column:
        return style.box("convergence", inputs.helped(pn.pane.HTML(_KEY), _HELP), self._pane)

    def _make_figure(self) -> figure:
        plot = figure(
            x_range=models.Range1d(start=0, end=1),
            y_range=models.Range1d(start=FLOOR, end=1),
            y_axis_type="log",
            x_axis_label="iteration",
            tools="",
            toolbar_location=None,
            sizing_mode="stretch_both",
            min_border_left=46,
            min_border_right=12,
        )
        whole = models.BasicTicker(min_interval=1, desired_num_ticks=4)
        plot.xaxis.update(axis_label_standoff=0, ticker=whole)
        plot.yaxis.ticker = plot.ygrid.ticker = self._decades
        plot.xgrid.visible = False
        for column, colour in (("paper", colours.SERIES[1]), ("residual", colours.SERIES[0])):
            plot.line("iteration", column, source=self.curve, color=colour, line_width=2)
            plot.scatter("iteration", column, source=self.curve, color=colour, size=4)
        plot.add_layout(self._tolerance)
        plot.add_layout(self._step)
        return plot

    def _follow(self, *_: object) -> None:
        if self.state.solving.running:
            self._draw()
        else:
            self.state.inbox.post_later(AFTER_THE_MAPS, self._draw)

    def _draw(self) -> None:
        status = self.state.solving.status
        found = current_curves(self.state)
        if found is None or (self.state.stale and status.seconds < BLINK):
            return
        iterations, residuals, paper, rtol = found
        curves = np.clip([residuals, paper], FLOOR, 1 / FLOOR)
        self.curve.data = {"iteration": iterations, "residual": curves[0], "paper": curves[1]}
        self._tolerance.location = rtol
        # The axes move in large steps, so that they stand still while the curve grows.
        last = max(int(iterations[-1]), 1)
        last = last if last <= 4 else 2 ** math.ceil(math.log2(last))
        self._figure.x_range.update(start=-0.04 * last, end=1.04 * last)
        low, high = np.log10([np.nanmin(curves, initial=rtol), np.nanmax(curves, initial=1)])
        low, high = 4 * math.floor(low / 4), math.ceil(high - 0.01)
        self._figure.y_range.update(start=10 ** (low - 0.5), end=10 ** (high + 0.5))
        step = 2 if high - low < 10 else 4
        self._decades.ticks = [10.0**power for power in range(low, high + 1, step)]
        pn.io.push_notebook(self._pane)

    def _mark_step(self, _: object) -> None:
        step, frames = self.state.display.step, self.state.frames
        self._step.visible = step is not None and step < len(frames)
        if step is not None and step < len(frames):
            self._step.location = frames[step].iteration
        pn.io.push_notebook(self._pane)
