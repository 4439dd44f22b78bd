"""Serve the app."""

import asyncio
import errno
import logging
import socket
import threading
import webbrowser
from collections.abc import Callable
from typing import Any

import psutil
from panel.io.server import Server, get_server
from tornado.websocket import WebSocketClosedError

from cmbexplorer.runs import service
from cmbexplorer.ui.explorer import Explorer

TITLE = "cmbexplorer"
PORTS = range(5006, 5106)  # tried in turn when none is asked for
EVERY_INTERFACE = ("0.0.0.0", "::")


def serve(port: int | None = None, show: bool = True) -> None:
    """Serve the app until interrupted, on the address in the service's settings.

    Parameters
    ----------
    port
        None takes 5006 or the next that is free, and 0 any that is free.
    show
        Whether to open the page in a browser.
    """
    loop = asyncio.new_event_loop()
    asyncio.set_event_loop(loop)
    server = make_server(port=port)
    server.start()
    address = service.shared().settings.address
    host = "localhost" if address in EVERY_INTERFACE or ":" in address else address
    url = f"http://{host}:{server.port}/"
    print(f"cmbexplorer is at {url} (Ctrl+C stops it)", flush=True)
    if show:
        threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()
    loop.run_forever()  # until Panel's handler of SIGINT stops it
    server.unlisten()


def make_server(page: Callable[[], Explorer] = Explorer, *, port: int | None = None) -> Server:
    """Return a server on this thread's event loop, which listens and is not yet started."""
    address = service.shared().settings.address
    asyncio.get_event_loop().set_exception_handler(_report)
    logging.getLogger("bokeh.server.views.ws").addFilter(_is_worth_logging)
    for candidate in PORTS if port is None else [port or _any_port()]:
        try:
            return get_server(
                lambda: page(),
                port=candidate,
                address=address,
                title=TITLE,
                websocket_origin=[f"{host}:{candidate}" for host in _own_names(address)],
                check_unused_sessions_milliseconds=2000,
                # When a whole class opens the page at once, the last must not be given up on.
                unused_session_lifetime_milliseconds=45_000,
            )
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                raise ValueError(
                    f"Cannot listen on {address}, port {candidate}: {error.strerror}. "
                    "Choose another --address or --port."
                ) from None
    raise ValueError(f"Port {candidate} is in use: choose another with --port.")


def _report(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """Log a background error, unless it is only news that was on its way as its page closed."""
    if not isinstance(context.get("exception"), WebSocketClosedError):
        loop.default_exception_handler(context)


def _is_worth_logging(record: logging.LogRecord) -> bool:
    return "Failed sending message as connection was closed" not in record.getMessage()


def _any_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def _own_names(address: str) -> set[str]:
    """Return the hosts whose pages may connect. Bokeh's list has no form for an IPv6 address."""
    names = {"localhost", "127.0.0.1", address.lower()}
    if address in EVERY_INTERFACE:
        interfaces = psutil.net_if_addrs().values()
        names |= {a.address for each in interfaces for a in each if a.family == socket.AF_INET}
        names.add(socket.gethostname().lower())
    return {name for name in names if ":" not in name}
