"""The frame around the maps: the heading, the bar of display choices, and the places for views."""

import panel as pn

from cmbexplorer.ui.state import tabs
from cmbexplorer.ui.state.current import State
from cmbexplorer.ui.state.display import LAYERS, Display
from cmbexplorer.ui.widgets import inputs, style

_TAGLINE = "The microwave sky, taken apart into its sources"
_HINT = "Scroll to zoom, drag to pan, click for a pixel’s spectrum"
_TITLE = f'<h1 class="brand">cmbexplorer <span>{_TAGLINE}</span></h1>'


def heading(state: State, export: pn.viewable.Viewable) -> pn.Column:
    """Return the top of the page."""
    themes = {f"Theme: {name}": name for name in Display.param.theme.objects}
    asides = [_view_button(state, title) for title, tab in tabs.TABS.items() if tab.aside]
    title = pn.pane.HTML(_TITLE, margin=0, css_classes=["title"])
    return style.box("heading", title, *asides, export, _bare(state.display, "theme", themes))


def toolbar(state: State) -> pn.Column:
    """Return the choices of what the maps show, and how."""
    display = state.display
    options = {label: name for name, label in LAYERS.items()}
    layer = pn.widgets.RadioButtonGroup(options=options, css_classes=["segments"])
    draw = pn.widgets.Button(
        label="Draw again",
        description="Draws another sky that the data and the model allow.",
        on_click=lambda _: display.param.update(draw=display.draw + 1),
        margin=0,
        css_classes=["draw"],
    )
    inputs.follow(display, "layer", lambda name: draw.param.update(visible=name == "sample"))
    projections = {name.title(): name for name in Display.param.projection.objects}
    return style.box(
        "toolbar",
        inputs.helped(inputs.bind(display, "layer", layer), Display.param.layer.doc),
        style.box(
            "options",
            _bare(display, "projection", projections),
            _bare(display, "stretch"),
            *(inputs.checkbox(display, name) for name in ("lock", "graticule", "outlines")),
        ),
        draw,
    )


def tab_bar(state: State) -> pn.Column:
    """Return a button for each view that opens under the maps."""
    titles = [title for title, tab in tabs.TABS.items() if not tab.aside]
    close = pn.widgets.Button(
        label="Close",
        on_click=lambda _: state.param.update(tab=""),
        margin=0,
        css_classes=["tab", "close"],
    )
    inputs.follow(state, "tab", lambda title: close.param.update(visible=bool(title)))
    hint = pn.pane.HTML(style.text_html(_HINT), margin=0, css_classes=["hint"])
    inputs.follow(state, "tab", lambda title: hint.param.update(visible=not title))
    return style.box("tabs", *(_view_button(state, title) for title in titles), hint, close)


def place(state: State, name: str) -> pn.Column:
    """Return the place that shows the view which ``state.<name>`` names, built when first asked."""
    box = style.box(f"{name}-place")
    shown: dict[str, pn.Column] = {}

    def show(title: str) -> None:
        if title and title not in shown:
            view = pn.panel(tabs.view_of(state, title))
            shown[title] = style.dress(style.box("view", view))
        for each, holder in shown.items():
            holder.visible = each == title
        box.visible = bool(title)
        if len(box) < len(shown):
            box.append(shown[title])

    inputs.follow(state, name, show)
    return box


def _view_button(state: State, title: str) -> pn.widgets.Button:
    name = "aside" if tabs.TABS[title].aside else "tab"

    def toggle(_: object) -> None:
        setattr(state, name, "" if getattr(state, name) == title else title)

    def mark(current: str) -> None:
        button.css_classes = [name, "open"] if current == title else [name]

    button = pn.widgets.Button(label=title, on_click=toggle, margin=0)
    inputs.follow(state, name, mark)
    return button


def _bare(display: Display, name: str, options: dict[str, str] | None = None) -> pn.widgets.Widget:
    """Return a drop-down list whose label is left to screen readers."""
    widget = inputs.select(display, name, options)
    widget.param.update(sizing_mode=None, width=None, css_classes=["inline"])
    return widget
