"""The parts that the analysis views share: a sentence, a row of controls, and figures under it."""

import re
from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import Any

import panel as pn
import param

from cmbexplorer.sky.spectra import SOURCES
from cmbexplorer.ui.state.settings import DATA
from cmbexplorer.ui.widgets.style import asset, text_html

EVERY = "all"
REAL_SKY_CUT = 20  # degrees, within which no one spectrum describes a real foreground
SHEET = asset("widgets/views.css")


class Markup(str):
    """HTML of our own making, which `table` does not escape."""


def frame(sentence: str, controls: Sequence[Any], content: pn.Row) -> pn.Column:
    """Lay out a view. Its `content` comes from `shelf`."""
    for part in controls:
        part.align = "center"
    bar = pn.Row(
        *controls,
        sizing_mode="stretch_width",
        styles={"flex-wrap": "wrap", "gap": "2px 12px"},
        stylesheets=[at_least(0, 32)],
    )
    about = text_pane(text_html(sentence), margin=(2, 0))
    return pn.Column(about, bar, content, sizing_mode="stretch_both")


def shelf(*panes: Any) -> pn.Row:
    """Return panes side by side, which go on to a second row where there is no room."""
    styles = {"flex-wrap": "wrap", "gap": "6px 10px", "transition": "opacity 0.15s 0.15s"}
    styles["min-height"] = "min-content"
    return pn.Row(*panes, sizing_mode="stretch_both", styles=styles, css_classes=["shelf"])


def at_least(width: int, height: int = 0) -> str:
    """Return a style sheet for a least size. With `min_width`, Panel stops a row from wrapping."""
    return f":host {{ min-width: {width}px !important; min-height: {height}px !important; }}"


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


def table_pane(width: int) -> pn.pane.HTML:
    """Return a pane for a table beside figures, which scrolls if it is the taller."""
    return text_pane(
        sizing_mode="stretch_both",
        stylesheets=[SHEET, at_least(width, 250)],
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
    return control(pn.widgets.Select, parameter, width=None, **options)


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


def table(head: Sequence[str], rows: Iterable[Sequence[str]], *, above: str = "") -> Markup:
    """Return cells as a table. The last cell of a short row fills it. `above` is a row of HTML."""

    def row(cells: Sequence[str]) -> str:
        spans = [""] * len(cells)
        if len(cells) < len(head):
            spans[-1] = f' colspan="{len(head) - len(cells) + 1}" class="remark"'
        return "".join(f"<td{s}>{_text(cell)}</td>" for s, cell in zip(spans, cells, strict=True))

    names = "".join(f"<th>{_text(name)}</th>" for name in head)
    body = "".join(f"<tr>{row(cells)}</tr>" for cells in rows)
    return Markup(f"<table><thead>{above}<tr>{names}</tr></thead><tbody>{body}</tbody></table>")


def swatch(text: str, colour: str) -> Markup:
    """Return text after a dot of the colour that it has in the figures."""
    return Markup(f'<span class="swatch" style="--colour: {colour}">{escape(text)}</span>')


def marked(text: str, kind: str = "warning", *, hint: str = "") -> Markup:
    """Return text in the colour of a "warning", an "error" or a "note", with more on hover."""
    return Markup(f'<span class="{kind}" title="{escape(hint)}">{escape(text)}</span>')


def figures(value: float, digits: int = 3) -> str:
    """Return a number to so many figures, with an exponent only if it is very large or small."""
    if not 1e-3 <= abs(value) < 1e5:
        text = f"{value:.{digits - 1}e}".replace("e-0", "e-").replace("e+0", "e").replace("+", "")
        text = re.sub(r"\.?0*e", "e", text) if "." in text else text
    else:
        text = f"{float(f'{value:.{digits}g}'):g}"
    return text.replace("-", "−") if value else "0"


def duration(seconds: float, digits: int = 3) -> str:
    """Return "12.3 ms" or "4.56 s"."""
    value, unit = (1e3 * seconds, "ms") if seconds < 0.995 else (seconds, "s")
    return f"{figures(value, digits)} {unit}"


def _text(cell: str) -> str:
    return cell if isinstance(cell, Markup) else escape(cell)
