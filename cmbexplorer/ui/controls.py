"""The column of controls: the few that matter most in reach, and the rest folded away."""

from collections.abc import Callable
from functools import partial
from typing import Any

import panel as pn
import param
from panel.viewable import Viewer

from cmbexplorer.runs.options import format_size
from cmbexplorer.sky.instruments import INSTRUMENTS
from cmbexplorer.sky.simulation import SKIES
from cmbexplorer.sky.spectra import PAPER_SOURCES, SOURCES
from cmbexplorer.solvers.registry import SOLVERS
from cmbexplorer.ui.state.current import State
from cmbexplorer.ui.state.settings import DATA, Settings
from cmbexplorer.ui.widgets import inputs, style

PHI_SPAN = (1e-2, 1e8)
UNFOLDING = 0.1  # seconds for the browser to draw a fold, before it is scrolled to
WORKERS_EVERY = 2.0  # seconds between looks at the cluster


class Controls(Viewer):
    """Widgets for the settings. A slider starts a run when it is released."""

    linked = param.Boolean(
        True,
        label="Link φ",
        doc="Moves the φ of every source together. Untick it to set each alone.",
    )

    def __init__(self, state: State) -> None:
        super().__init__()
        self.state, self.settings = state, state.settings
        # First, because a list that is given a value which it does not offer picks another.
        self.settings.param.watch(self._offer, ["sky", "data", "level"])
        self._sky = inputs.select(self.settings, "sky", self._skies())
        self._level = inputs.select(self.settings, "level", self._levels())
        self._simulation = self._fold("Simulated sky", self._simulation_controls)
        self._workers = pn.pane.HTML(margin=0)
        self._watching_workers = False
        solver = inputs.select(self.settings, "solver")
        inputs.follow(self.settings, "solver", partial(_explain_solver, solver))

        self._layout = style.box(
            "controls",
            style.box("group", self._sky, style.box("pair uneven", self._level, solver)),
            style.box("group prior", *self._phi_controls()),
            style.box(
                "group",
                _heading("Assumed spectral indices"),
                self._slider("kappa_s", 0.01),
                self._slider("kappa_d", 0.005),
            ),
            self._simulation,
            self._fold("Mask and model", self._model_controls),
            self._fold("Solver options", self._solver_controls),
        )
        self._offer()

    def __panel__(self) -> pn.Column:
        return self._layout

    def _fold(self, title: str, make: Callable[[], list[pn.viewable.Viewable]]) -> pn.Card:
        """Return a fold. Its controls are made when it is first opened, so pages open sooner."""
        group = style.box("group")
        fold = pn.Card(
            group,
            header=_heading(title),
            collapsed=True,
            margin=0,
            sizing_mode="stretch_width",
            stylesheets=[style.asset("fold.css")],
        )

        def reveal(_: object) -> None:
            if not fold.collapsed:
                for other in self._layout.select(pn.Card):
                    other.collapsed = other is not fold
                if not group.objects:
                    group.objects = [*map(style.dress, make())]
                self.state.inbox.post_later(UNFOLDING, self._scroll_down)

        fold.param.watch(reveal, "collapsed")
        return fold

    def _scroll_down(self) -> None:
        self._layout.scroll_position += 10**4  # a change, and beyond the end

    def _skies(self) -> dict[str, str]:
        skies = {f"Simulated: {name}": name for name in SKIES}
        return skies | ({f"Data: {self.settings.data.name}": DATA} if self.settings.data else {})

    def _levels(self) -> dict[str, int]:
        top = self.state.page.service.settings.max_level
        if self.settings.sky == DATA and self.settings.data:
            top = min(top, self.settings.data.level)
        levels = range(max(top, self.settings.level) + 1)
        return {str(level): level for level in levels}

    def _offer(self, *_: object) -> None:
        """Offer the choices that the sky leaves open."""
        if self.settings.sky in self._skies().values():
            self._sky.param.update(options=self._skies(), value=self.settings.sky)
        self._level.param.update(options=self._levels(), value=self.settings.level)
        self._simulation.visible = self.settings.sky != DATA

    def _slider(self, name: str, step: float | None, unit: str = "") -> pn.Column:
        parameter = Settings.param[name]

        def release(value: float) -> None:
            self.settings.update(**{name: value})
            self.state.dragged = {}

        slider = inputs.Slider(
            parameter.label,
            parameter.softbounds,
            step=step,
            unit=unit,
            on_release=release,
            on_drag=lambda value: self.state.param.update(dragged={name: value}),
        )
        inputs.follow(self.settings, name, slider.move_to)
        return inputs.helped(slider, parameter.doc)

    def _phi_controls(self) -> list[pn.viewable.Viewable]:
        def release(source: str, value: float) -> None:
            self.settings.update(phi=value if self.linked else {source: value})

        sliders = [
            inputs.Slider(
                f"φ {SOURCES[name].label}", PHI_SPAN, step=None, on_release=partial(release, name)
            )
            for name in PAPER_SOURCES
        ]

        def show(phis: tuple[float, ...]) -> None:
            self.linked = self.linked and len(set(phis)) == 1
            for slider, phi in zip(sliders, phis, strict=True):
                slider.move_to(phi)

        inputs.follow(self.settings, "phi", show)
        self.param.watch(self._link, "linked")
        head = style.box("spread", _heading("Smoothness prior"), inputs.checkbox(self, "linked"))
        return [head, *(inputs.helped(slider, Settings.param.phi.doc) for slider in sliders)]

    def _link(self, _: object) -> None:
        if self.linked:
            self.settings.update(phi=self.settings.phi[0])

    def _simulation_controls(self) -> list[pn.viewable.Viewable]:
        instruments = {instrument.label: name for name, instrument in INSTRUMENTS.items()}
        true_phi = self._slider("true_phi", None)
        inputs.follow(
            self.settings, "sky", lambda sky: true_phi.param.update(visible=sky == "prior")
        )
        return [
            self._slider("noise", None, " × nominal"),
            self._slider("true_kappa_s", 0.01),
            self._slider("true_kappa_d", 0.005),
            true_phi,
            inputs.select(self.settings, "instrument", instruments),
            style.box("pair", inputs.select(self.settings, "hits"), self._integer("seed")),
        ]

    def _model_controls(self) -> list[pn.viewable.Viewable]:
        labels = {SOURCES[name].label: name for name in PAPER_SOURCES}
        sources = pn.widgets.CheckBoxGroup(options=labels, css_classes=["sources"])
        inputs.follow(self.settings, "sources", lambda names: sources.param.update(value=[*names]))
        sources.param.watch(partial(self._take, "sources", list), "value")
        return [
            self._slider("galactic_cut", 1, "°"),
            self._slider("dust_temperature", 0.1, " K"),
            style.box(
                "pair",
                inputs.select(self.settings, "geometry"),
                inputs.select(self.settings, "convention"),
            ),
            inputs.helped(sources, Settings.param.sources.doc),
        ]

    def _solver_controls(self) -> list[pn.viewable.Viewable]:
        has_cluster = bool(self.state.page.service.settings.cluster)
        place = inputs.select(self.settings, "on_cluster", {"Threads": False, "Cluster": True})
        if has_cluster:
            inputs.follow(self.settings, "on_cluster", lambda _: self._start_listing_workers())
        else:
            place.disabled = True
            place.description = f"{place.description} Start the server with --cluster to have one."
        return [
            self._slider("rtol", None),
            inputs.checkbox(self.settings, "watch"),
            style.box("pair", self._integer("maxiter"), place),
            self._workers,
        ]

    def _integer(self, name: str) -> pn.widgets.IntInput:
        parameter = Settings.param[name]
        widget = pn.widgets.IntInput(
            label=parameter.label,
            description=parameter.doc,
            start=0,
            placeholder="automatic",
            sizing_mode="stretch_width",
            margin=0,
        )
        inputs.follow(self.settings, name, lambda value: widget.param.update(value=value))
        widget.param.watch(partial(self._take, name, lambda value: value), "value")
        return widget

    def _take(self, name: str, for_widget: Any, event: Any) -> None:
        """Accept what a widget was given, or say why not and put it back."""
        try:
            self.settings.update(**{name: event.new})
        except ValueError as error:
            self.state.notify(str(error))
            event.obj.value = for_widget(getattr(self.settings, name))

    def _start_listing_workers(self) -> None:
        if not self._watching_workers:
            self._list_workers()

    def _list_workers(self) -> None:
        self._watching_workers = self.settings.on_cluster
        lines = []
        if self.settings.on_cluster:
            self.state.inbox.post_later(WORKERS_EVERY, self._list_workers)
            lines = [
                f"Worker {worker.name}: {worker.threads} thread{'s' * (worker.threads != 1)}, "
                f"{format_size(worker.memory)}"
                for worker in self.state.page.service.workers()
            ] or ["No worker is connected."]
        self._workers.object = "".join(map(style.text_html, lines))


def _explain_solver(widget: pn.widgets.Select, name: str) -> None:
    summary = f" {name}: {SOLVERS[name].summary}" if name in SOLVERS else ""
    widget.description = f"{Settings.param.solver.doc}{summary}"


def _heading(text: str) -> pn.pane.HTML:
    return pn.pane.HTML(style.text_html(text, "heading"), margin=0)
