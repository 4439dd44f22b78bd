"""Send a served page's changes to its browser in the order in which they were made.

Panel and Bokeh each keep a queue of messages for the one socket. When one overtakes the other, the
browser hears of a change to a figure before it has the figure, and drops it. If Bokeh's messages
are written at once, as Panel's are whenever the socket is free, neither queue is ever used.
"""

import asyncio
from collections.abc import Awaitable
from functools import partial
from typing import Any

from bokeh.document import Document
from bokeh.protocol.message import Message
from panel.io.document import dispatch_tornado
from tornado.websocket import WebSocketHandler


def keep_in_order(document: Document) -> None:
    """Call this once the page's browser has connected."""
    session = getattr(document.session_context, "session", None)
    for connection in getattr(session, "_subscribed_connections", ()):
        socket: Any = connection._socket
        if isinstance(connection._socket, WebSocketHandler):
            socket.send_message = partial(_write_at_once, connection)


def _write_at_once(connection: Any, message: Message[Any]) -> Awaitable[object]:
    writes: Any = dispatch_tornado(connection, msg=message)
    return asyncio.gather(*writes, return_exceptions=True)  # they fail only if the page has closed
