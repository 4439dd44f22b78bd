"""Guided lessons beside the maps: each step sets the controls, asks, and then explains."""

from html import escape
from typing import Any

import panel as pn
import param
from panel.custom import JSComponent

from cmbexplorer.runs.recipes import Loaded
from cmbexplorer.ui.lessons.syllabus import LESSONS, Lesson, Step
from cmbexplorer.ui.state.current import State
from cmbexplorer.ui.state.settings import NAMES, Data
from cmbexplorer.ui.state.tabs import View
from cmbexplorer.ui.views import real_sky
from cmbexplorer.ui.widgets import style
from cmbexplorer.ui.widgets.formulae import typeset

_NO_SKY = (
    "This lesson needs six maps from WMAP and Planck, which are not on this machine yet. The "
    "button downloads them once, from GitHub, into its cache."
)


class Reader(JSComponent):
    """Shows a page of a lesson, and sends {"lesson", "step"} for each button that is pressed."""

    html = param.String()
    caution = param.String(doc="Plain text on why the maps may not be what the page describes.")

    _esm = style.script("lessons/lessons.js")
    _stylesheets = [style.asset("lessons/lessons.css")]  # noqa: RUF012


class LessonsView(View):
    """The list of lessons, or one step of one."""

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self.lesson: Lesson | None = None
        self.number = 0  # of the step, from 0
        self.reader = Reader(css_classes=["reader"], margin=0, sizing_mode="stretch_both")
        self.download = real_sky.Download(self, "lesson fetch")
        self._offer = pn.Column(
            self.download.button,
            self.download.line,
            sizing_mode="stretch_width",
            margin=(0, 16),
            styles={"gap": "6px"},
        )
        self._sky: Data | None = None
        self._set: dict[str, Any] | None = None  # the settings that the step was set up with
        self._finding = state.task("lesson sky")
        self._finding.param.watch(self._take_sky, "status")
        self.download.param.watch(lambda _: self._look_for_sky(), "path")
        self.reader.on_msg(lambda event: self._hear(event.data))
        state.settings.param.watch(self._warn, list(NAMES))
        self._draw()

    @property
    def step(self) -> Step | None:
        """The step on show, if there is one."""
        if self.lesson is None or (self.lesson.real and self._sky is None):
            return None
        return self.lesson.steps[self.number]

    def go(self, lesson: int | None, step: int = 0) -> None:
        """Show a step and set the page up for it, or with no lesson show the list."""
        before, self._set = self.lesson, None
        self.lesson, self.number = None if lesson is None else LESSONS[lesson], step
        if self.lesson and self.lesson.real and (self.lesson is not before or not self._sky):
            self._look_for_sky()
        else:
            self._set_up()

    def __panel__(self) -> pn.Column:
        return pn.Column(self.reader, self._offer, sizing_mode="stretch_both")

    def _hear(self, message: dict[str, Any]) -> None:
        lesson, step = message.get("lesson", -1), message.get("step", -1)
        if lesson not in range(len(LESSONS)):
            self.go(None)
        elif step in range(len(LESSONS[lesson].steps)):
            self.go(lesson, step)

    def _look_for_sky(self) -> None:
        self._sky, limits = None, self.state.page.service.settings
        self._finding.start(lambda _: real_sky.find(limits))

    def _take_sky(self, _: object) -> None:
        if self._finding.status.state == "done" and (sky := self._finding.value):
            self._sky = Data(sky.name, Loaded(sky, shared=True), sky.max_level)
        if self.lesson and self.lesson.real:
            self._set_up() if self.active else self._draw()

    def _set_up(self) -> None:
        if self.lesson and (step := self.step):
            level = min(step.settings["level"], self.state.page.service.settings.max_level)
            self._set = None
            step.set_up(self.state, level=level, **{"data": self._sky} if self.lesson.real else {})
            self._set = self.state.settings.snapshot()
        self._draw()

    def _draw(self) -> None:
        lacks_sky = bool(self.lesson) and not self.step and not self._finding.running
        self._offer.visible = lacks_sky
        self.reader.sizing_mode = "stretch_width" if lacks_sky else "stretch_both"
        if self.lesson is None:
            self.reader.html = _contents()
        elif self.step:
            self.reader.html = _page(self.lesson, self.number)
        else:
            text = typeset(_NO_SKY if lacks_sky else "Looking for the maps…")
            self.reader.html = f"{_header(self.lesson)}<article>{text}</article>"
        self._warn()

    def _warn(self, *_: object) -> None:
        step, now, caution = self.step, self.state.settings.snapshot(), ""
        if step and self._set:
            if step.start and step.tab == "Learn":  # which moves these itself
                now |= {name: self._set[name] for name in step.view["free"]}
            if now != self._set:
                caution = "The controls have moved, so the maps may differ from the text."
            elif now["level"] < step.settings["level"]:
                caution = f"This server stops at level {now['level']}, so the figures will differ."
        self.reader.caution = caution


def _button(text: str, lesson: int | None, step: int = 0, *, kind: str = "", more: str = "") -> str:
    place = "" if lesson is None else f' data-lesson="{lesson}" data-step="{step}"'
    return f'<button class="{kind}"{place}{more}>{text}</button>'


def _contents() -> str:
    entries = "".join(
        _button(
            f"<strong>{escape(lesson.title)}</strong><span>{escape(lesson.summary)}</span>",
            index,
            kind="entry",
        )
        for index, lesson in enumerate(LESSONS)
    )
    return (
        "<header><h2>Lessons</h2></header><article><p>Each step sets the controls and asks a "
        f"question. Look at the maps before you open the answer.</p>{entries}</article>"
    )


def _header(lesson: Lesson) -> str:
    back = _button("All lessons", None, kind="link")
    return f"<header><h2>{escape(lesson.title)}</h2>{back}</header>"


def _page(lesson: Lesson, number: int) -> str:
    index, step, count = LESSONS.index(lesson), lesson.steps[number], len(lesson.steps)
    onward = _button("Next", index, number + 1, kind="primary")
    if number + 1 == count:
        is_last = index + 1 == len(LESSONS)
        onward = _button(
            *("Finish", None) if is_last else ("Next lesson", index + 1), kind="primary"
        )
    back = _button("Back", index, number - 1, more="" if number else " disabled")
    again = _button("Set up again", index, number, kind="link")
    return (
        f"{_header(lesson)}<article><h3>{escape(step.title)}</h3>{typeset(step.text)}"
        f'<div class="question">{typeset(step.question)}</div>'
        f"<details><summary>Explain</summary>{typeset(step.answer)}</details></article>"
        f'<p class="caution"><span></span> {again}</p>'
        f"<footer>{back}<span>Step {number + 1} of {count}</span>{onward}</footer>"
    )
