import threading

import pytest

from cmbexplorer.progress import COMPILING, Stage
from cmbexplorer.ui import status
from cmbexplorer.ui.state.current import State
from tests.ui.support import ENDLESS, started


def test_a_cancel_keeps_the_last_maps_and_says_that_they_are_stale(state):
    last = started(state).result
    state.settings.update(**ENDLESS)
    assert status.describe(state)["kind"] == "busy"
    state.solving.cancel()
    state.wait()
    assert (state.result, state.stale) == (last, True)
    line = status.describe(state)
    assert (line["word"], line["detail"]) == ("Cancelled", "the maps are from earlier settings")


def test_an_error_keeps_the_last_maps(state):
    last = started(state).result
    state.settings.update(solver="spectral", galactic_cut=20)
    state.wait()
    assert (state.result, state.stale) == (last, True)
    assert "spectral solver does not apply" in status.describe(state)["alerts"][0]


def test_an_unconverged_result_is_called_so(state):
    line = status.describe(started(state, solver="cg", maxiter=1))
    assert line["word"] == "Not converged"
    assert "iteration limit" in line["detail"]


def test_a_waiting_page_sees_its_place(state):
    release, others = threading.Event(), [State() for _ in range(12)]
    try:
        for other in others:
            other.task("hold").start(lambda _: release.wait(60))
        state.start()
        while not state.solving.status.place:
            state.inbox.deliver(0.1)
        place = state.solving.status.place
        assert status.describe(state)["detail"] == f"place {place} in the queue"
    finally:
        release.set()
        for other in others:
            other.close()


@pytest.mark.parametrize("stage", [COMPILING, Stage("Learning the spectra", 0.25)])
def test_a_stage_is_called_what_it_is(state, stage):
    release = threading.Event()
    state.solving.start(lambda monitor: monitor.emit(stage) or release.wait(60))
    while not state.solving.status.stage:
        state.inbox.deliver(0.1)
    line = status.describe(state)
    state.solving.cancel()
    release.set()
    assert (line["kind"], line["word"], line["fraction"]) == ("busy", stage.name, stage.fraction)


def test_a_bad_fit_is_amber_and_offers_the_adaptive_model(state):
    line = status.describe(started(state))
    assert (line["kind"], line["word"], line["adapt"]) == ("done", "Converged", False)
    assert 0.8 < float(line["detail"].split()[1]) < 1.2

    line = status.describe(started(state, sky="realistic"))
    assert (line["kind"], line["word"], line["adapt"]) == ("warning", "Bad fit", True)
    assert line["notes"][0] == state.result.misfit
    assert line["alerts"] == []
    assert not status.describe(started(state, model="adaptive"))["adapt"]
