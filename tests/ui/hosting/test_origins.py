"""The rule for origins, on the test's own server. It is run under each supported Tornado."""

import socket
from http.client import HTTPConnection

import pytest

from cmbexplorer.ui.hosting.origins import refusal
from cmbexplorer.ui.hosting.server import make_server

pytestmark = pytest.mark.origins

UPGRADE = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "MDEyMzQ1Njc4OWFiY2RlZg==",
}


def ask(server, path, **headers):
    """Return the status and the text of an answer. Whatever the headers say, it is our server's."""
    connection = HTTPConnection("127.0.0.1", server.port, timeout=60)
    sent = {name.replace("_", "-"): text.format(port=server.port) for name, text in headers.items()}
    connection.request("GET", path, headers=sent | (UPGRADE if path == "/ws" else {}))
    answer = connection.getresponse()
    found = answer.status, "" if answer.status == 101 else answer.read().decode()
    connection.close()
    return found


@pytest.mark.parametrize("site", [{}, {"Sec_Fetch_Site": "same-origin"}], ids=["plain", "fetch"])
@pytest.mark.parametrize(
    ("host", "origin", "status"),
    [
        ("127.0.0.1:{port}", "http://127.0.0.1:{port}", 101),
        ("localhost:{port}", "http://LOCALHOST:{port}", 101),
        ("localhost:8123", "http://localhost:8123", 101),  # ssh -L 8123:localhost:PORT
        ("[::1]:8123", "http://[::1]:8123", 101),
        ("localhost", "http://localhost", 101),
        ("localhost:{port}", "http://localhost:8123", 403),
        ("localhost:{port}", "http://elsewhere.example", 403),
        ("localhost:{port}", "null", 403),
        ("elsewhere.example:{port}", "http://elsewhere.example:{port}", 403),
        ("localhost.example:{port}", "http://localhost.example:{port}", 403),
    ],
)
def test_who_may_open_the_socket(server, host, origin, status, site):
    assert ask(server, "/ws", Host=host, Origin=origin, **site)[0] == status


def test_an_unknown_name_is_told_the_cure_which_works(server, monkeypatch):
    status, text = ask(server, "/", Host="lab.example:80")
    assert status == 403
    assert "BOKEH_ALLOW_WS_ORIGIN=lab.example:80" in text
    monkeypatch.setenv("BOKEH_ALLOW_WS_ORIGIN", "lab.example:80")
    for host in ("lab.example", "127.0.0.1:{port}"):  # a proxy may pass on either
        assert ask(server, "/ws", Host=host, Origin="http://lab.example")[0] == 101
    assert ask(server, "/ws", Host="localhost:8123", Origin="http://localhost:8123")[0] == 101


def test_the_machines_own_names_are_known():
    for name in (socket.gethostname(), "192.0.2.7", "lab.example"):
        assert refusal(f"{name}:5006", f"http://{name}:5006", "lab.example") is None
    assert "not an address" in refusal("[::1", None, "127.0.0.1")


def test_the_server_listens_on_loopback_and_names_a_port_in_use(server):
    assert server.address == "127.0.0.1"
    with pytest.raises(ValueError, match=f"Port {server.port} is in use"):
        make_server(list, port=server.port)
