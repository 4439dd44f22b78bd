"""The maps: what they show, and the conversation with the canvas that draws them."""

import math
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import param
from panel.custom import JSComponent

from cmbexplorer import checks
from cmbexplorer.progress import Frame
from cmbexplorer.sphere import projection
from cmbexplorer.sphere.projection import Window
from cmbexplorer.ui.maps import layers, painting
from cmbexplorer.ui.maps.layers import Sheet
from cmbexplorer.ui.state import tabs
from cmbexplorer.ui.state.current import State
from cmbexplorer.ui.state.settings import Settings
from cmbexplorer.ui.widgets import style

MAX_PIXELS = 4_000_000  # of all the maps of one picture, whatever the browser asks for
BRIEFLY = 0.05  # seconds to wait for a picture, so that it goes out with the news of its result

# Painting takes milliseconds, and so does not wait in the queue behind solves.
_painters = ThreadPoolExecutor(2, "cmbexplorer-paint")


class SkyCanvas(JSComponent):
    """Draws pictures, and reports the window that the user wants, and where they point."""

    picture = param.Dict({}, doc="From `painting.paint`, with a serial number and a caution.")
    stale = param.Boolean(doc="Whether the picture is of settings that have since changed.")
    globe = param.Boolean()
    marker = param.List(doc="The clicked point of the plane, or nothing.")

    _esm = style.script("maps/maps.js")
    _stylesheets = [style.asset("maps/maps.css")]  # noqa: RUF012

    def send(self, **message: Any) -> None:
        """Pass a message to the browser."""
        self._send_msg(message)


class Maps:
    """Keeps a `SkyCanvas` showing the state's result in the chosen layer."""

    def __init__(self, state: State) -> None:
        self.state = state
        self.canvas = SkyCanvas(css_classes=["canvas"], margin=0)
        self.task = state.task("layer")
        self._sheets: list[Sheet] = []
        self._caution = ""
        self._window: Window | None = None
        self._request = 0
        self._scales: painting.Scales = {}
        self._computing: tuple[Any, ...] = ()
        self._painting: Future[tuple[dict[str, Any], painting.Scales]] | None = None
        self._outdated = False

        self.canvas.on_msg(lambda event: self._hear(event.data))
        state.param.watch(self._choose, ["result", "frames"])
        state.param.watch(self._mark, ["stale", "pixel"])
        state.param.watch(self._forget, "closed")
        state.display.param.watch(self._choose, ["layer", "draw", "step"])
        state.display.param.watch(self._paint, ["stretch", "lock", "graticule", "outlines"])
        state.display.param.watch(self._mark, "projection")
        self.task.param.watch(self._take_layer, "status")
        state.solving.param.watch(self._give_way, "running")
        self._choose()
        self._mark()

    @property
    def serial(self) -> int:
        """The number of the picture that was sent last; 0 while another is on its way."""
        return 0 if self._painting or self.task.running else self.canvas.picture.get("serial", 0)

    def save_picture(self) -> None:
        """Have the browser save the maps as a PNG file."""
        self.canvas.send(save=True)

    def _choose(self, *_: object) -> None:
        """Find the sheets to show, or start the work that makes them."""
        state, result = self.state, self.state.result
        layer, step = state.display.layer, state.display.step
        if state.frames and layer in ("estimate", "error") and (state.stale or step is not None):
            self._show_frame(layer, state.frames[min(step or 0, len(state.frames) - 1)])
        elif result is None:
            return
        elif reason := layers.obstacle(layer, result):
            state.notify(f"{reason}, so the maps show the estimate.")
            state.display.layer = "estimate"
        elif layer not in layers.SLOW:
            self._show(layers.sheets_of(layer, result))
        elif state.solving.running:
            self._stop_computing()
        elif self._computing != (wanted := (layer, result, state.display.draw)):
            self._computing = wanted
            work = partial(layers.compute, *wanted)
            self.task.start(work, memory=layers.memory_needed(layer, result))

    def _give_way(self, _: object) -> None:
        """Let a solve go before a slow layer of the result that it is to replace."""
        if self.state.display.layer in layers.SLOW:
            self._choose()

    def _stop_computing(self) -> None:
        self._computing = ()
        self.task.cancel()

    def _show_frame(self, layer: str, frame: Frame) -> None:
        state = self.state
        if state.stale and not _is_same_problem(state):
            sheets = layers.source_sheets(state.settings.sources, frame.faces)
            latest = state.frames[-1].faces
            sheets = [replace(s, ranged_by=row) for s, row in zip(sheets, latest, strict=True)]
        else:
            layer = "estimate" if layers.obstacle(layer, state.result) else layer
            sheets = layers.sheets_of(layer, state.result, frame.faces)
        self._show(sheets, f"Iteration {frame.iteration}: not final")

    def _take_layer(self, _: object) -> None:
        if self.task.running or not self._computing:
            self._mark()
        elif self.task.status.state == "done":
            layer, result, _ = self._computing
            self._show(layers.sheets_of(layer, result, self.task.value))
        else:
            if self.task.status.error:
                self.state.notify(self.task.status.error)
            self.state.display.layer = "estimate"

    def _show(self, sheets: list[Sheet], caution: str = "") -> None:
        """Paint sheets of the result, or of an iterate that `caution` names."""
        self._stop_computing()
        if not caution and not self.state.result.converged:
            caution = "Not converged"
        self._sheets, self._caution = sheets, caution
        self._paint()

    def _paint(self, *_: object) -> None:
        """Paint on another thread, one picture at a time."""
        if self._painting:
            self._outdated = True
        elif self._sheets and self._window:
            display = self.state.display
            self._painting = _painters.submit(
                painting.paint,
                self._sheets,
                _affordable(self._window, len(self._sheets)),
                stretch=display.stretch,
                locked=dict(self._scales) if display.lock else None,
                graticule=display.graticule,
                outlines=display.outlines,
            )
            send = partial(self._send, self._sheets, self._caution, self._request)
            if wait([self._painting], BRIEFLY).done:
                send()
            else:
                self._painting.add_done_callback(lambda _: self.state.inbox.post(send))

    def _send(self, sheets: list[Sheet], caution: str, request: int) -> None:
        painted, self._painting = self._painting, None
        if painted and sheets is self._sheets:
            picture, scales = painted.result()
            self._scales = self._scales | scales if self.state.display.lock else scales
            serial = self.canvas.picture.get("serial", 0) + 1
            self.canvas.picture = picture | {
                "serial": serial,
                "request": request,
                "caution": caution,
            }
        if self._outdated:
            self._outdated = False
            self._paint()
        self._mark()

    def _mark(self, *_: object) -> None:
        state, marker = self.state, []
        if state.pixel and self._window:
            point = projection.to_plane(*state.pixel, globe=self._window.globe)
            marker = [float(value) for value in point if np.isfinite(value)]
        is_behind = bool(state.stale and not state.frames) or self.task.running
        self.canvas.param.update(
            stale=is_behind or (self.canvas.stale and self._painting is not None),
            globe=state.display.projection == "globe",
            marker=marker,
        )

    def _hear(self, message: dict[str, Any]) -> None:
        if "window" in message:
            self.state.inbox.attach()  # an explorer may be made first, and served later
            self._window, self._request = _window_of(message["window"]), message["request"]
            self._paint()
            return
        globe = self._window.globe if self._window else None
        longitude, latitude = map(float, projection.to_sky(*message["point"], globe=globe))
        is_on_sky = bool(self._sheets) and not math.isnan(longitude)
        if not message["clicked"]:
            self.canvas.send(
                place=f"l = {longitude:.2f}°, b = {latitude:+.2f}°".replace("-", "−"),
                values=painting.read_out(self._sheets, longitude, latitude) if is_on_sky else [],
            )
        elif is_on_sky:
            self.state.pixel = longitude, latitude
            if not self.state.tab:
                tabs.show(self.state, "Pixel")

    def _forget(self, _: object) -> None:
        self._sheets, self._computing, self._painting = [], (), None


def _is_same_problem(state: State) -> bool:
    """Whether the last result's truth, mask and colour ranges suit the run that is under way."""
    if state.obs is None:
        return False
    before, now = Settings(**state.solved), state.settings
    return (before.recipe, before.sources) == (now.recipe, now.sources)


def _window_of(asked: dict[str, Any]) -> Window:
    width, height = (checks.integer(side, asked[side], 1, 10**5) for side in ("width", "height"))
    x, y = (checks.number(axis, asked[axis], -2, 2) for axis in "xy")
    window = Window(width, height, checks.positive("span", asked["span"]), x, y)
    if asked["globe"] is None:
        return window
    longitude, latitude = (checks.number("globe", angle) for angle in asked["globe"])
    return replace(window, globe=(longitude, latitude))


def _affordable(window: Window, count: int) -> Window:
    shrink = min(math.sqrt(MAX_PIXELS / (count * window.width * window.height)), 1)
    width, height = (max(int(side * shrink), 1) for side in (window.width, window.height))
    return replace(window, width=width, height=height)
