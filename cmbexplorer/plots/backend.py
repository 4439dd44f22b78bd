"""HoloViews' Bokeh backend, which gives the plots their options and shows them in a notebook."""

import sys

import holoviews as hv
import holoviews.plotting.bokeh  # registers the options


def load() -> None:
    """Let plots show themselves in a notebook that has chosen no backend. It needs no network."""
    ipython = sys.modules.get("IPython")
    in_kernel = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    if in_kernel and not hv.extension._loaded:
        hv.extension("bokeh", inline=True, logo=False)
