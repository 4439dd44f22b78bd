"""Load a real ``cmbexplorer serve`` as a class would, over loopback.

Each page speaks the browser's protocol: it fetches the HTML, opens the websocket, asks for maps of
a laptop's size and releases a slider. Nothing is drawn, so the times are the server's alone.
"""

import asyncio
import json
import re
import tempfile
from collections.abc import Awaitable, Iterable
from dataclasses import asdict
from statistics import median
from time import perf_counter
from typing import Any
from urllib.request import urlopen

import psutil
from tornado.httpclient import AsyncHTTPClient, HTTPRequest
from tornado.websocket import websocket_connect

from cmbexplorer.bench.browser import SERVE, server_process
from cmbexplorer.sphere.projection import Window

LEVEL = 6
WINDOW = Window(520, 260)
PATIENCE = 120  # seconds for all the pages to get their maps
ROUNDS = 10  # of slider moves, while the pages are held
_PATIENT: dict[str, Any] = {"connect_timeout": PATIENCE, "request_timeout": PATIENCE}


class Student:
    """One browser tab."""

    async def open(self, url: str, query: str) -> None:
        """Load the page, and ask for its maps."""
        client = AsyncHTTPClient(force_instance=True)
        html = await client.fetch(f"{url}/?{query}", **_PATIENT)
        client.close()
        token = re.findall(r'"token":\s*"([^"]+)"', html.body.decode())[0]
        address = HTTPRequest(url.replace("http", "ws", 1) + "/ws", **_PATIENT)
        self.socket = await websocket_connect(address, subprotocols=["bokeh", token])
        await self._receive()
        self._send("PULL-DOC-REQ", {})
        document = (await self._receive())[0]
        found = r'ReactiveESM", ?"id": ?"([^"]+)".*?"class_name": ?"(\w+)"'
        self._parts = {name: {"id": id_} for id_, name in re.findall(found, document)}
        self._event("document_ready", {})
        self.say("SkyCanvas", window=asdict(WINDOW), request=1)

    def say(self, part: str, **message: Any) -> None:
        """Send what a component's script would."""
        self._event("data_event", {"model": self._parts[part], "data": _encoded(message)})

    async def maps(self) -> tuple[bytes, ...]:
        """Return the shades of the next picture."""
        while True:
            content, buffers = await self._receive()
            if '"picture"' in content:
                return tuple(each for each in buffers if len(each) == WINDOW.width * WINDOW.height)

    def _event(self, name: str, values: dict[str, Any]) -> None:
        data = {
            "type": "event",
            "name": name,
            "values": {"type": "map", "entries": [*values.items()]},
        }
        event = {"kind": "MessageSent", "msg_type": "bokeh_event", "msg_data": data}
        self._send("PATCH-DOC", {"events": [event]})

    def _send(self, kind: str, content: dict[str, Any]) -> None:
        for part in ({"msgid": str(perf_counter()), "msgtype": kind}, {}, content):
            self.socket.write_message(json.dumps(part))

    async def _receive(self) -> tuple[str, list[bytes]]:
        header, _, content = [await self._read() for _ in range(3)]
        frames = [await self._read() for _ in range(2 * json.loads(header).get("num_buffers", 0))]
        return content, frames[1::2]

    async def _read(self) -> Any:
        if (frame := await self.socket.read_message()) is None:
            raise ConnectionError("The server closed a page's connection.")
        return frame


def measure(together: int = 30, held: int = 100) -> dict[str, float]:
    """Return the waits of a class, and of a larger one, with the server's size while it holds that.

    Raises `RuntimeError` if the server logs anything, or a page gets no maps or another's.
    """
    with tempfile.TemporaryFile("w+") as log, server_process(*SERVE, stderr=log) as url:
        server = max(psutil.Process().children(), key=psutil.Process.create_time)
        urlopen(f"{url}/favicon.ico", timeout=PATIENCE).close()  # it listens before it is ready
        figures = asyncio.run(_teach(url, server, together)) | asyncio.run(
            _teach(url, server, held)
        )
        log.seek(0)
        if complaints := log.read():
            raise RuntimeError(f"The server complained: {complaints[-2000:]}")
    return figures


async def _teach(url: str, server: psutil.Process, count: int) -> dict[str, float]:
    """Open pages in one instant, and have them all move κs at once, each to its own value."""
    students, sizes, moves = [Student() for _ in range(count)], [], []

    async def arrive(seat: int) -> tuple[bytes, ...]:
        await students[seat].open(url, f"level={LEVEL}&seed={seat % 3}")
        return await students[seat].maps()

    opening, _ = await _timed(map(arrive, range(count)))
    for turn in range(ROUNDS):
        for seat, student in enumerate(students):
            value = -3.4 + 0.7 * (seat * ROUNDS + turn) / (count * ROUNDS)
            student.say("Controls", set="kappa_s", value=value)
        waits, pictures = await _timed(student.maps() for student in students)
        if len(set(pictures)) < count:
            raise RuntimeError("A page got maps that were not its own.")
        moves += waits
        sizes.append(server.memory_info().rss / 1e6)
    for student in students:
        student.socket.close()
    return {
        f"{count} pages open at once: median wait (s)": median(opening),
        f"{count} pages open at once: longest wait (s)": max(opening),
        f"{count} sliders move at once: median wait (s)": median(moves),
        f"{count} pages held: the server after one move each (MB)": sizes[0],
        **{f"{count} pages held: after {n} moves each (MB)": sizes[n - 1] for n in (5, ROUNDS)},
    }


async def _timed(works: Iterable[Awaitable[Any]]) -> tuple[list[float], list[Any]]:
    started, waits = perf_counter(), []

    async def finish(work: Awaitable[Any]) -> Any:
        value = await work
        waits.append(perf_counter() - started)
        return value

    try:
        return waits, await asyncio.wait_for(asyncio.gather(*map(finish, works)), PATIENCE)
    except TimeoutError:
        raise RuntimeError(f"Only {len(waits)} pages had their maps in {PATIENCE} s.") from None


def _encoded(value: Any) -> Any:
    if isinstance(value, dict):
        return {"type": "map", "entries": [[key, _encoded(item)] for key, item in value.items()]}
    return value
