"""The history of runs: pin one, compare or subtract two, restore the settings, save as CSV."""

import io
from functools import cached_property, partial
from typing import Any

import panel as pn
import param
from panel.custom import JSComponent

from cmbexplorer.inference.result import Result
from cmbexplorer.plots.colours import colour
from cmbexplorer.runs.studies import history
from cmbexplorer.runs.studies.history import History, Run
from cmbexplorer.runs.studies.inspection import rms
from cmbexplorer.sky.spectra import SOURCES
from cmbexplorer.ui.state.background import AFTER_THE_MAPS
from cmbexplorer.ui.state.current import State
from cmbexplorer.ui.state.settings import Data, Settings
from cmbexplorer.ui.state.tabs import View
from cmbexplorer.ui.widgets import choices, panes, tables
from cmbexplorer.ui.widgets.charts import Axis, Chart, Series
from cmbexplorer.ui.widgets.images import SmallMap, scale_for
from cmbexplorer.ui.widgets.quantities import duration, figures
from cmbexplorer.ui.widgets.style import script, text_html
from cmbexplorer.ui.widgets.tables import Markup


class RunTable(JSComponent):
    """A table whose buttons send {"action", "run"} when they are pressed."""

    html = param.String()

    _esm = script("views/runs.js")
    _stylesheets = [panes.SHEET]  # noqa: RUF012


class _Figures:
    """What the view draws, which a page that never opens it need not make."""

    def __init__(self) -> None:
        self.first, self.second = SmallMap("Run A"), SmallMap("Run B")
        self.difference = SmallMap("A minus B")
        axes = Axis("Iteration", "asinh"), Axis("Relative error", "log")
        self.convergence = Chart("Convergence", *axes, least=(200, 165))
        self.table = RunTable(
            sizing_mode="stretch_both",
            stylesheets=[panes.at_least(580, 150), ":host { height: auto !important; }"],
            margin=0,
        )
        self.line = panes.text_pane()
        rows = (self.first.pane, self.second.pane), (self.difference.pane, self.convergence.pane)
        self.rows = [pn.Row(*pair, sizing_mode="stretch_both") for pair in rows]
        self.grid = pn.Column(
            *self.rows, sizing_mode="stretch_both", stylesheets=[panes.at_least(440, 315)]
        )


class HistoryView(View):
    """Records every run, on screen or not, and draws two of them.

    Unless they are chosen, A is the latest run, and B the last pinned one or the one before A.
    """

    first = param.Integer(None, doc="The number of run A, if it has been chosen.")
    second = param.Integer(None, doc="The same for run B.")
    source = choices.source_choice()

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self.history = History()
        self.task = state.task("history")
        self._digesting: Run | None = None
        self.task.param.watch(self._take_digest, "status")
        state.param.watch(self._record, "result")
        state.param.watch(lambda _: self.history.runs.clear(), "closed")
        self.param.watch(self._draw, ["active", "first", "second", "source"])
        self._record()

    @cached_property
    def figures(self) -> _Figures:
        """The view's parts, made on first use."""
        made = _Figures()
        made.table.on_msg(lambda event: self._hear(event.data))
        return made

    def pair(self) -> tuple[Run | None, Run | None]:
        """Return runs A and B."""
        runs = self.history.runs
        latest = [run for run in reversed(runs.values()) if run.number != self.second]
        first = runs.get(self.first or 0) or next(iter(latest), None)
        others = [run for run in latest if run is not first]
        others.sort(key=lambda run: (not run.pinned, first is None or run.number > first.number))
        return first, runs.get(self.second or 0) or next(iter(others), None)

    def pin(self, number: int, pinned: bool = True) -> None:
        """Keep a run and its maps, however many follow it."""
        self.history.pin(self.history.runs[number], pinned)
        self._draw()

    def restore(self, number: int) -> None:
        """Go back to a run's settings, which runs it again."""
        self.state.settings.update(**self.history.runs[number].settings)

    def __panel__(self) -> pn.Column:
        download = pn.widgets.FileDownload(
            callback=lambda: io.BytesIO(self.history.to_csv()),
            filename="history.csv",
            label="Save as CSV",
            margin=0,
        )
        self._draw()
        return panes.lay_out(
            f"The last {history.MAX_RUNS} runs, newest first. Choose two as A and B to compare and "
            "subtract them; pin one to keep it as the yardstick.",
            [download, panes.select(self.param.source), self.figures.line],
            panes.shelf(self.figures.table, self.figures.grid),
        )

    def _record(self, *_: object) -> None:
        if (result := self.state.result) is None:
            return
        run = self.history.add(result, self.state.solved)
        if result.level <= history.KEPT_LEVEL:  # a few milliseconds
            self.state.inbox.post_later(AFTER_THE_MAPS, partial(self._digest_now, run, result))
        else:
            self._digesting = run
            self.task.start(partial(history.digest, result), memory=3 * result.faces[0].nbytes)
        self._draw()

    def _digest_now(self, run: Run, result: Result) -> None:
        self.history.attach(run, history.digest(result))
        self._draw()

    def _take_digest(self, _: object) -> None:
        if self.task.status.state == "done" and self._digesting:
            self.history.attach(self._digesting, self.task.value)
            self._digesting = self.task.value = None
            self._draw()

    def _hear(self, message: dict[str, Any]) -> None:
        action, number = message.get("action"), message.get("run")
        if not isinstance(number, int) or number not in self.history.runs:
            return  # it has just been dropped
        if action in ("first", "second"):
            other = "second" if action == "first" else "first"
            chosen = {action: None if getattr(self, action) == number else number}
            self.param.update(chosen | ({other: None} if getattr(self, other) == number else {}))
        elif action == "restore":
            self.restore(number)
        elif action == "pin":
            try:
                self.pin(number, not self.history.runs[number].pinned)
            except ValueError as error:
                self.figures.line.object = text_html(str(error), "warning")

    def _draw(self, *_: object) -> None:
        if not self.active:
            return
        first, second = self.pair()
        parts = self.figures
        parts.table.html = self._table(first, second)
        parts.grid.visible = first is not None and second is not None
        if first is None or second is None:
            parts.line.object = text_html("Change a setting, to have two runs to compare.")
            return
        changes = "; ".join(_changes(second.settings, first.settings)) or "no setting differs"
        parts.line.object = text_html(f"From B to A: {changes}.")
        parts.convergence.draw(
            Series(f"{letter}: {run.solver}", run.iterations, run.residuals, colour(index))
            for index, (letter, run) in enumerate({"A": first, "B": second}.items())
        )
        try:
            self._draw_maps(first, second)
            parts.rows[0].visible = parts.difference.pane.visible = True
        except ValueError as error:
            parts.rows[0].visible = parts.difference.pane.visible = False
            if not self.task.running:
                parts.line.object += text_html(str(error), "warning")

    def _draw_maps(self, first: Run, second: Run) -> None:
        parts, label = self.figures, SOURCES[self.source].label
        difference = history.subtract(first, second, self.source)
        palette, stretch = ("diverging", "linear") if self.source == "cmb" else ("inferno", "asinh")
        scale = scale_for([run.maps[self.source] for run in (first, second)], palette, stretch)
        for small, letter, run in ((parts.first, "A", first), (parts.second, "B", second)):
            state = label if run.status == "converged" else "not converged"
            small.draw(
                run.maps[self.source], f"{letter}, run {run.number}: {state}", palette, scale
            )
        scale = scale_for([difference], "difference")
        parts.difference.draw(difference, "A − B", "difference", scale)
        level = difference.shape[-1].bit_length() - 1
        parts.line.object += text_html(
            f"{label} differs by {figures(1e3 * rms(difference))} µK rms, at level {level}."
        )

    def _table(self, first: Run | None, second: Run | None) -> str:
        rows = []
        before: Run | None = None
        for run in self.history.runs.values():
            follows = before is not None and before.number == run.number - 1
            changes = (
                _changes(before.settings, run.settings, brief=True) if before and follows else []
            )
            what = "; ".join(changes) or f"{run.sky}, level {run.level}"
            steps = str(run.iterations[-1])
            if run.status != "converged":
                steps = Markup(f"{steps}<br>{tables.marked('unconverged', hint=run.status)}")
            error = run.errors.get(self.source)
            buttons = [
                _button("first", "A", run, run is first),
                _button("second", "B", run, run is second),
                _button("pin", "Pin", run, run.pinned),
                _button("restore", "Restore", run),
            ]
            cells = [str(run.number), what, run.solver, steps, duration(run.seconds)]
            rows.append(
                [*cells, "" if error is None else figures(1e3 * error), Markup("".join(buttons))]
            )
            before = run
        head = ["Run", "What changed", "Solver", "Steps", "Time", "Error, µK", ""]
        return tables.table(head, reversed(rows))


def _button(action: str, text: str, run: Run, pressed: bool | None = None) -> str:
    state = "" if pressed is None else f' aria-pressed="{str(pressed).lower()}"'
    return (
        f'<button data-action="{action}" data-run="{run.number}"{state} '
        f'aria-label="{text}: run {run.number}">{text}</button>'
    )


def _changes(old: dict[str, Any], new: dict[str, Any], *, brief: bool = False) -> list[str]:
    """Return each setting that differs, as "Level 6 → 7", or if `brief` as "Level 7"."""
    return [
        f"{Settings.param[name].label} {'' if brief else _shown(old[name]) + ' → '}{_shown(value)}"
        for name, value in new.items()
        if value != old[name]
    ]


def _shown(value: object) -> str:
    if isinstance(value, tuple):
        return _shown(value[0]) if len(set(value)) == 1 else ", ".join(map(_shown, value))
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, float):
        return figures(value, 4)
    return value.name if isinstance(value, Data) else "none" if value is None else str(value)
