"""Which requests the server answers: one rule, where Tornado's own changes with its version.

A request must name a host that no stranger's web site can pose as, on any port, so that a forwarded
port works. If a page made the request, that page must have come from the same host and port.
"""

import ipaddress
import socket
from typing import Any
from urllib.parse import urlsplit

from bokeh.server.server import Server
from bokeh.server.util import check_allowlist
from bokeh.settings import settings
from panel.io.server import WSHandler
from tornado.httputil import HTTPServerRequest
from tornado.routing import Matcher, Rule
from tornado.web import RequestHandler

_CURE = "The server's owner can allow it with BOKEH_ALLOW_WS_ORIGIN={}."


def refusal(host: str, origin: str | None, address: str) -> str | None:
    """Return why a server at `address` refuses a request with these headers, or None."""
    host, allowed = host.lower(), [entry.lower() for entry in settings.allowed_ws_origin()]
    try:
        name, page = urlsplit(f"//{host}").hostname or "", urlsplit(origin or "").netloc.lower()
    except ValueError:
        return "The request's Host or Origin is not an address."
    if not (_is_own(name, address) or check_allowlist(host, allowed)):
        return f"This server is not known as {host}: use its IP address. {_CURE.format(host)}"
    if origin is not None and page != host and not (page and check_allowlist(page, allowed)):
        return f"A page from {origin} may not use this server. {_CURE.format(page or 'HOST:PORT')}"
    return None


def enforce(server: Server, address: str) -> None:
    """Put the rule before all of a server's routes, in place of Bokeh's and Tornado's."""
    rules = server._tornado.wildcard_router.rules
    for rule in rules:
        if rule.target is WSHandler:
            rule.target = _Socket
    rules.insert(0, Rule(_Refused(address), _Refusal))


def _is_own(name: str, address: str) -> bool:
    """Whether a name is this machine's, or is an IP address, which DNS cannot point elsewhere."""
    try:
        return bool(ipaddress.ip_address(name))
    except ValueError:
        machine = socket.gethostname().lower()
        return name in ("localhost", address.lower(), machine, f"{machine}.local")


class _Refused(Matcher):
    def __init__(self, address: str) -> None:
        self._address = address

    def match(self, request: HTTPServerRequest) -> dict[str, Any] | None:
        reason = refusal(request.host, request.headers.get("Origin"), self._address)
        return {"path_args": [reason.encode()]} if reason else None


class _Refusal(RequestHandler):
    def prepare(self) -> None:
        self.set_status(403)
        self.set_header("Content-Type", "text/plain; charset=utf-8")
        self.finish(self.path_args[0])


class _Socket(WSHandler):
    def check_origin(self, origin: str) -> bool:
        return True  # only what `refusal` has passed comes this far
