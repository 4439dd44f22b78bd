"""The choices that several views offer: which source to show, and how much of the sky to use."""

from typing import Any

import panel as pn
import param

from cmbexplorer.sky.spectra import SOURCES
from cmbexplorer.ui.state.settings import DATA
from cmbexplorer.ui.widgets.panes import select

EVERY = "all"
REAL_SKY_CUT = 20  # degrees, within which no one spectrum describes a real foreground


def source_choice(*, every: bool = False) -> param.Selector:
    """Return a view's parameter `source`. With `every`, one choice stands for all of them."""
    names = {source.label: name for name, source in SOURCES.items()}
    choices = names | {"All": EVERY} if every else names
    return param.Selector(objects=choices, label="Source", doc="The source that is shown.")


def source_menu(view: Any) -> pn.widgets.Select:
    """Return a menu for `view.source`, which keeps to the sources that are being separated."""
    menu = select(view.param.source)

    def follow(*_: object) -> None:
        present = view.state.result.model.sources if view.state.result else tuple(SOURCES)
        menu.disabled_options = []
        if view.source not in (*present, EVERY):
            view.source = present[0]
        menu.disabled_options = [name for name in SOURCES if name not in present]

    view.state.param.watch(follow, "result")
    follow()
    return menu


def cut_choice(default: float, doc: str) -> param.Selector:
    """Return a view's parameter `galactic_cut`, in degrees."""
    cuts = {"whole sky": 0} | {f"|b| > {cut}°": cut for cut in (5, 10, 20, 30)}
    return param.Selector(default=default, objects=cuts, label="Use", doc=doc)


def cut_real_skies(view: Any) -> None:
    """Set `view.galactic_cut` as the page turns between simulations and maps from files."""
    settings = view.state.settings

    def follow(event: Any) -> None:
        if DATA in (event.old, event.new):
            view.galactic_cut = REAL_SKY_CUT if event.new == DATA else 0

    settings.param.watch(follow, "sky")
    if settings.sky == DATA:
        view.galactic_cut = REAL_SKY_CUT
