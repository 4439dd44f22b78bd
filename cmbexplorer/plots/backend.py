"""HoloViews' Bokeh backend, which gives the plots their options and shows them in a notebook."""

from typing import Any

import holoviews as hv
import holoviews.plotting.bokeh  # registers the options
import panel as pn

from cmbexplorer.checks import in_notebook


def load() -> None:
    """Let plots show themselves in a notebook that has chosen no backend. It needs no network."""
    if in_notebook() and not hv.Store.output_settings.backend_list:
        hv.extension("bokeh", inline=True, logo=False)
        setattr(pn.config, "inline", True)  # noqa: B010 (its type says read-only)
        hv.Store.set_display_hook("html+js", hv.core.Dimensioned, _through_panel)


def _through_panel(plot: hv.core.Dimensioned) -> Any:
    """Return a cell's output with its style sheets in it, where HoloViews would ask the web."""
    return pn.pane.HoloViews(plot)._repr_mimebundle_()  # IPython's protocol
