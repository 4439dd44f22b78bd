"""Load a real ``cmbexplorer serve`` as a class would, over loopback.

    python scripts/measure_classroom.py latency [--pages 30] [--changes 5] [--pause 2] [--hog]
    python scripts/measure_classroom.py memory [--pages 100]

Each page speaks the browser's protocol: it fetches the HTML, opens the websocket, asks for maps of
a laptop's size and releases sliders. Nothing is drawn, so the times are the server's alone.
"""

import argparse
import asyncio
import json
import random
import re
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from base64 import b64decode
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import psutil
from tornado.httpclient import AsyncHTTPClient, HTTPRequest
from tornado.websocket import websocket_connect

import cmbexplorer as cx
from cmbexplorer.sphere.projection import Window
from cmbexplorer.ui.maps import layers, painting
from cmbexplorer.ui.state.settings import Settings

LEVEL = 6
HOG = "level=10&sky=white&hits=scan&solver=cg&phi=1e12"  # takes many minutes
WINDOW = Window(520, 260)
PATIENCE = 120  # seconds for any one answer
BATCH = 10  # pages that are open at a time, in the measurement of memory
LINGER = 20  # seconds for the server to drop closed pages, which Bokeh keeps for 15


@contextmanager
def server() -> Iterator[tuple[str, psutil.Popen]]:
    """Run the server, and fail if it complains of anything."""
    command = [sys.executable, "-m", "cmbexplorer", "serve", "--port", "0", "--no-browser"]
    with tempfile.TemporaryFile("w+") as errors:
        process = psutil.Popen(command, stdout=subprocess.PIPE, stderr=errors, text=True)
        try:
            yield re.search(r"127\.0\.0\.1:\d+", process.stdout.readline())[0], process
        finally:
            process.send_signal(signal.SIGINT)
            process.communicate(timeout=30)
            errors.seek(0)
            print(complaints := errors.read()[-4000:], end="", file=sys.stderr)
    if complaints:
        sys.exit("The server complained, as above.")


def objects(tree: Any) -> Iterator[dict[str, Any]]:
    """Yield each model in a serialised document."""
    if isinstance(tree, dict) and tree.get("type") == "object" and "id" in tree:
        yield tree
    for child in (
        tree.values() if isinstance(tree, dict) else tree if isinstance(tree, list) else ()
    ):
        yield from objects(child)


def encoded(value: Any) -> Any:
    if isinstance(value, dict):
        return {"type": "map", "entries": [[key, encoded(item)] for key, item in value.items()]}
    return value


class Page:
    """One student's browser tab."""

    async def open(self, host: str, query: str) -> list[bytes]:
        """Load the page, and return its first maps."""
        html = await AsyncHTTPClient().fetch(f"http://{host}/?{query}", request_timeout=PATIENCE)
        token = re.search(r'"token":\s*"([^"]+)"', html.body.decode())[1]
        request = HTTPRequest(f"ws://{host}/ws", request_timeout=PATIENCE)
        self.socket = await websocket_connect(request, subprotocols=["bokeh", token])
        await self.receive()
        await self.send("PULL-DOC-REQ", {})
        while "doc" not in (content := (await self.receive())[0]):
            pass
        models = list(objects(content))
        self.sliders = {
            m["attributes"].get("title"): m["id"] for m in models if "Slider" in m["name"]
        }
        canvas = next(m for m in models if m.get("attributes", {}).get("class_name") == "SkyCanvas")
        await self.event("document_ready", {})
        asked = {"window": asdict(WINDOW), "request": 1}
        await self.event("data_event", {"model": {"id": canvas["id"]}, "data": encoded(asked)})
        return await self.maps()

    async def release(self, setting: str, value: float) -> list[bytes]:
        """Let go of a slider at a value, and return the next maps."""
        slider = {"id": self.sliders[Settings.param[setting].label]}
        changes = [
            {"kind": "ModelChanged", "model": slider, "attr": name, "new": value}
            for name in ("value", "value_throttled")
        ]
        await self.send("PATCH-DOC", {"events": changes})
        return await self.maps()

    async def maps(self) -> list[bytes]:
        while True:
            content, buffers = await self.receive()
            for event in content.get("events", []):
                if event.get("attr") == "picture":
                    maps = dict(event["new"]["entries"])["maps"]
                    shades = [dict(each["entries"])["shades"]["data"] for each in maps]
                    return [
                        b64decode(s) if isinstance(s, str) else buffers[s["id"]] for s in shades
                    ]

    async def event(self, name: str, values: dict[str, Any]) -> None:
        data = {
            "type": "event",
            "name": name,
            "values": encoded({}) | {"entries": [*values.items()]},
        }
        sent = {"kind": "MessageSent", "msg_type": "bokeh_event", "msg_data": data}
        await self.send("PATCH-DOC", {"events": [sent]})

    async def send(self, kind: str, content: dict[str, Any]) -> None:
        for part in ({"msgid": str(time.monotonic_ns()), "msgtype": kind}, {}, content):
            await self.socket.write_message(json.dumps(part))

    async def receive(self) -> tuple[dict[str, Any], dict[str, bytes]]:
        header, _, content = [json.loads(await self.read()) for _ in range(3)]
        if header["msgtype"] == "ERROR":
            raise RuntimeError(f"The server answered with an error: {content}")
        buffers = {}
        for _ in range(header.get("num_buffers", 0)):
            name = json.loads(await self.read())["id"]
            buffers[name] = await self.read()
        return content, buffers

    async def read(self) -> Any:
        message = await asyncio.wait_for(self.socket.read_message(), PATIENCE)
        if message is None:
            raise ConnectionError("The server closed a page's connection.")
        return message


def expected(seed: int, kappa_s: float) -> list[bytes]:
    """Return the maps of these settings, solved and painted here with no server."""
    settings = Settings()
    settings.update(level=LEVEL, seed=seed, kappa_s=kappa_s)
    result = cx.separate(cx.simulate(**vars(settings.recipe.sky)), settings.model)
    picture, _ = painting.paint(layers.sheets_of("estimate", result), WINDOW)
    return [each["shades"] for each in picture["maps"]]


async def latency(host: str, pages: int, changes: int, pause: float, hog: bool) -> None:
    """Open every page at once, then have each change κs. No two requests have the same answer."""
    answers, opening, waits = {}, [], []
    everyone_in = asyncio.Barrier(pages)

    async def student(index: int) -> None:
        page, seed, rng = Page(), index % 3, random.Random(index)
        started = time.perf_counter()
        await page.open(host, f"level={LEVEL}&seed={seed}")
        opening.append(time.perf_counter() - started)
        await everyone_in.wait()
        for change in range(changes):
            await asyncio.sleep(rng.uniform(0, 2 * pause))
            kappa_s = round(-3.4 + 0.7 * (change * pages + index) / (changes * pages), 6)
            started = time.perf_counter()
            answers[seed, kappa_s] = await page.release("kappa_s", kappa_s)
            waits.append(time.perf_counter() - started)
        page.socket.close()

    hogging = asyncio.create_task(Page().open(host, HOG)) if hog else None
    await asyncio.sleep(15 if hog else 0)  # for its sky to be made
    await asyncio.gather(*map(student, range(pages)))
    if hogging and not hogging.cancel():
        sys.exit(f"The level-10 run ended too soon. {hogging.exception() or ''}")
    wrong = sum(maps != expected(*settings) for settings, maps in answers.items())
    distinct = len({tuple(maps) for maps in answers.values()})
    print(f"{pages} pages, {len(waits)} changes, {distinct} different pictures, {wrong} wrong")
    for name, seconds in (("Opening all at once", opening), ("Release to new maps", waits)):
        print(f"{name}: median {statistics.median(seconds):.2f} s, worst {max(seconds):.2f} s")
    if wrong or distinct < len(waits):
        sys.exit("A page got maps that were not its own.")


async def memory(host: str, process: psutil.Popen, pages: int) -> None:
    """Open and close pages, each on a sky of its own, and read the server's size after each 20."""

    async def visit(seed: int) -> None:
        page = Page()
        await page.open(host, f"level={LEVEL}&seed={seed}")
        await page.release("kappa_s", -3.0)
        page.socket.close()

    print("| Pages opened and closed | Server (MB) |\n|---|---|")
    print(f"| 0 | {process.memory_info().rss / 1e6:.0f} |", flush=True)
    for done in range(BATCH, pages + 1, BATCH):
        await asyncio.gather(*map(visit, range(done - BATCH, done)))
        if done % (2 * BATCH) == 0:
            await asyncio.sleep(LINGER + 5)
            print(f"| {done} | {process.memory_info().rss / 1e6:.0f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=["latency", "memory"])
    parser.add_argument("--pages", type=int)
    parser.add_argument("--changes", type=int, default=5, help="of each page")
    parser.add_argument("--pause", type=float, default=2, help="mean seconds before each change")
    parser.add_argument("--hog", action="store_true", help="beside a long run at level 10")
    arguments = parser.parse_args()
    AsyncHTTPClient.configure(None, max_clients=100)
    with server() as (host, process):
        if arguments.what == "latency":
            options = arguments.changes, arguments.pause, arguments.hog
            asyncio.run(latency(host, arguments.pages or 30, *options))
        else:
            asyncio.run(memory(host, process, arguments.pages or 100))


if __name__ == "__main__":
    main()
