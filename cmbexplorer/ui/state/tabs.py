"""The views that open under or beside the maps. A new view takes one file and one line in `TABS`.

A view is a `View`, made as ``View(state)`` when it is first opened. It should do no work unless it
is `active`.
"""

from dataclasses import dataclass
from importlib import import_module
from typing import Any

import param
from panel.viewable import Viewer

from cmbexplorer import checks
from cmbexplorer.ui.state.current import State


@dataclass(frozen=True)
class Tab:
    """Where a view's class is, as "module.Class" in ui/.

    An `aside` opens in a narrow column beside the maps.
    """

    home: str
    aside: bool = False


TABS = {
    "Data": Tab("views.data.DataView"),
    "Pixel": Tab("views.pixel.PixelView"),
    "Learn": Tab("views.learning.LearningView"),
    "Spectra": Tab("views.power.PowerView"),
    "Methods": Tab("views.methods.MethodsView"),
    "Scatter": Tab("views.accuracy.ScatterView"),
    "Race": Tab("views.race.RaceView"),
    "Scaling": Tab("views.scaling.ScalingView"),
    "History": Tab("views.history.HistoryView"),
    "Profile": Tab("views.profile.ProfileView"),
    "Lessons": Tab("lessons.guide.LessonsView", aside=True),
}


class View(Viewer):
    """A base for views, which keeps `active` true while the view is on screen."""

    active = param.Boolean()

    def __init__(self, state: State, **params: Any) -> None:
        super().__init__(**params)
        self.state = state


def view_of(state: State, title: str) -> Any:
    """Return the page's view of that title, made on first use."""
    if title not in state.views:
        module, name = TABS[checks.choice("view", title, TABS)].home.rsplit(".", 1)
        view = getattr(import_module(f"cmbexplorer.ui.{module}"), name)(state)
        state.views[title] = view

        def follow(*_: object) -> None:
            view.active = title in (state.tab, state.aside)

        state.param.watch(follow, ["tab", "aside"])
        follow()
    return state.views[title]


def show(state: State, title: str) -> Any:
    """Open a view, and return it."""
    view = view_of(state, title)
    setattr(state, "aside" if TABS[title].aside else "tab", title)
    return view


def toggle(state: State, title: str) -> None:
    """Open a view, or close it if it is open."""
    if title in (state.tab, state.aside):
        setattr(state, "aside" if title == state.aside else "tab", "")
    else:
        show(state, title)
