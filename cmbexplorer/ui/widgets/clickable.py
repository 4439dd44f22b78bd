"""HTML that the server writes, and whose buttons call it back."""

import json
from collections.abc import Callable
from html import escape
from typing import Any

import param

from cmbexplorer.ui.hosting.component import Component
from cmbexplorer.ui.widgets import style


class Clickable(Component):
    """Shows `html`, and calls ``on_press(*words)`` when a `button` in it is pressed."""

    html = param.String()
    kind = param.String(doc="The CSS class of the element that holds the HTML.")

    _esm = style.script("widgets/clickable.js")

    def __init__(self, on_press: Callable[..., None], **params: Any) -> None:
        super().__init__(margin=0, **params)
        self._on_press = on_press

    def receive(self, message: dict[str, Any]) -> None:
        """Pass a button's words on."""
        self._on_press(*message["words"])


def button(html: str, *words: object, more: str = "") -> str:
    """Return a button for a `Clickable`. `more` holds its other attributes."""
    return f'<button data-send="{escape(json.dumps(words))}" {more}>{html}</button>'
