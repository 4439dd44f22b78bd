"""Watch the maps converge, and step through the iterations afterwards."""

from typing import Any

import param
from param.parameterized import Event

from cmbexplorer.ui.hosting.component import Component
from cmbexplorer.ui.state.current import State
from cmbexplorer.ui.widgets import style

FRAME_SECONDS = 0.25  # most solves are over too soon to be watched at their own pace


class Stepper(Component):
    """Plays a watched run's frames as they come, and lets the user take over."""

    iterations = param.List(doc="The iteration of each frame.")
    at = param.Integer(doc="The index of the frame on show.")

    _esm = style.script("maps/stepper.js")
    _stylesheets = style.sheets("maps/stepper.css")

    def __init__(self, state: State) -> None:
        super().__init__(css_classes=["stepper"], margin=0, visible=state.settings.watch)
        self.state = state
        self._playing = self._ticking = False
        state.settings.param.watch(lambda event: self.param.update(visible=event.new), "watch")
        state.param.watch(self._take_frames, "frames")
        state.display.param.watch(self._show, "step")

    def receive(self, message: dict[str, Any]) -> None:
        """Go back, forward or to a frame, or play them all again."""
        if (go := message["go"]) == "replay":
            self._play()
        else:
            self._go_to({"back": self.at - 1, "forward": self.at + 1}.get(go, go))

    def _take_frames(self, event: Event) -> None:
        if not self.state.frames:
            self._playing, self.state.display.step = False, None
        elif not event.old:
            self._play()
        self._show()

    def _play(self) -> None:
        self._go_to(0)
        self._playing = True
        if not self._ticking:
            self._wait()

    def _wait(self) -> None:
        self._ticking = True
        self.state.inbox.post_later(FRAME_SECONDS, self._tick)

    def _tick(self) -> None:
        self._ticking = False
        if self._playing:
            self._go_to(self.at + 1)
            self._playing = self.state.solving.running or self.at < len(self.state.frames) - 1
        if self._playing:
            self._wait()

    def _go_to(self, step: int) -> None:
        last = len(self.state.frames) - 1
        is_final = step >= last and not self.state.stale
        self._playing = False
        self.state.display.step = None if is_final or last < 0 else min(max(step, 0), last)

    def _show(self, *_: object) -> None:
        iterations, step = [frame.iteration for frame in self.state.frames], self.state.display.step
        self.param.update(
            iterations=iterations, at=max(len(iterations) - 1, 0) if step is None else step
        )
