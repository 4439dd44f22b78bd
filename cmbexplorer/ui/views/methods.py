"""The CMB with the prior, beside two methods that have none: least squares and a pixel ILC."""

from functools import partial

import panel as pn

from cmbexplorer.inference.result import Result
from cmbexplorer.plots.colours import colour
from cmbexplorer.runs.studies import inspection
from cmbexplorer.runs.studies.inspection import Comparison
from cmbexplorer.ui.state.current import State
from cmbexplorer.ui.state.tabs import View
from cmbexplorer.ui.views.activity import Following, Plan
from cmbexplorer.ui.views.power import ELL, POWER_LABEL, WORK_MAPS
from cmbexplorer.ui.widgets import choices, panes, tables
from cmbexplorer.ui.widgets.charts import Axis, Chart, Series
from cmbexplorer.ui.widgets.images import SmallMap, scale_for
from cmbexplorer.ui.widgets.quantities import figures


class MethodsView(View):
    """Each method's error, or with no truth its estimate: as a map, an rms, a spectrum."""

    galactic_cut = choices.cut_choice(
        20, "Where the methods are compared, and where the ILC finds its weights."
    )

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self.comparison: Comparison | None = None
        self.maps = [SmallMap(name) for name in inspection.METHODS]
        self.spectra = Chart("Methods compared", ELL, Axis(POWER_LABEL, "log"), least=(360, 250))
        self.table = panes.text_pane(margin=(8, 0, 0, 0))
        left = pn.Column(
            pn.Row(
                *(small.pane for small in self.maps), sizing_mode="stretch_both", max_height=260
            ),
            self.table,
            sizing_mode="stretch_both",
            styles={"flex-grow": "2"},
            stylesheets=[panes.at_least(620, 260)],
        )
        self._content = panes.shelf(left, self.spectra.pane)
        self.activity = Following(self, "methods", self._plan, self._draw, ["galactic_cut"])
        self.activity.governs(self._content)

    def __panel__(self) -> pn.Column:
        return panes.lay_out(
            "The CMB by three methods. Least squares uses the same spectra but no prior; the ILC "
            "knows no foreground's spectrum, and mixes the channels for the least variance.",
            [panes.select(self.param.galactic_cut), *self.activity.controls],
            self._content,
        )

    def _plan(self, result: Result) -> Plan:
        compare = partial(inspection.compare_methods, result, galactic_cut=self.galactic_cut)
        return lambda monitor: compare(monitor=monitor), WORK_MAPS * result.faces[0].nbytes

    def _draw(self, comparison: Comparison) -> str:
        self.comparison = comparison
        what, palette = ("error", "difference") if comparison.of_errors else ("CMB", "diverging")
        scale = scale_for(list(comparison.maps.values()), palette)
        rows, series = [], []
        for index, (name, faces) in enumerate(comparison.maps.items()):
            self.maps[index].draw(faces, name, palette, scale)
            distance = figures(1e3 * comparison.distances[name]) if index else ""
            size = figures(1e3 * comparison.rms[name])
            rows.append([tables.swatch(name, colour(index)), size, distance])
            if name in comparison.powers:
                style = ("line", "dashed", "dotted")[index]
                series.append(
                    Series(name, comparison.ell, comparison.powers[name], colour(index), style)
                )
        head = ["Method", f"rms {what}, µK", "rms difference from the first, µK"]
        note = f"The maps show each method's {what}, less its mean. Grey pixels are left out."
        self.table.object = tables.table(head, rows)
        self.spectra.pane.visible = bool(series)
        self.spectra.draw(series, title=f"Power of the {what}")
        if comparison.of_errors:
            return note
        return f"This sky has no known truth, so errors cannot be found. {note}"
