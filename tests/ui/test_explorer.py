import numpy as np
import pytest
from distributed import Client

import cmbexplorer as cx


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


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "blind"}, "Unknown model 'blind'"),
        ({"watch": "no"}, "watch must be True or False"),
        ({"stokes": "QU"}, "stokes must be I for these maps"),
        ({"cluster": True}, "cluster must be"),
        ({"cluster": "tcp://127.0.0.1:1"}, "cluster must be a Dask Client"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        cx.Explorer(cx.simulate(1), **options)


def test_an_adaptive_polarised_result_is_adopted(tmp_path):
    obs = cx.simulate(2, instrument="litebird", sky="realistic", stokes="IQU")
    cleaned, explorer = cx.clean(obs), cx.Explorer(level=1)
    explorer.result = cleaned
    assert explorer.result is cleaned
    assert (explorer.settings.model, explorer.settings.stokes) == (cleaned.model, "IQU")
    explorer.settings.kappa_d = 1.7
    assert explorer.result.obs is obs
    assert explorer.result.model == cleaned.model.changed(kappa_d=1.7)
    explorer.close()

    explorer = cx.Explorer(cx.simulate(1))
    explorer.result = saved = cx.load_result(cleaned.save(tmp_path / "saved.fits", std=False))
    assert explorer.result is saved
    assert explorer.settings.model == cleaned.model
    explorer.close()


def test_only_the_servers_own_sky_starts_on_the_adaptive_model(configure, real_sky_file):
    configure(sky=real_sky_file, max_level=3)
    obs = cx.load(real_sky_file, 3)
    cleaned, separated = cx.clean(obs), cx.separate(obs)
    for explorer, expected in (
        (cx.Explorer(), cleaned),
        (cx.Explorer(phi=1), separated),
        (cx.Explorer(obs), separated),
        (cx.Explorer(obs, model="adaptive"), cleaned),
    ):
        np.testing.assert_array_equal(explorer.result.faces, expected.faces)
        explorer.close()


def test_the_explorer_runs_on_the_users_own_client():
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=1, threads_per_worker=1, processes=False, **options) as client:
        explorer = cx.Explorer(cluster=client, level=2, solver="cg")
        on_cluster = explorer.result
        assert client.run(lambda dask_worker: dask_worker.state.executed_count).popitem()[1]
        explorer.settings.run_on = "threads"
        np.testing.assert_allclose(on_cluster.faces, explorer.result.faces, rtol=0, atol=1e-12)
        explorer.close()
