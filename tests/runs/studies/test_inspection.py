import healpy as hp
import numpy as np
import pytest

import cmbexplorer as cx
from cmbexplorer.runs.studies import contests, inspection
from tests.reference import inverse_variance


def latitudes(obs):
    return hp.pix2ang(2**obs.level, np.arange(12 * 4**obs.level), lonlat=True)[1]


def test_a_pixels_spectrum_is_that_of_healpys_pixel():
    obs = cx.simulate(level=3, hits="scan").masked(galactic_cut=10)
    result = cx.separate(obs, cx.Model(phi=100))
    pixel = hp.ang2pix(8, 200, -40, lonlat=True)
    spectrum = inspection.pixel_spectrum(result, 200, -40)
    amplitudes = np.array([values[pixel] for values in result.maps.values()])
    np.testing.assert_array_equal(spectrum.data, obs.maps[:, pixel])
    np.testing.assert_allclose(spectrum.sigma, inverse_variance(obs)[:, pixel] ** -0.5)
    np.testing.assert_allclose(spectrum.sources[0], amplitudes[0])
    np.testing.assert_allclose(
        spectrum.sources.sum(axis=0), result.model.mixing_matrix(spectrum.grid) @ amplitudes
    )
    assert (spectrum.misfit**2).sum() == pytest.approx(result.chi_square()[pixel])

    masked = inspection.pixel_spectrum(result, 0, 0)
    assert np.isnan([masked.data, masked.sigma, masked.misfit]).all()
    assert np.isfinite(masked.sources).all()


def test_the_scatter_gives_the_papers_margin_and_shows_the_worst_pixel():
    obs = cx.simulate(6, contests.PAPER_MODEL, "paper", "white")
    result = cx.separate(obs, contests.PAPER_MODEL)
    truth, estimate = (np.array(list(maps.values())) for maps in (obs.truth, result.maps))
    found = inspection.accuracy(result, result.model.sources)
    assert found.margin == pytest.approx(abs(estimate - truth).max() / abs(truth).mean())
    assert found.margin == pytest.approx(0.004, abs=0.001)  # published
    assert found.rms_error == pytest.approx(np.sqrt(np.mean((estimate - truth) ** 2)))
    worst = [abs(points[1] - points[0]).max() for points in found.points.values()]
    assert worst == abs(estimate - truth).max(axis=1).tolist()
    assert sum(points.shape[1] for points in found.points.values()) <= inspection.SCATTER_POINTS + 4


def test_the_scatter_leaves_out_masked_pixels_and_needs_a_truth():
    obs = cx.simulate(level=3).masked(galactic_cut=20)
    found = inspection.accuracy(cx.separate(obs), ("cmb",))
    assert found.pixels == (abs(latitudes(obs)) >= 20).sum()
    real = cx.Observation(obs.maps, obs.frequencies, obs.precision**-0.5)
    assert inspection.accuracy(cx.separate(real), ("cmb",)) is None


@pytest.mark.parametrize("has_truth", [True, False])
def test_the_methods_are_those_of_the_textbook(has_truth):
    obs, model = cx.simulate(level=4, noise=30), cx.Model(phi=30)
    sigma, high = obs.precision**-0.5, abs(latitudes(obs)) >= 20
    data, truth = obs.maps[:, high], obs.truth["cmb"][high] * has_truth
    if not has_truth:
        obs = cx.Observation(obs.maps, obs.frequencies, sigma)
    result = cx.separate(obs, model)
    whitened = model.mixing_matrix(obs.frequencies) / sigma[:, None]
    weights = np.linalg.solve(np.corrcoef(data), 1 / data.std(axis=1)) / data.std(axis=1)
    estimates = [
        result.maps["cmb"][high],
        np.linalg.lstsq(whitened, data / sigma[:, None])[0][0],
        weights @ data / weights.sum(),
    ]
    found = inspection.compare_methods(result, galactic_cut=20)
    assert found.of_errors == has_truth
    for name, estimate in zip(inspection.METHODS, estimates, strict=True):
        assert found.rms[name] == pytest.approx(np.std(estimate - truth), rel=1e-5)
        assert found.distances[name] == pytest.approx(np.std(estimate - estimates[0]), rel=1e-4)
        assert np.isfinite(found.maps[name]).sum() == high.sum()
        assert found.powers[name].shape == found.ell.shape


def test_the_methods_need_the_cmb_but_no_spectra():
    obs = cx.simulate(level=1)
    assert inspection.compare_methods(cx.separate(obs)).powers == {}
    with pytest.raises(ValueError, match="compared on the CMB: add it"):
        inspection.compare_methods(cx.separate(obs, cx.Model(sources=("dust", "synchrotron"))))


def test_every_slice_of_the_evidence_passes_through_its_peak():
    survey = inspection.survey_evidence(
        cx.simulate(level=4), cx.Model(kappa_d=1.7), ["phi", "kappa_s", "kappa_d"]
    )
    fit = survey.fit
    for surface in (survey.surface, survey.close_up):
        row, column = np.unravel_index(surface.log_evidence.argmax(), surface.log_evidence.shape)
        assert (surface.xs[column], surface.ys[row]) == pytest.approx(
            (fit.model.kappa_s, fit.model.kappa_d)
        )
    assert np.ptp(survey.surface.ys) == pytest.approx(1, abs=0.04)
    for curve, phi in zip(survey.curves.values(), fit.model.phis, strict=True):
        assert curve.values[curve.log_evidence.argmax()] == pytest.approx(phi)
