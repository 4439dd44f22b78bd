"""Open a view with no browser, and read its charts."""

import threading

import cmbexplorer as cx
from cmbexplorer.runs.recipes import Given
from cmbexplorer.ui.state import tabs


def opened(state, title, **settings):
    state.settings.update(**settings)
    view = tabs.show(state, title)
    view.__panel__()
    state.start()
    state.wait()
    return view


def change(state, **settings):
    state.settings.update(**settings)
    state.wait()


def curve(chart, label, style="line"):
    return next(one for one in chart.series if (one.label, one.style) == (label, style))


def hold(monkeypatch, module, name):
    """Make a function wait until it is cancelled or released. Return both events."""
    original, entered, release = getattr(module, name), threading.Event(), threading.Event()

    def held(*arguments, monitor, **options):
        entered.set()
        while not release.wait(0.005):
            monitor.check()
        return original(*arguments, monitor=monitor, **options)

    monkeypatch.setattr(module, name, held)
    return entered, release


def real_sky(name="Real"):
    made = cx.simulate(level=3)
    obs = cx.Observation(made.maps, made.frequencies, made.precision**-0.5)
    obs.name = name
    return Given(obs), name
