"""Keep a page's history of runs, whether or not its view has been opened."""

from functools import partial
from typing import Any

import param

from cmbexplorer.inference.result import Result
from cmbexplorer.runs.studies import history
from cmbexplorer.runs.studies.history import History, Run
from cmbexplorer.ui.state.background import AFTER_THE_MAPS, Inbox, Task


class Recorder(param.Parameterized):
    """Adds each result to `history` at once, and its maps when the page has time for them."""

    changed = param.Event(doc="A run has been added, or has got its maps.")

    def __init__(self, task: Task, inbox: Inbox) -> None:
        super().__init__()
        self.history = History()
        self.task, self._inbox = task, inbox
        self._digesting: Run | None = None
        self._waiting: list[tuple[Run, Result]] = []
        task.param.watch(self._take_digest, "status")

    def record(self, result: Result, settings: dict[str, Any]) -> None:
        """Add a run."""
        run = self.history.add(result, settings)
        if result.level <= history.KEPT_LEVEL:  # a few milliseconds
            self._waiting.append((run, result))
            self._inbox.post_later(AFTER_THE_MAPS, self.catch_up)
        else:
            self._digesting = run
            self.task.start(partial(history.digest, result), memory=3 * result.faces[0].nbytes)
        self.changed = True

    def catch_up(self) -> None:
        """Give the small runs that wait for their maps those maps now."""
        while self._waiting:
            run, result = self._waiting.pop(0)
            self.history.attach(run, history.digest(result))

    def _take_digest(self, _: object) -> None:
        if self.task.status.state == "done" and self._digesting:
            run, digest = self._digesting, self.task.value
            self._digesting = self.task.value = None
            self.history.attach(run, digest)
            self.changed = True
