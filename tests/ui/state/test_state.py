import threading
from urllib.parse import parse_qsl

import numpy as np
import pytest

import cmbexplorer as cx
from cmbexplorer.runs.recipes import Given, Loaded
from cmbexplorer.ui import status
from cmbexplorer.ui.state import links
from cmbexplorer.ui.state.current import State
from cmbexplorer.ui.state.script import python_script
from cmbexplorer.ui.state.settings import Settings

ENDLESS = {"solver": "cg", "rtol": 1e-20, "maxiter": 10**9, "hits": "scan", "phi": 1e8, "level": 7}


def started(state, **settings):
    state.settings.update(**settings)
    state.start()
    state.wait()
    return state


def run_script(text, **names):
    exec(text, names)
    return names["result"]


def test_the_result_follows_the_settings(state):
    started(state)
    first = state.result
    state.settings.update(phi={"dust": 1e4}, kappa_d=1.6, true_kappa_d=1.4)
    state.wait()
    obs = cx.simulate(3, cx.Model(kappa_d=1.4))
    expected = cx.separate(obs, cx.Model(phi=(1, 1, 1e4, 1), kappa_d=1.6))
    assert state.result is not first
    assert not state.stale
    np.testing.assert_array_equal(state.result.faces, expected.faces)
    assert state.solved == state.settings.snapshot()


def test_a_replaced_run_never_appears(state):
    seen = []
    state.param.watch(lambda event: seen.append(event.new.model.kappa_s), "result")
    state.settings.level = 6
    state.start()
    older = state.solving._job
    if older:
        older.result(60)  # its news waits in the inbox
    seen.clear()
    state.settings.kappa_s = -3.0
    state.wait()
    assert seen == [-3.0]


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


def test_news_arrives_on_the_thread_that_waits(state):
    threads = set()
    state.solving.param.watch(lambda _: threads.add(threading.current_thread()), "status")
    started(state, solver="cg", level=5)
    assert threads == {threading.current_thread()}


def test_closing_stops_the_work_and_drops_the_maps(state):
    started(state).settings.update(**ENDLESS)
    job = state.solving._job
    state.close()
    assert job.cancelled()
    assert state.result is state.solving.value is None


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"level": 12}, "level must be a whole number from 0 to 11"),
        ({"phi": -1}, "phi must be positive"),
        ({"phi": {"dusk": 1}}, "Did you mean 'dust'"),
        ({"kappa_s": float("nan")}, "kappa_s must be a finite number"),
        ({"solver": "gc"}, "Unknown solver 'gc'"),
        ({"kapa_d": 1}, "Did you mean 'kappa_d'"),
        ({"sources": []}, "at least one source"),
        ({"watch": "yes"}, "watch must be True or False"),
        ({"model": 3}, "model must be a cmbexplorer.Model"),
    ],
)
def test_a_bad_setting_changes_nothing(values, message):
    settings = Settings()
    with pytest.raises(ValueError, match=message):
        settings.update(noise=3, **values)
    assert settings.snapshot() == Settings().snapshot()


def test_a_misspelt_assignment_is_refused():
    with pytest.raises(ValueError, match="Did you mean 'level'"):
        Settings().levle = 3


def test_a_model_passes_in_and_out():
    model = cx.Model((2, 3), -3.1, 1.6, 20, "paper", "sphere", ("cmb", "dust"))
    settings = Settings()
    settings.update(model=model)
    assert settings.model == model


def test_data_limit_the_level(state):
    started(state, level=5)
    state.use_data(Given(cx.simulate(2)), "Two")
    state.settings.level = 4
    state.wait()
    assert (state.settings.level, state.result.level, state.stale) == (2, 2, False)


def test_choosing_data_that_are_not_there_goes_back(state):
    started(state).settings.sky = "data"
    state.wait()
    assert state.settings.sky == "galactic"
    assert "No maps have been chosen" in state.notices[0]


CHANGED = {
    "sky": "prior",
    "true_phi": 123.456789,
    "phi": (1e6, 0.1 + 0.2, 3e20, 4),
    "kappa_s": -2.7182818284,
    "true_kappa_d": 1.45,
    "noise": 3,
    "hits": "scan",
    "seed": 7,
    "instrument": "wmap",
    "galactic_cut": 5,
    "geometry": "sphere",
    "sources": ("cmb", "synchrotron", "dust"),
    "solver": "multigrid",
    "maxiter": 500,
    "rtol": 1e-7,
}


def test_the_script_reproduces_a_simulated_run_exactly(state):
    started(state, **CHANGED)
    result = run_script(python_script(state.solved))
    np.testing.assert_array_equal(result.faces, state.result.faces)


@pytest.mark.parametrize("corrected", [False, True])
def test_the_script_reproduces_a_run_on_files(
    state, real_sky_file, corrected, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    sky = Loaded(real_sky_file).describe()
    sky = sky.edit(0, frequency=24.0).without(1) if corrected else sky
    state.use_data(Loaded(sky, shared=True), "Real", level=3)
    text = python_script(started(state).solved)
    assert ("corrected-sky.toml" in text) == corrected
    np.testing.assert_array_equal(run_script(text).faces, state.result.faces)


def test_the_script_of_a_given_sky_uses_it(state):
    obs = cx.simulate(4, seed=3)
    state.use_data(Given(obs), "Mine", level=2)
    result = run_script(python_script(started(state).solved), obs=obs)
    np.testing.assert_array_equal(result.faces, state.result.faces)


def test_a_link_carries_the_settings_exactly(state):
    other, defaults = State(), links.values_of(State())
    state.settings.update(**CHANGED, watch=True)
    state.display.param.update(layer="error", graticule=True, theme="dark")
    query = links.to_query(state, defaults, "?week=7&level=9")
    links.apply(other, dict(parse_qsl(query[1:])))
    assert links.values_of(other) == links.values_of(state)
    assert query.startswith("?week=7&")
    assert other.notices == []
    assert links.to_query(State(), defaults) == ""


@pytest.mark.parametrize(
    ("key", "text", "message"),
    [
        ("level", "7.5", "level must be a whole number"),
        ("level", "9", "This server goes up to level 8"),
        ("phi", "1,2", "phi has 2 values"),
        ("phi", "nan", "phi must be a finite number"),
        ("noise", "", "noise must be a finite number"),
        ("seed", "9" * 5000, "seed must be a whole number"),
        ("watch", "maybe", "Unknown value 'maybe'"),
        ("sky", "data", "does not carry maps"),
        ("on_cluster", "true", "no cluster"),
        ("layer", "eror", "Did you mean 'error'"),
        ("tab", "os.system", "Unknown view"),
        ("kapa_s", "-3", "Did you mean 'kappa_s'"),
    ],
)
def test_a_bad_value_in_a_link_falls_back_with_a_notice(configure, key, text, message):
    configure(max_level=8)
    state = State()
    expected = links.values_of(state) | {"kappa_d": 1.6}
    links.apply(state, {key: text, "kappa_d": "1.6"})
    assert links.values_of(state) == expected
    assert len(state.notices) == 1
    assert message in state.notices[0]


def test_settings_and_results_pass_both_ways_with_python(tmp_path):
    obs = cx.simulate(3, seed=2)
    explorer = cx.Explorer(obs, kappa_s=-3)
    explorer.settings.phi = 1e5
    expected = cx.separate(obs, cx.Model(phi=1e5, kappa_s=-3))
    np.testing.assert_array_equal(explorer.result.faces, expected.faces)

    mine = cx.separate(cx.simulate(2), cx.Model(phi=7, geometry="sphere"), "cg")
    explorer.result = mine
    assert explorer.result is mine
    assert (explorer.settings.model, explorer.settings.level) == (mine.model, 2)
    explorer.settings.phi = 8
    assert explorer.result.obs is mine.obs

    saved = cx.load_result(expected.save(tmp_path / "saved.fits"))
    explorer.result = saved
    assert explorer.result is saved
    assert explorer.settings.kappa_s == -3
    explorer.close()


def test_the_explorer_never_gives_a_stale_result():
    explorer = cx.Explorer(level=2)
    assert explorer.result.converged
    explorer.settings.update(solver="spectral", hits="scan")
    with pytest.raises(ValueError, match=r"no result.*spectral solver does not apply"):
        explorer.result  # noqa: B018
    with pytest.raises(ValueError, match="result must come from"):
        explorer.result = "maps"
    with pytest.raises(ValueError, match="obs must be an Observation, not str"):
        cx.Explorer("sky.toml")
    explorer.close()


def test_pages_open_on_the_servers_sky(configure, real_sky_file):
    configure(sky=real_sky_file, max_level=3)
    explorer = cx.Explorer()
    np.testing.assert_array_equal(
        explorer.result.faces, cx.separate(cx.load(real_sky_file, 3)).faces
    )
    explorer.close()
