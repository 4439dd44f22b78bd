import numpy as np
import pytest

import cmbexplorer as cx
from cmbexplorer.runs.recipes import Given, Loaded
from cmbexplorer.ui.state.script import python_script
from tests.ui.support import CHANGED, started

POLARISED = {"sky": "realistic", "instrument": "litebird", "stokes": "IQU", "r": 0.03, "level": 2}


def run_script(text, **names):
    exec(text, names)
    return names["result"]


@pytest.mark.parametrize(
    "settings",
    [
        CHANGED,
        POLARISED,
        {"model": "adaptive", "level": 2, "rtol": 1e-4},
        POLARISED | {"model": "adaptive", "scatter_d": 0.2, "phi": 3, "geometry": "sphere"},
        POLARISED | {"model": cx.AdaptiveModel(polarisation=cx.AdaptiveModel(kappa_d=1.4))},
    ],
)
def test_the_script_reproduces_a_simulated_run_exactly(state, settings):
    started(state, **settings)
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


def test_the_script_loads_the_stokes_parameters_on_screen(state, data_folder):
    sky = Loaded(data_folder / "pysm" / "litebird" / "sky.toml", shared=True)
    state.use_data(sky, "LiteBIRD", level=1, stokes="QU")
    assert "level=1, stokes='QU')" in python_script(state.settings.snapshot())
