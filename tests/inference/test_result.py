import healpy as hp
import holoviews as hv
import numpy as np
import pytest

import cmbexplorer as cx


@pytest.fixture(scope="module")
def result():
    return cx.separate(cx.simulate(3))


def test_a_nested_observation_gives_nested_maps(result):
    obs = result.obs
    maps = hp.reorder(obs.maps, r2n=True)
    nested = cx.separate(cx.Observation(maps, obs.frequencies, obs.precision**-0.5, nest=True))
    for get in (
        lambda r: r.std["dust"],
        lambda r: r.sample()["cmb"],
        lambda r: r.chi_square(),
        lambda r: r.channel_residuals()[2],
        lambda r: r.ilc(),
        lambda r: r.least_squares()["cmb"],
    ):
        np.testing.assert_allclose(get(nested), hp.reorder(get(result), r2n=True), 1e-6, 1e-9)


def test_plots_compose_and_render(result):
    layout = result.plot() + result.plot("dust", std=True)
    layout += result.plot_convergence() + result.plot_spectra()
    assert len(hv.render(layout).children) == 4
    drawn = result.plot("dust").dimension_values(2)
    assert np.nanmax(drawn) == pytest.approx(result.maps["dust"].max())


def test_the_notebook_summary_keeps_text_as_text_and_shows_warnings():
    obs = cx.simulate(2)
    obs.name = "<b>Ciel</b> é"
    with pytest.warns(UserWarning, match="did not converge"):
        unfinished = cx.separate(obs, solver="cg", maxiter=1)
    html = unfinished._repr_html_()
    assert "&lt;b&gt;Ciel&lt;/b&gt; é" in html
    assert "These maps are not final" in html
    assert "not converged" in hv.render(unfinished.plot()).title.text
