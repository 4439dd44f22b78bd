import healpy as hp
import holoviews as hv
import numpy as np
import pytest
from astropy import units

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


def test_the_summary_shows_the_fit_and_the_adaptive_model(result):
    assert (
        f'χ² per degree of freedom</td><td style="text-align: left">{result.reduced_chi_square:.3g}'
        in result._repr_html_()
    )
    adaptive = cx.separate(cx.simulate(1, stokes="IQU"), cx.AdaptiveModel(scatter_s=0.21))
    assert "κs -3.05 ± 0.21" in adaptive._repr_html_()
    assert "zero in Q and U: free-free, spinning-dust" in adaptive._repr_html_()


@pytest.mark.parametrize(
    "model", [cx.Model(), cx.AdaptiveModel(polarisation=cx.AdaptiveModel(kappa_d=1.5))]
)
def test_emission_and_residuals_add_up_to_the_data(model):
    obs = cx.simulate(2, stokes="IQU", bandpasses=True)
    result = cx.separate(obs, model)
    total = [sum(result.emission(name, band) for name in result.maps) for band in obs.bandpasses]
    left = obs.maps - total - result.channel_residuals()
    assert (np.isnan(left) == np.isnan(obs.maps)).all()
    np.testing.assert_allclose(np.nan_to_num(left[:, 1:]), 0, atol=1e-9)
    for offsets in left[:, 0]:  # the adaptive model's zero levels and dipoles
        np.testing.assert_allclose(hp.remove_dipole(offsets), 0, atol=1e-6)


def test_emission_takes_one_frequency_in_any_unit(result):
    dust = result.emission("dust", 857)
    np.testing.assert_allclose(dust, result.obs.maps[-1], rtol=0.01, atol=5)
    np.testing.assert_allclose(result.emission("dust", 0.857 * units.THz), dust)
    for source, frequency, message in [
        ("dsut", 100, "Did you mean 'dust'"),
        ("dust", -1, "positive numbers"),
        ("dust", [100, 143], "one number in GHz"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.emission(source, frequency)


def test_each_stokes_parameter_can_be_plotted():
    result = cx.separate(cx.simulate(2, stokes="IQU"))
    i, q, u = result.maps["dust"]
    for stokes, values in [(None, i), ("Q", q), ("U", u), ("P", np.hypot(q, u))]:
        drawn = result.plot("dust", stokes=stokes).dimension_values(2)
        assert np.nanmax(drawn) == pytest.approx(values.max())
    with pytest.raises(ValueError, match="Unknown stokes 'E': choose from I, Q, U, P"):
        result.plot(stokes="E")
    with pytest.raises(ValueError, match="std must be True or False"):
        result.plot(std="no")
