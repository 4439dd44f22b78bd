"""Watch the maps converge, and step through the iterations afterwards."""

import panel as pn
from bokeh.models import CustomJSTickFormatter
from panel.viewable import Viewer
from param.parameterized import Event

from cmbexplorer.ui.state.current import State
from cmbexplorer.ui.widgets import inputs, style

FRAME_SECONDS = 0.25  # most solves are over too soon to be watched at their own pace
_HELP = "Steps through the kept iterations, the first 16 and then ever fewer: try the cg solver."


class Stepper(Viewer):
    """Plays a watched run's frames as they come, and lets the user take over."""

    def __init__(self, state: State) -> None:
        super().__init__()
        self.state = state
        self._playing = self._ticking = self._showing = False
        self._label = CustomJSTickFormatter(args={"texts": []}, code="return texts[tick] ?? '';")
        self._slider = pn.widgets.IntSlider(label="Iteration", end=1, format=self._label)
        self._slider.param.watch(self._take_slider, "value")
        actions = {
            "Back": lambda _: self._go_to(self._at - 1),
            "Forward": lambda _: self._go_to(self._at + 1),
            "Replay": lambda _: self._play(),
        }
        buttons = [pn.widgets.Button(label=k, on_click=do, margin=0) for k, do in actions.items()]
        self._layout = style.box("stepper", *buttons, inputs.helped(self._slider, _HELP))
        inputs.follow(state.settings, "watch", lambda on: self._layout.param.update(visible=on))
        state.param.watch(self._take_frames, "frames")
        state.display.param.watch(self._show, "step")

    def __panel__(self) -> pn.Column:
        return self._layout

    @property
    def _at(self) -> int:
        step = self.state.display.step
        return max(len(self.state.frames) - 1, 0) if step is None else step

    def _take_slider(self, event: Event) -> None:
        if not self._showing:
            self._go_to(event.new)

    def _take_frames(self, event: Event) -> None:
        frames = self.state.frames
        if not frames:
            self._playing, self.state.display.step = False, None
            return
        texts = [f"{frame.iteration} of {frames[-1].iteration}" for frame in frames]
        self._label.args = {"texts": texts}
        self._slider.end = max(len(frames) - 1, 1)
        if not event.old:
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
            self._go_to(self._at + 1)
            self._playing = self.state.solving.running or self._at < len(self.state.frames) - 1
        if self._playing:
            self._wait()

    def _go_to(self, step: int) -> None:
        last = len(self.state.frames) - 1
        is_final = step >= last and not self.state.stale
        self._playing = False
        self.state.display.step = None if is_final or last < 0 else min(max(step, 0), last)

    def _show(self, *_: object) -> None:
        self._showing = True
        self._slider.value = self._at
        self._showing = False
