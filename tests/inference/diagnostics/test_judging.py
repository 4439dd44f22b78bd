import healpy as hp
import numpy as np
import pytest

import cmbexplorer as cx
from cmbexplorer.inference.diagnostics import baselines, power
from cmbexplorer.sphere import harmonics, healpix
from tests.inference.skies import KINDS, observe, stacked
from tests.reference import inverse_variance, real_sky_score


@pytest.mark.parametrize("kind", KINDS)
def test_residuals_and_chi_square(kind):
    obs = observe(3, kind=kind)
    result = cx.separate(obs)
    residuals = obs.maps - result.model.mixing_matrix(obs.frequencies) @ stacked(result.maps)
    np.testing.assert_allclose(result.channel_residuals(), residuals, atol=1e-8)
    expected = np.nansum(inverse_variance(obs) * residuals**2, axis=0)
    expected[np.isnan(obs.maps).all(axis=0)] = np.nan
    np.testing.assert_allclose(result.chi_square(), expected, rtol=1e-6)
    freedom = np.isfinite(obs.maps).sum(axis=0) - 4
    assert np.nanmean(result.chi_square() - freedom) == pytest.approx(0, abs=0.4)


@pytest.mark.parametrize("kind", [*KINDS, "sparse"])
def test_least_squares_is_each_pixels_own(kind):
    obs = observe(2, kind="uniform" if kind == "sparse" else kind)
    if kind == "sparse":
        mask = np.random.default_rng(0).random(obs.maps.shape) < 0.7
        mask[:, :20] &= np.arange(9)[:, None] < 3
        obs = cx.Observation(obs.maps, obs.frequencies, obs.precision**-0.5, mask=mask)
    mixing, expected = cx.Model().mixing_matrix(obs.frequencies), np.full((4, 192), np.nan)
    for pixel, root in enumerate(np.sqrt(inverse_variance(obs)).T):
        if np.count_nonzero(root) >= 4:
            data = root * np.nan_to_num(obs.maps[:, pixel])
            expected[:, pixel] = np.linalg.lstsq(root[:, None] * mixing, data)[0]
    found = stacked(cx.separate(obs).least_squares())
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("kind", ["uniform", "mask", "channels"])
def test_ilc_has_the_textbook_weights(kind):
    obs, channels = observe(3, kind=kind, sky="galactic", noise=30), [0, 1, 3, 4, 6]
    maps = obs.maps[channels]
    used = np.isfinite(maps).all(axis=0) & (np.abs(hp.pix2vec(8, np.arange(768))[2]) > 0.4)
    weights = np.linalg.solve(np.cov(maps[:, used]), np.ones(5))
    found = cx.separate(obs).ilc(channels=channels, galactic_cut=np.degrees(np.arcsin(0.4)))
    np.testing.assert_allclose(found, weights @ maps / weights.sum(), atol=1e-7)


def test_ilc_of_a_sky_with_no_noise_is_near_the_cmb():
    obs = cx.simulate(4, sky="white", noise=0)
    found = baselines.ilc(obs)
    assert found.weights.sum() == pytest.approx(1)
    assert np.std(found.faces - obs.truth.faces[0]) < 0.1


def test_ilc_of_the_real_sky_is_near_plancks_cmb(real_sky_file, data_folder):
    ilc = cx.separate(cx.load(real_sky_file)).ilc(channels=range(5), galactic_cut=10)
    assert real_sky_score(ilc, data_folder) < 6.2


def test_full_sky_spectra_are_healpys():
    obs = cx.simulate(4, noise=30)
    result = cx.separate(obs)
    spectra = result.power_spectra(lmax=24)
    assert spectra.ell.tolist() == list(range(2, 25))
    cmb, truth = result.maps["cmb"], obs.truth["cmb"]
    for found, values in zip(
        (spectra.estimate, spectra.truth, spectra.error), (cmb, truth, cmb - truth), strict=True
    ):
        expected = hp.anafast(1e3 * hp.remove_dipole(values), iter=0)[2:25]
        np.testing.assert_allclose(
            found, expected * spectra.ell * (spectra.ell + 1) / 2 / np.pi, 1e-4
        )


@pytest.mark.parametrize("holes", [0, 0.3])
def test_a_mask_leaves_band_powers_unbiased(holes):
    rng, ell = np.random.default_rng(0), np.arange(96)
    shape = 1000 * (1.5 + np.sin(ell / 10)) * (ell > 1)
    spectrum = 1e-6 * shape * 2 * np.pi / np.maximum(ell * (ell + 1), 1)
    maps = np.array([harmonics.gaussian_field(spectrum, 32, rng) for _ in range(60)], float)
    used = (np.abs(healpix.latitudes(32)) > 25) & (rng.random(maps.shape[1:]) >= holes)
    centres, powers = power.band_powers(np.where(used, maps + 3, np.nan), None)
    expected = np.interp(centres, ell, shape * harmonics.pixel_window(32, 95) ** 2)
    error = powers.std(axis=0) / np.sqrt(len(powers))
    assert (np.abs(powers.mean(axis=0) - expected) < 3.5 * error + 0.01 * expected).all()
    assert np.mean(powers / expected) == pytest.approx(1, abs=0.02)


def test_a_masked_cmb_follows_lcdm():
    result = cx.separate(cx.simulate(6).masked(10))
    spectra = result.power_spectra(galactic_cut=20)
    assert spectra.sky_fraction == pytest.approx(1 - np.sin(np.radians(20)), abs=0.01)
    assert np.mean((spectra.estimate / spectra.lcdm)[5:]) == pytest.approx(1, abs=0.05)
    assert np.abs(spectra.error / spectra.truth).max() < 0.02
    assert result.power_spectra("dust").lcdm is None


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.power_spectra("cbm"), "Unknown source 'cbm'"),
        (lambda r: r.power_spectra(lmax=24), "lmax must be a whole number from 2 to 23"),
        (lambda r: r.power_spectra(galactic_cut=85), "of the sky is left.*cut less"),
        (lambda r: cx.separate(observe(1)).power_spectra(), "level of at least 2"),
        (lambda r: r.ilc(channels=[0, 9]), "index must be a whole number from 0 to 8"),
        (lambda r: r.ilc(channels=[1, 1]), "at least two channels, each once"),
        (lambda r: r.ilc(galactic_cut=90), "too few for an ILC"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(cx.separate(observe(3)))
