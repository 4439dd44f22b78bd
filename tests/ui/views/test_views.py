"""The analysis views with no browser: what they compute, when, and what they call current."""

import logging
import threading

import numpy as np
import pytest

import cmbexplorer as cx
from cmbexplorer.inference import separation
from cmbexplorer.runs.recipes import Given
from cmbexplorer.runs.studies import contests, history, inspection
from cmbexplorer.ui.state import tabs
from cmbexplorer.ui.state.current import State
from cmbexplorer.ui.widgets.charts import Axis, Chart, Series
from cmbexplorer.ui.widgets.quantities import figures

FOLLOWERS = ["Spectra", "Methods", "Scatter", "Learn"]
TITLES = [*FOLLOWERS, "Pixel", "Race", "Scaling", "History"]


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


@pytest.mark.parametrize("title", FOLLOWERS)
def test_a_view_works_only_on_screen_and_is_never_current_for_old_settings(state, title):
    view = opened(state, title)
    assert view.activity.current
    seen = []
    view.activity.param.watch(lambda event: seen.append((event.new, state.stale)), "current")
    change(state, seed=1)
    assert seen == [(False, True), (True, False)]

    state.tab, last = "", view.activity.task.status
    change(state, seed=2)
    assert view.activity.task.status is last
    assert not view.activity.current
    state.tab = title
    state.wait()
    assert view.activity.current
    assert view.activity.task.status is not last

    change(state, solver="spectral", hits="scan")  # refused, so the old result stays
    assert not view.activity.current
    assert "nothing up to date" in view.activity.message


def test_following_work_is_cancelled_by_its_button_and_by_leaving(state, monkeypatch):
    view = opened(state, "Scatter")
    _, release = hold(monkeypatch, inspection, "accuracy")
    view.source = "dust"
    view.activity.button.clicks += 1
    state.wait()
    assert (view.activity.message, view.activity.current) == ("Cancelled.", False)
    view.activity.button.clicks += 1
    assert view.activity.busy
    state.tab = ""
    assert not view.activity.task.running
    release.set()
    state.tab = "Scatter"
    state.wait()
    assert (list(view.accuracy.points), view.activity.current) == (["dust"], True)


def test_unconverged_maps_are_called_so(state):
    view = opened(state, "Spectra", solver="cg", maxiter=1)
    assert "did not converge" in view.activity.message
    assert "did not converge" in tabs.show(state, "Pixel").line.object
    change(state, maxiter=2)
    assert "unconverged" in tabs.show(state, "History").figures.table.html


@pytest.mark.filterwarnings("ignore:.*wholly masked")
@pytest.mark.parametrize(
    "settings",
    [
        {"level": 0},
        {"galactic_cut": 45, "hits": "scan"},
        {"sources": ("dust",), "instrument": "wmap"},
        {"noise": 0, "geometry": "sphere", "level": 2},
    ],
    ids=str,
)
def test_every_view_draws_or_says_why_not(state, settings, caplog):
    tabs.view_of(state, "History")
    state.start()
    state.wait()
    change(state, **settings)
    for title in TITLES:
        view = tabs.show(state, title)
        view.__panel__()
        state.wait()
        if title in FOLLOWERS:
            assert view.activity.current or view.activity.message.endswith(".")
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


def test_a_result_from_a_file_has_no_sky_to_look_into(state, tmp_path):
    tabs.view_of(state, "History")
    state.adopt(cx.load_result(cx.separate(cx.simulate(level=3)).save(tmp_path / "a.fits")))
    assert "without its observation" in tabs.show(state, "Pixel").line.object
    for title, words in [
        ("Methods", "does not hold"),
        ("Scatter", "no known truth"),
        ("Spectra", "no known truth"),
    ]:
        view = tabs.show(state, title)
        state.wait()
        assert words in view.activity.message
    assert len(state.views["History"].history.runs) == 1


def test_spectra_follow_the_source_and_say_when_there_is_no_truth(state):
    view = opened(state, "Spectra")
    expected = state.result.power_spectra()
    np.testing.assert_allclose(curve(view.logarithmic, "Error").y, expected.error)
    np.testing.assert_allclose(curve(view.linear, "ΛCDM", "dashed").y, expected.lcdm)
    change(state, sources=("dust", "synchrotron"))
    assert view.spectra.source == view.source == "synchrotron"
    state.use_data(*real_sky())
    state.wait()
    assert [one.label for one in view.logarithmic.series] == ["Estimate"]
    assert "no known truth" in view.activity.message
    assert view.spectra.sky_fraction == pytest.approx(1 - np.sin(np.radians(20)), abs=0.05)


def test_the_evidence_of_a_new_sky_is_never_taken_from_the_old(state):
    view = opened(state, "Learn")
    state.use_data(*real_sky(), level=2)
    state.wait()
    assert view.activity.current
    assert (view.survey.fit.obs, view.survey.fit.galactic_cut) == (state.obs, 20)


def test_the_mixing_curves_move_with_a_slider_before_any_solve(state):
    view = opened(state, "Pixel")
    assert "True" not in [one.label for one in view.mixing.series]
    state.dragged = {"kappa_d": 1.9}
    dust = curve(view.mixing, "Dust")
    np.testing.assert_allclose(dust.y, cx.Model(kappa_d=1.9).mixing_matrix(dust.x)[:, 2])
    true = curve(view.mixing, "True", "dashed")
    np.testing.assert_allclose(true.y, cx.Model().mixing_matrix(dust.x)[:, 2])
    seen = []
    view.param.watch(lambda event: seen.append(event.new), "current")
    change(state, galactic_cut=20)
    assert seen == [False, True]
    state.pixel = (0.0, 0.0)
    assert "is masked" in view.line.object
    assert not view.misfit.pane.visible


def test_learning_moves_the_sliders_once_and_the_peak_stays(state):
    view = opened(state, "Learn", level=4, kappa_d=1.7)
    survey = view.survey
    assert (view.fit, state.settings.kappa_d) == (None, 1.7)
    assert curve(view.surface, "Now", "rings").y == [1.7]
    view.start()
    state.wait()
    assert state.result.model == view.fit.model
    assert state.settings.kappa_d == pytest.approx(1.5, abs=0.01)
    assert "±" in view.table.object

    change(state, kappa_d=1.2)
    assert (view.survey, state.settings.kappa_d) == (survey, 1.2)
    assert "have since left" in view.table.object
    view.close_up = True
    assert view.surface.surface is survey.close_up
    assert curve(view.surface, "Now (outside)", "rings").y == [1.2]

    change(state, dust_temperature=20)
    assert view.survey is not survey
    assert view.fit is None


def test_a_fit_can_be_asked_for_before_the_maps_and_shows_its_flags(state):
    state.settings.update(true_kappa_s=-4.6, level=4)
    state.start()
    view = tabs.show(state, "Learn")
    view.start()
    state.wait()
    assert state.settings.kappa_s == -4
    assert "at lower bound" in view.table.object
    assert "kappa_s" not in view.table.object


@pytest.mark.parametrize("interruption", ["slider", "cancel"])
def test_an_interrupted_fit_moves_no_slider(state, monkeypatch, interruption):
    view = opened(state, "Learn", kappa_d=1.7)
    _, release = hold(monkeypatch, inspection, "survey_evidence")
    view.free = ["kappa_d"]
    view.start()
    if interruption == "slider":
        state.settings.kappa_d = 1.6
    else:
        view.activity.cancel()
        view.activity.refresh()
    release.set()
    state.wait()
    assert view.activity.current
    assert state.settings.kappa_d == {"slider": 1.6, "cancel": 1.7}[interruption]


def test_a_race_waits_for_the_maps_and_goes_out_of_date(state, monkeypatch):
    release, plan = threading.Event(), separation.plan
    monkeypatch.setattr(separation, "plan", lambda *given: release.wait(60) and plan(*given))
    state.settings.hits = "scan"
    state.start()
    view = tabs.show(state, "Race")
    view.param.update(solvers=["cg", "spectral"], time_limit=120)
    view.start()
    assert (view.activity.busy, view.activity.task.status) == (True, None)
    release.set()
    state.wait()
    refused, entry = view.entries
    assert "needs uniform hits" in refused.reason
    assert "needs uniform hits" in view.table.object
    np.testing.assert_array_equal(curve(view.by_iteration, "cg", "dots").y, entry.errors)
    view.measure = "paper_residuals"
    np.testing.assert_allclose(curve(view.by_time, "cg").y, entry.paper_residuals, atol=1e-16)

    change(state, solver="multigrid")
    assert view.activity.current
    change(state, phi=10)
    assert not view.activity.current
    assert "Out of date" in view.activity.message
    change(state, phi=1)
    assert (view.activity.current, view.activity.message) == (True, "")


@pytest.mark.parametrize("interruption", ["setting", "tab", "button"])
def test_a_race_stops(state, monkeypatch, interruption):
    view = opened(state, "Race")
    entered, _ = hold(monkeypatch, contests, "race")
    view.start()
    assert entered.wait(60)
    assert view.activity.button.label == "Cancel"
    if interruption == "setting":
        state.settings.phi = 10
    elif interruption == "tab":
        state.tab = ""
    else:
        view.activity.button.clicks += 1
    assert view.activity.task.status.state == "cancelled"
    assert view.activity.button.label == "Start the race"


def test_a_contest_needs_a_solver(state):
    view = opened(state, "Scaling")
    view.solvers = []
    view.start()
    assert (view.activity.message, view.activity.busy) == ("Tick at least one solver.", False)


def test_scaling_keeps_to_the_servers_level_and_draws_beside_the_paper(configure):
    configure(max_level=2)
    state = State()
    view = opened(state, "Scaling")
    assert view.param.top.objects == [1, 2]
    view.param.update(solvers=["multigrid"], time_limit=120)
    view.start()
    state.wait()
    assert curve(view.growth, "multigrid").y == [entry.seconds for entry in view.entries]
    assert curve(view.growth, "", "dashed").y[-1] == 70.93
    np.testing.assert_allclose(view.shares.series[-1].high, [100, 100])
    assert "Another machine" in view.table.object
    view.quantity = "Memory"
    assert curve(view.growth, "", "rings").y == [47000]
    change(state, phi=10)
    assert view.activity.current
    view.problem = "present"
    assert not view.activity.current
    state.close()


def test_the_history_records_unseen_and_restores_exactly(state, monkeypatch):
    monkeypatch.setattr(history, "KEPT_LEVEL", 3)
    view = tabs.view_of(state, "History")
    state.start()
    state.wait()
    first, settings = state.result, state.settings.snapshot()
    view.pin(1)
    change(state, phi=1e6)
    change(state, level=4)  # whose maps are shrunk in the background
    assert "figures" not in vars(view)
    assert [run.number for run in view.pair()] == [3, 1]
    assert view.history.runs[3].maps["cmb"].shape == (12, 8, 8)
    tabs.show(state, "History")
    assert "Level 3 → 4" in view.figures.line.object
    view.restore(1)
    state.wait()
    assert state.settings.snapshot() == settings
    np.testing.assert_array_equal(state.result.faces, first.faces)
    assert "differs by 0 µK" in view.figures.line.object


def test_a_skys_name_stays_text_in_the_history(state):
    state.use_data(*real_sky("<b>été</b>"))
    view = opened(state, "History")
    state.use_data(*real_sky("<i>"))
    state.wait()
    for html in (view.figures.table.html, view.figures.line.object):
        assert "&lt;b&gt;été" in html
        assert "<i>" not in html


def test_a_chart_reuses_its_glyphs_and_keeps_every_point_in_view():
    chart = Chart("A test", Axis("x", "log"), Axis("y", "asinh", knee=0.01))
    chart.draw([Series("a", [1, 1e4], [-5, 300], "red"), Series("b", [0, 2], [1, 1], "blue")])
    x, y = chart.figure.x_range, chart.figure.y_range
    assert 0 < x.start < 1 < 1e4 < x.end
    assert y.start < np.arcsinh(-500) < np.arcsinh(3e4) < y.end
    assert chart.figure.yaxis[0].major_label_overrides[np.arcsinh(-10)] == "−0.1"
    chart.draw([Series("c", [np.nan], [np.nan], "red")])
    assert [len(each.data_source.data["x"]) for each in chart.figure.renderers] == [1, 0]
    assert 0 < x.start < x.end


@pytest.mark.parametrize(
    ("value", "text"),
    [(0, "0"), (-2.6549, "−2.65"), (12345, "12300"), (1e5, "1e5"), (3.21e-12, "3.21e−12")],
)
def test_figures(value, text):
    assert figures(value) == text
