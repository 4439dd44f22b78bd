"""Chromium, and a server process for it to visit: for the benchmark and the browser tests."""

import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

import psutil

if TYPE_CHECKING:
    from playwright.sync_api import Browser, Playwright

# The shell has no window of its own to draw, which for each page would take half a second.
BROWSERS = (
    "chromium-headless-shell",
    "chromium",
    "chromium-browser",
    "google-chrome",
    "google-chrome-stable",
)
START_WITHIN = 120  # seconds
SERVE = (sys.executable, "-m", "cmbexplorer", "serve", "--port", "{port}", "--no-browser")


def chromium_on_path() -> str | None:
    """Return the system's Chromium, if it has one."""
    return next(filter(None, map(shutil.which, BROWSERS)), None)


def launch_chromium(playwright: "Playwright") -> "Browser":
    """Start the Chromium that is on the path, or else Playwright's own."""
    return playwright.chromium.launch(executable_path=chromium_on_path())


@contextmanager
def server_process(*command: object, **options: Any) -> Iterator[str]:
    """Run a command with a free port for each "{port}", and give its address once it listens.

    `options` go to `subprocess.Popen`. The process and its children are killed at the end.
    """
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    words = [str(word).replace("{port}", str(port)) for word in command]
    with psutil.Popen(words, **{"stdout": subprocess.DEVNULL, **options}) as process:
        try:
            deadline = time.monotonic() + START_WITHIN
            while not _is_listening(port):
                if process.poll() is not None or time.monotonic() > deadline:
                    raise OSError(f"This server did not start: {' '.join(words)}")
                time.sleep(0.02)
            yield f"http://127.0.0.1:{port}"
        finally:
            with suppress(psutil.NoSuchProcess):
                for child in process.children(recursive=True):
                    child.kill()
            with suppress(psutil.NoSuchProcess):
                process.kill()


def _is_listening(port: int) -> bool:
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0
