"""Angular power spectra of the estimate, the truth and the error, beside ΛCDM."""

from functools import partial

import panel as pn

from cmbexplorer.inference.diagnostics.power import Spectra, power_spectra
from cmbexplorer.inference.result import Result
from cmbexplorer.plots.colours import NEUTRAL, colour
from cmbexplorer.sky.spectra import SOURCES
from cmbexplorer.ui.state.current import State
from cmbexplorer.ui.state.tabs import View
from cmbexplorer.ui.views.activity import Following, Plan
from cmbexplorer.ui.widgets import choices, panes
from cmbexplorer.ui.widgets.charts import Axis, Chart, Series

ELL = Axis("Multipole ℓ", "log")
POWER_LABEL = "ℓ(ℓ + 1) Cℓ / 2π, µK²"
WORK_MAPS = 16  # that the transforms of three maps hold at once


class PowerView(View):
    """One source's spectra, on logarithmic and on linear axes."""

    source = choices.source_choice()
    galactic_cut = choices.cut_choice(0, "Leaves the Galactic plane out of the spectra alone.")

    def __init__(self, state: State) -> None:
        super().__init__(state)
        choices.cut_real_skies(self)
        self.spectra: Spectra | None = None
        self.logarithmic = Chart("Power spectra", ELL, Axis(POWER_LABEL, "log"), zoom=True)
        self.linear = Chart("On linear axes", Axis(ELL.label), Axis(POWER_LABEL), zoom=True)
        self._content = panes.shelf(self.logarithmic.pane, self.linear.pane)
        self._sources = choices.source_menu(self)
        self.activity = Following(self, "power", self._plan, self._draw, ["source", "galactic_cut"])
        self.activity.governs(self._content)

    def __panel__(self) -> pn.Column:
        return panes.lay_out(
            "How much the map varies at each angular scale, about 180° / ℓ. Where the error's "
            "curve meets the truth's, the map stops being informative.",
            [self._sources, panes.select(self.param.galactic_cut), *self.activity.controls],
            self._content,
        )

    def _plan(self, result: Result) -> Plan:
        spectra = partial(power_spectra, result, self.source, galactic_cut=self.galactic_cut)
        return lambda monitor: spectra(monitor=monitor), WORK_MAPS * result.faces[0].nbytes

    def _draw(self, spectra: Spectra) -> str:
        self.spectra = spectra
        curves = {
            "Truth": (spectra.truth, colour(2), "line"),
            "Estimate": (spectra.estimate, colour(0), "line" if spectra.truth is None else "dots"),
            "Error": (spectra.error, colour(1), "line"),
            "ΛCDM": (spectra.lcdm, NEUTRAL, "dashed"),
        }
        series = [
            Series(label, spectra.ell, values, tone, style)
            for label, (values, tone, style) in curves.items()
            if values is not None
        ]
        name = SOURCES[spectra.source].label
        self.logarithmic.draw(series, title=f"{name}, on {spectra.sky_fraction:.0%} of the sky")
        self.linear.draw(series)
        notes = []
        if spectra.truth is None:
            notes.append("This sky has no known truth, so there is no error to draw.")
        if spectra.lcdm is not None:
            notes.append("ΛCDM is seen through the same beam and pixels as the map.")
        return " ".join(notes)
