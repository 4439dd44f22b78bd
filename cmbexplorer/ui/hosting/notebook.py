"""Keep a notebook's copy of the page in step with the kernel's, and off the network.

Panel loses or reorders the changes that come after a cell has run and before its output is drawn,
which is when the first solve ends. And it puts its style sheets into the output, but asks the web
for those of whatever is added later, such as a view.
"""

import json
from typing import Any

import panel as pn
from bokeh.models import ImportedStyleSheet
from panel.io.notebook import replace_inline_css

from cmbexplorer.ui.hosting.component import Component


def mimebundle(page: pn.Column, canvas: Component) -> Any:
    """Return a cell's output for the page, whose changes wait until `canvas` speaks from there."""
    earlier = set(page._comms)
    bundle = page._repr_mimebundle_()
    for output in page._comms.keys() - earlier:
        canvas.on_msg(_Relay(*page._comms[output]).open)
    return bundle


class _Relay:
    """Stands in front of the channel from the kernel to one output."""

    def __init__(self, outgoing: Any, incoming: Any) -> None:
        self._send, self._incoming = outgoing.send, incoming
        self._waiting: list[tuple[Any, dict[str, Any]]] | None = []
        outgoing.send = self.send
        outgoing._comm = self  # Panel puts off each message by a timer while this is None

    def send(self, data: Any = None, **options: Any) -> None:
        if isinstance(data, str) and '"ImportedStyleSheet"' in data:
            data = json.dumps(json.loads(data, object_hook=_inlined))
        if self._waiting is None:
            self._send(data, **options)
        else:
            self._waiting.append((data, options))

    def open(self, _: object) -> None:
        if self._waiting is not None and self._incoming._comm:
            waiting, self._waiting = self._waiting, None
            for data, options in waiting:
                self._send(data, **options)


def _inlined(model: dict[str, Any]) -> dict[str, Any]:
    if model.get("type") == "object" and model.get("name") == "ImportedStyleSheet":
        sheet: Any = replace_inline_css(ImportedStyleSheet(url=model["attributes"]["url"]))
        if not isinstance(sheet, ImportedStyleSheet):
            return model | {"name": "InlineStyleSheet", "attributes": {"css": sheet.css}}
    return model
