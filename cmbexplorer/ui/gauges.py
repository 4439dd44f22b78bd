"""The gauges under the controls: the residual, the time by phase and the memory, as a run goes."""

from typing import Any

import numpy as np
import param

from cmbexplorer.plots import colours
from cmbexplorer.runs import memory
from cmbexplorer.runs.job import Status
from cmbexplorer.runs.options import format_size
from cmbexplorer.ui.hosting.component import Component, Nested
from cmbexplorer.ui.state.background import AFTER_THE_MAPS
from cmbexplorer.ui.state.current import State
from cmbexplorer.ui.state.readings import FLOOR, current_curves, current_phases
from cmbexplorer.ui.widgets import style
from cmbexplorer.ui.widgets.quantities import duration

BLINK = 0.25  # seconds: a run that ends sooner is drawn only when it has ended
MEMORY_POINTS = 60


class Gauges(Component):
    """Small plots of the run under way, or else of the result. The browser draws them as SVG."""

    curves = Nested({}, doc="The iterations, and log10 of both residuals and the tolerance.")
    phases = param.Dict({}, doc="The total time as text, and each phase's share of it.")
    memory = Nested({}, doc="The peak as text, and each process's samples as shares.")
    colours = param.List([*colours.SERIES])

    _esm = style.script("gauges.js")
    _stylesheets = style.sheets("gauges.css")

    def __init__(self, state: State) -> None:
        super().__init__(css_classes=["gauges"], margin=0)
        self._state = state
        state.solving.param.watch(self._follow, "status")
        state.param.watch(self._follow, "result")
        self._draw()

    def _follow(self, *_: object) -> None:
        if not self._state.solving.running:
            self._state.inbox.post_later(AFTER_THE_MAPS, self._draw)
        elif self._state.solving.status.seconds >= BLINK:
            self._draw()

    def _draw(self) -> None:
        state, news = self._state, dict[str, Any]()
        if found := current_curves(state):
            iterations, residuals, paper, rtol = found
            logs = np.log10(np.clip(np.nan_to_num([residuals, paper], nan=1), FLOOR, 1 / FLOOR))
            news["curves"] = {
                "iterations": iterations.tolist(),
                "logs": logs.round(3).tolist(),
                "tolerance": float(np.log10(max(rtol, FLOOR))),
            }
        if total := sum((phases := current_phases(state)).values()):
            shares = [[name, part / total, duration(part, 2)] for name, part in phases.items()]
            news["phases"] = {"total": duration(total, 2), "shares": shares}
        if (status := state.solving.status) and status.memory:
            news["memory"] = _memory(status)
        self.param.update(news)


def _memory(status: Status) -> dict[str, Any]:
    series = [np.array(samples, float) for samples in status.memory.values()]
    ends = np.maximum(np.max([samples.max(axis=0) for samples in series], axis=0), 1e-9)
    lines = [(samples[:: -(-len(samples) // MEMORY_POINTS)] / ends).round(3) for samples in series]
    whose = "" if list(status.memory) == [memory.HERE] else " a process"
    return {"peak": format_size(ends[1]) + whose, "lines": [line.tolist() for line in lines]}
