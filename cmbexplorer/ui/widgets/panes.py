"""What a view is laid out with: a sentence, a row of controls, and a shelf of figures."""

from collections.abc import Callable, Sequence
from typing import Any

import panel as pn

from cmbexplorer.ui.state.current import State
from cmbexplorer.ui.widgets.style import asset, text_html

SHEET = asset("widgets/views.css")
_WRAPPED = {"flex-wrap": "wrap"}


def lay_out(state: State, sentence: str, controls: Sequence[Any], content: pn.Row) -> pn.Column:
    """Lay out a view. Its `content` comes from `shelf`.

    A focus that names some of the content's panes hides the others, the sentence, and the widgets
    unless it names "options" too.
    """
    for part in controls:
        part.align = "center"
    bar = pn.Row(*controls, sizing_mode="stretch_width", styles=_WRAPPED | {"gap": "2px 12px"})
    about = text_pane(text_html(sentence), margin=(2, 0))
    widgets = [part for part in controls if isinstance(part, pn.widgets.Widget)]

    def follow(*_: object) -> None:
        hidden = [pane for pane in content if pane.name not in state.focus]
        if len(hidden) == len(content):
            hidden = []
        else:
            hidden += [about, *([] if "options" in state.focus else widgets)]
        for part in (about, *widgets, *content):  # a browser keeps a style that is only left out
            part.styles = part.styles | {"display": "none" if part in hidden else ""}

    state.param.watch(follow, "focus")
    follow()
    return pn.Column(about, bar, content, sizing_mode="stretch_both", styles={"gap": "3px"})


def shelf(*panes: Any) -> pn.Row:
    """Return panes side by side, which go on to a second row where there is no room."""
    styles = _WRAPPED | {"gap": "6px 10px", "transition": "opacity 0.15s 0.15s"}
    styles["min-height"] = "min-content"
    return pn.Row(*panes, sizing_mode="stretch_both", styles=styles, css_classes=["shelf"])


def at_least(width: int, height: int = 0) -> str:
    """Return a style sheet for a least size. With `min_width`, Panel stops a row from wrapping."""
    least = f"min-width: min({width}px, 100%) !important; min-height: {height}px !important;"
    return f":host {{ {least} }}"


def fade(layout: Any, current: Any) -> None:
    """Keep a layout pale while the parameter `current` is false."""

    def apply(*_: object) -> None:
        is_current = getattr(current.owner, current.name)
        layout.styles = layout.styles | {"opacity": "1" if is_current else "0.3"}

    current.owner.param.watch(apply, current.name)
    apply()


def text_pane(html: str = "", **options: Any) -> pn.pane.HTML:
    """Return a pane that takes the width that is left."""
    defaults = {"sizing_mode": "stretch_width", "stylesheets": [SHEET, at_least(180)], "margin": 0}
    return pn.pane.HTML(html, disable_math=True, **defaults | options)


def label(text: str) -> pn.pane.HTML:
    """Return a word or two for a control that has no label of its own."""
    return text_pane(text_html(text), sizing_mode=None, stylesheets=[SHEET], align="center")


def table_pane(width: int, height: int = 220) -> pn.pane.HTML:
    """Return a pane for a table beside figures, which scrolls if it is the taller."""
    return text_pane(
        name="table",
        sizing_mode="stretch_both",
        stylesheets=[SHEET, at_least(width, height)],
        css_classes=["listing"],
    )


def button(label: str, action: Callable[[], object], **options: Any) -> pn.widgets.Button:
    """Return a button for the row of controls."""
    return pn.widgets.Button(label=label, on_click=lambda _: action(), margin=0, **options)


def control(kind: Any, parameter: Any, **options: Any) -> Any:
    """Return a widget for the row of controls, with its label beside it."""
    return kind.from_param(parameter, margin=0, stylesheets=[SHEET], **options)


def select(parameter: Any, **options: Any) -> pn.widgets.Select:
    """Return a menu that is as wide as its choices."""
    return control(pn.widgets.Select, parameter, width=None, description=None, **options)
