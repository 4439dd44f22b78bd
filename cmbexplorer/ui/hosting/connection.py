"""A served page's way to its browser: its HTML, and changes that arrive at once and in order.

Panel and Bokeh each keep a queue of messages for the one socket. When one overtakes the other, the
browser hears of a change to a figure before it has the figure, and drops it. If Bokeh's messages
are written at once, as Panel's are whenever the socket is free, neither queue is ever used.
"""

import asyncio
import logging
from collections.abc import Awaitable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from typing import Any

from bokeh.core.templates import FILE
from bokeh.document import Document
from bokeh.protocol.message import Message
from panel.io.document import dispatch_tornado, hold
from panel.io.resources import BASE_TEMPLATE
from tornado.websocket import WebSocketClosedError, WebSocketHandler

_LOGGERS = ("asyncio", "tornado.application", "bokeh.server.views.ws", "panel.io.document")
_TEMPLATE = BASE_TEMPLATE.environment.from_string(
    '{% extends "base.html" %}{% block postamble %}'
    '<meta name="viewport" content="width=device-width, initial-scale=1">{% endblock %}'
)


def fit_to_phones(document: Document) -> None:
    """Give a page the viewport tag, unless it has a template of its own."""
    if document.template is FILE:
        document.template = _TEMPLATE


@contextmanager
def at_once(document: Document | None) -> Iterator[None]:
    """Send a block's changes in one message; in a notebook, with the next that is pushed.

    Bokeh searches the whole page after each change that adds a model to a figure, and here only
    once. Its own `freeze` would search for nothing, and leave a new pane to ask the web for styles.
    """
    if document is None or "invalidate" in vars(document.models):
        yield
        return
    models, asked = document.models, list[None]()
    with hold(document) if document.session_context else nullcontext():
        vars(models)["invalidate"] = partial(asked.append, None)
        try:
            yield
        finally:
            del vars(models)["invalidate"]
            if asked:
                models.recompute()


def keep_in_order(document: Document) -> None:
    """Call this once the page's browser has connected."""
    for name in _LOGGERS:
        logging.getLogger(name).addFilter(_is_worth_logging)
    session = getattr(document.session_context, "session", None)
    for connection in getattr(session, "_subscribed_connections", ()):
        socket: Any = connection._socket
        if isinstance(connection._socket, WebSocketHandler) and socket.ws_connection:
            socket.send_message = partial(_write_at_once, connection)
            socket.set_nodelay(True)  # a message is several small frames, which TCP would hold back


def _write_at_once(connection: Any, message: Message[Any]) -> Awaitable[object]:
    writes: Any = []
    with suppress(WebSocketClosedError):  # the page has closed between two frames
        writes = dispatch_tornado(connection, msg=message)
    return asyncio.gather(*writes, return_exceptions=True)


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """Whether a record is more than word of news that was on its way as its page closed."""
    if record.exc_info and isinstance(record.exc_info[1], WebSocketClosedError):
        return False
    return "Failed sending message as connection was closed" not in str(record.msg)
