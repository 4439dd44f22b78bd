"""The look of the page: one design for every component in it, in light and dark.

The colours are CSS variables, set in page.css. Plots have clear backgrounds and grey ink, which
read well on both, so that a change of theme redraws nothing.
"""

from html import escape
from pathlib import Path
from typing import Any, ClassVar

import panel as pn
import param
from bokeh.themes import Theme as BokehTheme
from panel.theme.base import DefaultTheme, Design
from panel.viewable import Viewable

INK = "#7c8594"
_AXIS = {"axis_line_color": INK, "major_tick_line_color": INK, "minor_tick_line_color": None}


def _text(*parts: str, size: int = 11) -> dict[str, Any]:
    look = {"color": INK, "font": "system-ui, sans-serif", "font_size": f"{size}px"}
    return {f"{part}_text_{key}": value for part in parts for key, value in look.items()}


PLOT_THEME = BokehTheme(
    json={
        "attrs": {
            "Plot": {
                "background_fill_color": None,
                "border_fill_color": None,
                "outline_line_color": None,
            },
            "Axis": _AXIS
            | _text("axis_label", "major_label")
            | {"axis_label_text_font_style": "normal"},
            "Grid": {"grid_line_color": INK, "grid_line_alpha": 0.18},
            "Legend": _text("label", "title")
            | {"background_fill_alpha": 0, "border_line_color": None},
            "BaseColorBar": _text("title", "major_label")
            | {"background_fill_alpha": 0, "title_text_font_style": "normal"},
            "Title": {
                "text_color": INK,
                "text_font": "system-ui, sans-serif",
                "text_font_size": "12px",
            },
            "Toolbar": {"logo": None},
        }
    }
)


def asset(name: str) -> str:
    """Return the text of a style sheet or script that ships with the page."""
    return (Path(__file__).parent / "assets" / name).read_text(encoding="utf-8")


class _Theme(DefaultTheme):
    bokeh_theme = param.ClassSelector(class_=BokehTheme, default=PLOT_THEME, instantiate=False)


class Look(Design):
    """Reaches into the shadow DOM of every component, and asks for no font or icon."""

    modifiers: ClassVar = {Viewable: {"stylesheets": [asset("components.css")]}}
    _themes: ClassVar = {"default": _Theme, "dark": _Theme}


def plot_pane(**options: Any) -> pn.pane.HoloViews:
    """Return an empty pane for a responsive HoloViews plot, linked to no other."""
    defaults = {"sizing_mode": "stretch_both", "min_height": 240, "min_width": 260}
    return pn.pane.HoloViews(linked_axes=False, theme=PLOT_THEME, **defaults | options)


def text_html(text: str, kind: str = "note") -> str:
    """Return plain text as HTML. `kind` is "note", "warning" or "error"."""
    return f'<p class="{kind}">{escape(text)}</p>' if text else ""
