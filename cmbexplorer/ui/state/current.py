"""What one page knows: its settings, the run that follows them, and the last result."""

import time
from functools import partial
from typing import Any

import param

from cmbexplorer.inference.result import Result
from cmbexplorer.progress import Frame
from cmbexplorer.runs import service
from cmbexplorer.runs.recipes import Given, Loaded
from cmbexplorer.sky.observation import Observation
from cmbexplorer.ui.state.background import Inbox, Task
from cmbexplorer.ui.state.display import Display
from cmbexplorer.ui.state.settings import DATA, NAMES, Data, Settings


class State(param.Parameterized):
    """The state that all the views of a page share. It works with no browser.

    Attributes
    ----------
    settings, display
        What to solve, and how to draw it. A change of `settings` starts a run.
    page
        This page's share of the process's queue, cache and cluster.
    solving
        The `Task` of the main run.
    """

    result = param.Parameter(doc="The last `Result`, which errors and cancels leave in place.")
    solved = param.Dict({}, doc="The snapshot of the settings that gave `result`.")
    stale = param.Boolean(doc="Whether `result` is not, or not yet, that of the current settings.")
    frames = param.List(doc="The `Frame`s of the latest run, if it is watched.")
    pixel = param.Parameter(doc="The clicked direction, (l, b) in degrees, or None.")
    dragged = param.Dict({}, doc="The setting whose slider is in the hand, and its value so far.")
    notices = param.List(doc="Plain-text messages that the page shows until they are dismissed.")
    tab = param.String(doc="The title of the view that is open under the maps; '' for none.")
    aside = param.String(doc="The title of the view that is open beside the maps; '' for none.")
    focus = param.Parameter(
        (),
        doc="What to show large, hiding the rest: any of maps, view, residual and toolbar, and the "
        "settings whose controls stay in reach. Empty shows the whole page.",
    )
    closed = param.Boolean(doc="Becomes true when the page has gone: release files and the like.")

    def __init__(self) -> None:
        super().__init__()
        self.settings, self.display = Settings(), Display()
        self.page = service.shared().open_page()
        self.inbox = Inbox()
        self.views: dict[str, Any] = {}
        self._tasks: dict[str, Task] = {}
        self._asked: dict[str, Any] = {}
        self._started = self._adopting = False
        self.solving = self.task("solve")
        self.solving.param.watch(self._take_news, "status")
        self.settings.param.watch(self._follow_settings, list(NAMES))  # before any view does
        self.settings.level = min(self.settings.level, self.page.service.settings.max_level)

    @property
    def obs(self) -> Observation | None:
        """The observation that gave `result`."""
        return self.result.obs if self.result else None

    def start(self) -> None:
        """Solve now, and again whenever a setting changes. Later calls do nothing."""
        if not self._started:
            self._started = True
            if self.result is None:
                self.solve()

    def solve(self) -> None:
        """Run the current settings, in place of any run that is under way."""
        settings = self.settings
        try:
            recipe = settings.recipe
        except ValueError as error:
            self.notify(str(error))
            settings.sky = self._asked.get("sky", Settings.sky)
            return
        if settings.sky == DATA and settings.data and settings.level > settings.data.level:
            settings.level = settings.data.level  # which solves
            return
        self._asked = settings.snapshot()
        self.param.update(stale=True, frames=[])
        self.solving.follow(
            partial(
                self.page.separate,
                recipe,
                settings.model,
                settings.solver,
                settings.rtol,
                settings.maxiter,
                watch=settings.watch,
                on_cluster=settings.on_cluster,
            )
        )

    def use_data(self, recipe: Loaded | Given, name: str, **settings: Any) -> None:
        """Separate these maps, at their own level unless `settings` or the server's limit differ.

        Raises `ValueError` or `OSError`, and changes nothing, if their headers cannot be read.
        """
        level = min(recipe.outline().level, self.page.service.settings.max_level)
        top = recipe.obs.level if isinstance(recipe, Given) else recipe.describe().max_level
        data = Data(name, recipe, top)
        self.settings.update(**{"sky": DATA, "data": data, "level": level, **settings})

    def adopt(self, result: Result) -> None:
        """Show a result that was made elsewhere, and take on its settings without solving."""
        values = {"model": result.model, "solver": result.solver, "rtol": result.rtol}
        self._adopting = True
        try:
            if result.obs is None or result.obs is self.obs:
                self.settings.update(**self.solved)
                self.settings.update(**values)
            else:
                given = Given(result.obs)
                self.use_data(given, result.obs.name, level=result.level, galactic_cut=0, **values)
        finally:
            self._adopting = False
        self.solving.cancel()
        self.param.update(result=result, solved=self.settings.snapshot(), stale=False, frames=[])

    def task(self, lane: str) -> Task:
        """Return the page's `Task` of that name, made on first use."""
        if lane not in self._tasks:
            self._tasks[lane] = Task(self.page, self.inbox, lane)
        return self._tasks[lane]

    def notify(self, text: str) -> None:
        """Show a message, as plain text."""
        if text not in self.notices:
            self.notices = [*self.notices, text]

    def wait(self, timeout: float | None = 60, *, task: Task | None = None) -> None:
        """Take in news on this thread until one task, or every task, has ended."""
        started = time.monotonic()
        self.inbox.deliver()
        while any(each.running for each in ([task] if task else self._tasks.values())):
            if timeout is not None and time.monotonic() - started > timeout:
                raise TimeoutError(f"The explorer is still at work after {timeout:g} s.")
            self.inbox.deliver(0.1)
        self.inbox.deliver()  # what the last news has put off

    def close(self) -> None:
        """Cancel all work, and let go of the maps."""
        self.inbox.close()
        self.page.close()
        self.closed = True
        for task in self._tasks.values():
            with param.discard_events(task):
                task.param.update(value=None, events=[], running=False)
        with param.discard_events(self):
            self.param.update(result=None, frames=[])
        self.views.clear()

    def _follow_settings(self, *_: object) -> None:
        if self._started and not self._adopting:
            self.solve()

    def _take_news(self, _: object) -> None:
        task = self.solving
        news: dict[str, Any] = {}
        if frames := [event for event in task.events if isinstance(event, Frame)]:
            news["frames"] = self.frames + frames
        if task.status.state == "done":
            news.update(result=task.value, solved=self._asked, stale=False)
        self.param.update(news)
