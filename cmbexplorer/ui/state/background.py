"""Run work in the background, and hear of it on the page's own thread.

Bokeh models must not be touched from a worker thread, so workers only post to an `Inbox`.
"""

import asyncio
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import panel as pn
import param
from bokeh.document import Document
from panel.io.state import set_curdoc

from cmbexplorer.progress import Monitor
from cmbexplorer.runs.job import Job
from cmbexplorer.runs.service import Page
from cmbexplorer.ui.hosting.connection import at_once, keep_in_order

AFTER_THE_MAPS = 0.15  # seconds that lesser work on a new result waits, not to hold up its maps


class Inbox:
    """Calls that any thread posts, and the page's thread makes.

    A served page makes them under its document's lock, and a notebook on the kernel's event loop.
    With neither, they wait for `deliver`.
    """

    def __init__(self) -> None:
        self._calls: dict[Callable[[], None], None] = {}
        self._posted = threading.Condition()
        self._delivering = threading.RLock()
        self._closed = False
        self._loop: asyncio.AbstractEventLoop | None = None
        self._is_ready = False
        self.document: Document | None = None
        self.attach()

    @property
    def has_loop(self) -> bool:
        """Whether an event loop makes the calls, so that `post_later` does wait."""
        return self._loop is not None

    def attach(self) -> None:
        """Take on the served document, or else the event loop, in which this call is made."""
        document = pn.state.curdoc
        is_new = bool(document and document.session_context) and document is not self.document
        if self._closed or not (is_new or self._loop is None):
            return
        with suppress(RuntimeError):  # no loop is running
            self._loop = asyncio.get_running_loop()
            self._loop.call_soon(self._wake)
        if is_new:
            # Panel drops the changes that come after a page is sent and before it is ready.
            self.document, self._is_ready = document, False
            pn.state.onload(self._open)

    def post(self, call: Callable[[], None]) -> None:
        """Ask for a call. One that is waiting already is made only once."""
        with self._posted:
            if self._closed:
                return
            first = not self._calls
            self._calls[call] = None
            self._posted.notify_all()
        if first and self._loop:
            with suppress(RuntimeError):  # the loop has closed
                self._loop.call_soon_threadsafe(self._wake)

    def post_later(self, seconds: float, call: Callable[[], None]) -> None:
        """Ask for a call after a while. With no event loop there is no while."""
        if self._loop:
            self._loop.call_soon_threadsafe(self._loop.call_later, seconds, self.post, call)
        else:
            self.post(call)

    def deliver(self, timeout: float = 0) -> None:
        """Make the calls that are waiting, or that come within `timeout` seconds."""
        with self._posted:
            self._posted.wait_for(lambda: self._calls, timeout)
            calls, self._calls = self._calls, {}
        with self._delivering:
            for call in calls:
                call()

    def close(self) -> None:
        """Drop the waiting calls, and all later ones."""
        with self._posted:
            self._closed, self._calls, self.document = True, {}, None

    def _open(self) -> None:
        if self.document:
            keep_in_order(self.document)
        self._is_ready = True
        self._wake()

    def _wake(self) -> None:
        if self.document is None:
            self.deliver()
        elif self._is_ready:
            self.document.add_next_tick_callback(partial(self._deliver_to, self.document))

    def _deliver_to(self, document: Document) -> None:
        with set_curdoc(document), at_once(document):
            self.deliver()


class Task(param.Parameterized):
    """One lane of background work. A new job replaces the one before, whose news never arrives.

    The parameters change on the page's thread, all at once.
    """

    status = param.Parameter(doc="The job's latest `Status`; None before the first job.")
    running = param.Boolean(doc="Whether the job is queued or running.")
    value = param.Parameter(doc="What the last job that succeeded returned.")
    events = param.List(doc="What the work has emitted since the last change, but for progress.")

    def __init__(self, page: Page, inbox: Inbox, lane: str) -> None:
        super().__init__()
        self.lane = lane
        self._page, self._inbox = page, inbox
        self._job: Job[Any] | None = None

    def start(self, work: Callable[[Monitor], Any], *, memory: float = 0) -> None:
        """Run ``work(monitor)``, which may grow the process by `memory` bytes."""
        self.follow(partial(self._page.start, work, memory=memory))

    def follow(self, begin: Callable[..., Job[Any]]) -> None:
        """Track the job that ``begin(lane=..., on_change=...)`` starts."""
        self._job = None
        self._job = begin(lane=self.lane, on_change=lambda _: self._inbox.post(self._read))
        self._read()

    def cancel(self) -> None:
        """Stop the job, if there is one. `value` stays."""
        if self._job:
            self._page.cancel(self.lane)
            self._read()

    def _read(self) -> None:
        if (job := self._job) is None:
            return
        status = job.status()
        running = status.state in ("queued", "running")
        news = {"status": status, "running": running, "events": job.take_events()}
        if not running:
            self._job = None
        if status.state == "done":
            news["value"] = job.result()
        self.param.update(news)
