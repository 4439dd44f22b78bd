"""The clicked pixel's spectrum, and the mixing curves that the sliders move."""

from dataclasses import replace

import numpy as np
import panel as pn
import param

from cmbexplorer.inference.learning.parameters import SPECTRAL
from cmbexplorer.plots.colours import NEUTRAL
from cmbexplorer.runs.recipes import Simulated
from cmbexplorer.runs.studies import inspection
from cmbexplorer.runs.studies.inspection import PixelSpectrum
from cmbexplorer.sky.model import Model
from cmbexplorer.sky.spectra import REFERENCE_FREQUENCY, SOURCES
from cmbexplorer.ui.state.current import State
from cmbexplorer.ui.state.tabs import View
from cmbexplorer.ui.views.activity import UNCONVERGED, waiting_note
from cmbexplorer.ui.widgets import panes
from cmbexplorer.ui.widgets.charts import SOURCE_COLOURS, Axis, Chart, Series
from cmbexplorer.ui.widgets.style import text_html

FIRST_PIXEL = (30.0, 10.0)  # near enough to the plane for every source to show
DATA_COLOUR = "#d9534f"


class PixelView(View):
    """One pixel costs nothing to look up, so all of this is drawn at once, on the page's thread."""

    current = param.Boolean(doc="Whether the spectrum is that of the present settings.")

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self.spectrum: PixelSpectrum | None = None
        nu = Axis("Frequency, GHz", "log")
        self.brightness = Chart("Pixel spectrum", nu, Axis("", "asinh"))
        self.misfit = Chart("Data less the sum", nu, Axis("In noise σ"))
        self.mixing = Chart("Mixing curves", nu, Axis("Entry of the mixing matrix", "log"))
        self.line = panes.text_pane()
        for chart in (self.brightness, self.misfit):
            panes.fade(chart.pane, self.param.current)
        self.param.watch(self._draw_spectrum, "active")
        state.param.watch(self._draw_spectrum, ["result", "stale", "pixel"])
        state.solving.param.watch(self._say, "running")
        self.param.watch(self._draw_mixing, "active")
        state.param.watch(self._draw_mixing, ["result", "dragged"])
        state.settings.param.watch(self._draw_mixing, list(state.settings.snapshot()))

    def __panel__(self) -> pn.Column:
        return panes.lay_out(
            "A pixel's data are a sum of the sources, each with its own curve across frequency. "
            "Move κs or κd to bend the curves that the solver assumes.",
            [self.line],
            panes.shelf(self.brightness.pane, self.misfit.pane, self.mixing.pane),
        )

    def _draw_spectrum(self, *_: object) -> None:
        if not self.active:
            return
        result, self.spectrum = self.state.result, None
        self.current = result is not None and not self.state.stale
        if self.state.obs is None:
            self.brightness.pane.visible = self.misfit.pane.visible = False
        else:
            longitude, latitude = self.state.pixel or FIRST_PIXEL
            self.spectrum = spectrum = inspection.pixel_spectrum(result, longitude, latitude)
            nu, data, sigma = result.obs.frequencies, spectrum.data, spectrum.sigma
            series = [
                Series(SOURCES[name].label, spectrum.grid, values, SOURCE_COLOURS[name])
                for name, values in zip(result.model.sources, spectrum.sources, strict=True)
            ]
            series += [
                Series("Sum", spectrum.grid, spectrum.sources.sum(axis=0), NEUTRAL, "dashed"),
                Series("Data", nu, data, DATA_COLOUR, "whiskers", data - sigma, data + sigma),
                Series("Data", nu, data, DATA_COLOUR, "dots"),
            ]
            least = min(channel.sigma for channel in result.obs.channels)
            knee = 10 ** np.round(np.log10(max(least, 1e-3)))
            x = _frequency_axis(spectrum.grid)
            title = f"l = {longitude:.1f}°, b = {latitude:.1f}°".replace("-", "−")
            self.brightness.draw(series, title=title, x=x, y=Axis("mK CMB", "asinh", knee))
            misfit = spectrum.misfit
            self.misfit.draw(
                [
                    Series("", spectrum.grid[[0, -1]], [0, 0], NEUTRAL, "dashed"),
                    Series("", nu, misfit, DATA_COLOUR, "whiskers", misfit - 1, misfit + 1),
                    Series("", nu, misfit, DATA_COLOUR, "dots"),
                ],
                x=x,
            )
            self.misfit.pane.visible = bool(np.isfinite(misfit).any())
            self.brightness.pane.visible = bool(np.isfinite([*data, *spectrum.sources[0]]).any())
        self._say()

    def _say(self, *_: object) -> None:
        if not self.active:
            return
        message, kind = "Click a map to choose another pixel.", "note"
        if not self.current:
            message, kind = waiting_note(self)
        elif self.spectrum is None:
            message = "This result came without its observation, so it has no spectra."
        elif not self.state.result.converged:
            message, kind = UNCONVERGED, "warning"
        elif np.isnan(self.spectrum.sources).all():
            message, kind = f"This pixel's face has too little data to solve. {message}", "warning"
        elif np.isnan(self.spectrum.data).all():
            message = f"This pixel is masked, so the prior alone has filled it in. {message}"
        self.line.object = text_html(message, kind)

    def _draw_mixing(self, *_: object) -> None:
        if not self.active:
            return
        settings, obs = self.state.settings, self.state.obs
        held = {name: value for name, value in self.state.dragged.items() if name in SPECTRAL}
        model = replace(settings.model, **held)
        bands = np.array([30.0, 857.0]) if obs is None else obs.frequencies
        grid = inspection.frequency_grid(np.append(bands, REFERENCE_FREQUENCY))
        curves, entries = model.mixing_matrix(grid).T, model.mixing_matrix(bands).T
        series = []
        for name, curve, column in zip(model.sources, curves, entries, strict=True):
            series.append(Series(SOURCES[name].label, grid, curve, SOURCE_COLOURS[name]))
            if obs is not None:
                series.append(
                    Series(SOURCES[name].label, bands, column, SOURCE_COLOURS[name], "dots")
                )
        if isinstance(sky := settings.recipe.sky, Simulated):
            true = replace(sky.model, sources=model.sources).mixing_matrix(grid).T
            series += [
                Series("True", grid, curve, NEUTRAL, "dashed")
                for curve, assumed in zip(true, curves, strict=True)
                if not np.array_equal(curve, assumed)
            ]
        # Fixed ends, so that a curve is seen to move and the axis is not.
        usual = Model(convention=model.convention).mixing_matrix(grid)
        y = replace(self.mixing.y, span=(usual.min() / 10, usual.max() * 10))
        self.mixing.draw(series, x=_frequency_axis(grid), y=y)


def _frequency_axis(grid: np.ndarray) -> Axis:
    steps = (1, 3) if grid[-1] / grid[0] < 300 else (1,)
    ticks = [step * 10.0**power for power in range(-2, 4) for step in steps]
    return Axis("Frequency, GHz", "log", ticks=ticks, span=(grid[0], grid[-1]))
