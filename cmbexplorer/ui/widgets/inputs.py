"""Widgets that follow a parameter, and say in a sentence what it does."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import panel as pn
import param
from bokeh.models import CustomJSTickFormatter

from cmbexplorer.ui.widgets import style

Bound = TypeVar("Bound", bound=pn.widgets.Widget)

_LOG_LABEL = """
const value = 10 ** tick;
if (value >= 0.01 && value < 999.5) return `${Number(value.toPrecision(2))}${unit}`;
const [lead, power] = value.toExponential(1).split("e").map(Number);
const raised = [...`${power}`].map((sign) => "⁰¹²³⁴⁵⁶⁷⁸⁹"[sign] ?? "⁻").join("");
return `${lead === 1 ? "" : `${lead}×`}10${raised}${unit}`;
"""
_LINEAR_LABEL = 'return `${tick.toFixed(digits).replace("-", "−")}${unit}`;'


class Slider(pn.widgets.FloatSlider):
    """A slider, linear or logarithmic, that stretches to hold any value that it is shown."""

    _priority_changes: ClassVar = ["value_throttled"]  # a release does not wait for more to come

    def __init__(
        self,
        label: str | None,
        span: tuple[float, float],
        *,
        step: float | None,
        unit: str = "",
        on_release: Callable[[float], None],
        on_drag: Callable[[float], object] | None = None,
    ) -> None:
        """A `step` of None makes it logarithmic, with ten steps to a decade."""
        self._is_log = step is None
        start, end = map(self._position, span)
        digits = max(math.ceil(-math.log10(step or 1)), 0)
        code = _LOG_LABEL if self._is_log else _LINEAR_LABEL
        formatter = CustomJSTickFormatter(code=code, args={"unit": unit, "digits": digits})
        super().__init__(
            label=label, start=start, end=end, value=start, step=step or 0.1, format=formatter
        )
        self._showing = False

        def release(event: Any) -> None:
            with pn.io.hold():  # all that follows from it goes to the browser in one message
                on_release(self._value(event.new))

        self.param.watch(release, "value_throttled", onlychanged=False)
        if on_drag:
            self.param.watch(
                lambda event: self._showing or on_drag(self._value(event.new)), "value"
            )

    def move_to(self, value: float) -> None:
        """Move the handle to a value, as no user's doing."""
        at = self._position(value) if value > 0 or not self._is_log else self.start
        self._showing = True
        self.param.update(start=min(self.start, at), end=max(self.end, at), value=at)
        self._showing = False

    def _position(self, value: float) -> float:
        return math.log10(value) if self._is_log else value

    def _value(self, position: float) -> float:
        return float(f"{10**position:.2g}") if self._is_log else round(position, 6)


def follow(owner: param.Parameterized, name: str, show: Callable[[Any], object]) -> None:
    """Call `show` with a parameter's value, now and at each change."""
    owner.param.watch(lambda _: show(getattr(owner, name)), name)
    show(getattr(owner, name))


def bind(owner: param.Parameterized, name: str, widget: Bound) -> Bound:
    """Keep a widget's value and a parameter the same, whichever of them changes."""
    follow(owner, name, lambda value: setattr(widget, "value", value))
    widget.param.watch(lambda event: setattr(owner, name, event.new), "value")
    return widget


def select(owner: param.Parameterized, name: str, options: Any = None) -> pn.widgets.Select:
    """Return a drop-down list for a parameter. `options` are its values, by their labels."""
    parameter = owner.param[name]
    widget = pn.widgets.Select(
        label=parameter.label,
        description=parameter.doc,
        options=options or list(parameter.objects),
        sizing_mode="stretch_width",
        margin=0,
    )
    return bind(owner, name, widget)


def checkbox(owner: param.Parameterized, name: str) -> pn.Column:
    """Return a checkbox for a parameter."""
    parameter = owner.param[name]
    # Only in a group is the text a checkbox's label, which a click and a screen reader can use.
    widget = pn.widgets.CheckBoxGroup(options=[parameter.label])
    follow(owner, name, lambda ticked: setattr(widget, "value", [parameter.label] * ticked))
    widget.param.watch(lambda event: setattr(owner, name, bool(event.new)), "value")
    return helped(widget, parameter.doc)


def helped(widget: pn.viewable.Viewable, sentence: str | None) -> pn.Column:
    """Return a widget that has no `description` of its own with the same help icon."""
    widget.margin = 0
    icon = pn.widgets.TooltipIcon(value=sentence, margin=0, css_classes=["help"])
    return style.box("helped", widget, icon)
