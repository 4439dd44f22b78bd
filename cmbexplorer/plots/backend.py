"""HoloViews' Bokeh backend, which gives the plots their options and shows them in a notebook."""

import holoviews as hv
import holoviews.plotting.bokeh  # registers the options
import panel as pn
from bokeh.model import Model
from bokeh.models.ui import UIElement
from panel.io.notebook import patch_inline_stylesheets
from panel.viewable import Viewable

from cmbexplorer.checks import in_notebook


def load() -> None:
    """Let plots show themselves in a notebook that has chosen no backend. It needs no network."""
    if in_notebook() and not hv.extension._loaded:
        hv.extension("bokeh", inline=True, logo=False)
        Viewable._preprocessing_hooks.append(_inline_styles)


def _inline_styles(shown: Viewable, root: Model) -> None:
    """Put a plot's style sheets into its output, where HoloViews would ask the web for them."""
    if shown.select(pn.pane.HoloViews):
        for model in root.references():
            if isinstance(model, UIElement):
                patch_inline_stylesheets(model)
