"""The app, put together."""

import warnings
from typing import Any

import panel as pn
from bokeh.core.validation import silence
from bokeh.core.validation.warnings import MISSING_RENDERERS
from bokeh.util.warnings import BokehUserWarning
from panel.viewable import Viewer

from cmbexplorer.checks import in_notebook
from cmbexplorer.inference.result import Result
from cmbexplorer.runs.recipes import Given, Loaded
from cmbexplorer.sky.observation import Observation
from cmbexplorer.ui import layout
from cmbexplorer.ui.controls import Controls
from cmbexplorer.ui.convergence import Convergence
from cmbexplorer.ui.export import Export
from cmbexplorer.ui.hosting import notebook
from cmbexplorer.ui.maps.canvas import Maps
from cmbexplorer.ui.maps.stepper import Stepper
from cmbexplorer.ui.state import links, tabs
from cmbexplorer.ui.state.current import State
from cmbexplorer.ui.state.script import python_script
from cmbexplorer.ui.state.settings import Settings
from cmbexplorer.ui.status import StatusLine
from cmbexplorer.ui.widgets import inputs, style


class Explorer(Viewer):
    """The app. It shows itself in a notebook, and ``.servable()`` serves it from a script.

    Parameters
    ----------
    obs
        The sky to open on; by default a simulation.
    **settings
        What to open with, as for ``explorer.settings.update``: ``level=8``, ``model=...``.
    """

    def __init__(self, obs: Observation | None = None, **settings: Any) -> None:
        if obs is not None and not isinstance(obs, Observation):
            raise ValueError(
                f"obs must be an Observation, not {type(obs).__name__}: "
                "make one with cmbexplorer.load, simulate or Observation."
            )
        super().__init__()
        self.state = state = State()
        _load_extensions()
        if obs is not None:
            state.use_data(Given(obs), obs.name)
        else:
            _open_server_sky(state)
        state.settings.update(**settings)
        if document := state.inbox.document:
            _keep_in_url(state)
            # Bokeh keeps a page long after it has gone, though only this option lets it come back.
            release = state.page.cancel if pn.config.reconnect else state.close
            document.on_event("connection_lost", lambda _: release())
            document.on_session_destroyed(lambda _: state.close())
        self.maps = Maps(state)  # the first to hear of a result
        for title, tab in tabs.TABS.items():
            if tab.eager:
                tabs.view_of(state, title)
        self._stepper = Stepper(state)
        self._page: pn.Column | None = None
        if document:
            document.add_next_tick_callback(state.start)  # building the page would slow the solve
        else:
            state.start()

    @property
    def settings(self) -> Settings:
        """The controls. Assigning to one, or calling ``update``, moves it and starts a run."""
        return self.state.settings

    @property
    def result(self) -> Result:
        """The result of the current settings, once it is there. Assign a `Result` to show it.

        Raises `ValueError` if the run failed or was cancelled.
        """
        state = self.state
        state.start()
        state.wait(None, task=state.solving)
        if state.stale:
            reason = state.solving.status.error or "The run was cancelled: press Solve."
            raise ValueError(f"These settings have no result. {reason}")
        return state.result

    @result.setter
    def result(self, result: Result) -> None:
        if not isinstance(result, Result):
            raise ValueError(
                f"result must come from cmbexplorer.separate or load_result, and not be a "
                f"{type(result).__name__}."
            )
        self.state.adopt(result)

    def script(self) -> str:
        """Return a Python script that runs the current settings."""
        return python_script(self.settings.snapshot())

    def close(self) -> None:
        """Cancel the explorer's work, and free its maps. A served page does so when it closes."""
        self.state.close()

    def __panel__(self) -> pn.Column:
        if self._page is None:
            self._page = style.dress(self._lay_out())
        return self._page

    def _repr_mimebundle_(self, include: Any = None, exclude: Any = None) -> Any:
        return notebook.mimebundle(self.__panel__(), self.maps.canvas)

    def __repr__(self) -> str:
        return f"<Explorer: {self.settings.sky} sky, level {self.settings.level}>"

    def _lay_out(self) -> pn.Column:
        state, canvas = self.state, self.maps.canvas
        main = style.box(
            "main",
            layout.toolbar(state),
            StatusLine(state),
            canvas,
            self._stepper,
            layout.tab_bar(state),
            layout.place(state, "tab"),
        )
        shell = style.box(
            "shell",
            layout.heading(state, Export(state, lambda: canvas.send(save=True))),
            style.box("side", Controls(state), Convergence(state)),
            main,
            layout.place(state, "aside"),
        )
        page = style.box("page", shell)
        host = "embedded" if in_notebook() and not state.inbox.document else "served"
        inputs.follow(
            state.display,
            "theme",
            lambda theme: page.param.update(css_classes=["page", host, theme]),
        )
        return page


def _load_extensions() -> None:
    """Load Panel's scripts. In a notebook they go into its output, so that it needs no network."""
    # Neither is a fault: a figure waits empty for its work, and browsers send back what they got.
    silence(MISSING_RENDERERS)
    warnings.filterwarnings("ignore", "reference already known", BokehUserWarning)
    if in_notebook():
        pn.extension(*style.EXTENSIONS, inline=True)
    else:
        pn.extension(*style.EXTENSIONS)


def _open_server_sky(state: State) -> None:
    if path := state.page.service.settings.sky:
        try:
            recipe = Loaded(path, shared=True)
            state.use_data(recipe, recipe.describe().name)
        except (ValueError, OSError) as error:
            state.notify(f"{path.name} cannot be read, so this is a simulation. {error}")


def _keep_in_url(state: State) -> None:
    defaults = links.values_of(state)
    query = pn.state.session_args.items()
    links.apply(state, {key: texts[-1].decode(errors="replace") for key, texts in query})
    if (location := pn.state.location) is None:
        return

    def write(*_: object) -> None:
        location.search = links.to_query(state, defaults, location.search)

    state.settings.param.watch(write, list(links.SETTINGS))
    state.display.param.watch(write, list(links.DISPLAY))
    state.param.watch(write, list(links.VIEWS))
