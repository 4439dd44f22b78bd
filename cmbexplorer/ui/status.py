"""The line that says what the maps are, what is being done, and what went wrong."""

from typing import Any

import param
from panel.custom import JSComponent

from cmbexplorer.inference.result import Result
from cmbexplorer.runs.job import Status
from cmbexplorer.ui.state.current import State
from cmbexplorer.ui.widgets import style, view_parts

# The lanes whose progress the line shows, in order of precedence, and what each is doing.
LANES = {"solve": "Solving", "download": "Writing the file", "layer": "Computing the layer"}


class StatusLine(JSComponent):
    """The status, a button to cancel or to solve again, and the notices. All of it stays text."""

    line = param.Dict({}, doc="From `describe`.")
    notices = param.List([])

    _esm = style.asset("status.js")
    _stylesheets = [style.asset("status.css")]  # noqa: RUF012

    def __init__(self, state: State) -> None:
        super().__init__(css_classes=["status"], margin=0)
        self._state = state
        for lane in LANES:
            state.task(lane).param.watch(self._refresh, "status")
        state.param.watch(self._refresh, ["result", "stale", "notices"])
        self._refresh()

    def _refresh(self, *_: object) -> None:
        self.param.update(line=describe(self._state), notices=self._state.notices)

    def _handle_msg(self, data: Any) -> None:
        if data["action"] == "cancel":
            for lane in LANES:
                self._state.task(lane).cancel()
        elif data["action"] == "solve":
            self._state.solve()
        else:
            self._state.notices = [text for text in self._state.notices if text != data["notice"]]


def describe(state: State) -> dict[str, Any]:
    """Return the status: its kind, a word or two, the details, a fraction done, and any alerts."""
    for lane, doing in LANES.items():
        if (task := state.task(lane)).running:
            return _busy(task.status, doing)
    result, status = state.result, state.solving.status
    kept = "the maps are from earlier settings" if result else "there are no maps yet"
    if not state.stale and result:
        word = "Converged" if result.converged else "Not converged"
        kind = "warning" if result.warnings else "done"
        # The line itself and the maps say that a result has not converged, so no alert does.
        alerts = result.warnings[0 if result.converged else 1 :]
        return _line(kind, word, _summary(result, state.solved), alerts=alerts)
    if status and status.state == "failed":
        return _line("stopped", "Failed", kept, alerts=[status.error])
    if status and status.state == "cancelled":
        kept = "the maps are an unfinished iteration" if state.frames else kept
        return _line("stopped", "Cancelled", kept)
    return _line("busy", "Starting", "")


def _line(
    kind: str, word: str, detail: str, fraction: float | None = None, alerts: Any = ()
) -> dict[str, Any]:
    return {"kind": kind, "word": word, "detail": detail, "fraction": fraction, "alerts": [*alerts]}


def _busy(status: Status, doing: str) -> dict[str, Any]:
    if status.state == "queued":
        return _line("busy", "Waiting", f"place {max(status.place, 1)} in the queue")
    elapsed = f"{status.seconds:.1f} s"
    if status.stage:
        return _line("busy", status.stage.name, elapsed, status.stage.fraction)
    if solve := status.solve:
        detail = f"iteration {solve.iterations[-1]} · residual {solve.residuals[-1]:.1e}"
        return _line("busy", doing, f"{solve.solver} · {detail} · {elapsed}", solve.fraction)
    return _line("busy", doing, elapsed)


def _summary(result: Result, solved: dict[str, Any]) -> str:
    solver = result.solver + (" (chosen by auto)" if solved["solver"] == "auto" else "")
    parts = [
        solver + (" on the cluster" if solved["on_cluster"] and not solved["watch"] else ""),
        f"{result.iterations} iteration{'s' * (result.iterations != 1)}",
        view_parts.duration(result.seconds, 2),
        f"level {result.level}, {result.faces[0].size:,} pixels",
    ]
    if not result.converged:
        cure = "raise the limit" if result.status == "iteration limit" else "raise the tolerance"
        parts[-1] = f"{result.status} at residual {result.residuals[-1]:.1e}: {cure}, or use auto"
    if result.used is not None:
        parts.append("hatched pixels are masked")
    return " · ".join(parts)
