"""`clean` on skies that its model did not make. Errors are rms in µK, less their mean."""

import healpy as hp
import numpy as np
import pytest

import cmbexplorer as cx
from cmbexplorer.inference.adaptive.local import local_model
from cmbexplorer.inference.adaptive.starting import starting_model
from cmbexplorer.inference.posterior import variances
from tests.reference import laplacian, real_sky_score

INFRARED = np.array([0, 0, 0, 0.012, 0.021, 0.068, 0.45, 6.0, 280.0])  # its zero levels, in mK
PLANCK = [f"planck-{nu}" for nu in (30, 44, 70, 100, 143, 217, 353, 545, 857)]
LOW = ("synchrotron", "free-free", "spinning-dust")


def away(pixels, degrees=20):
    return abs(hp.pix2ang(hp.npix2nside(pixels), np.arange(pixels), lonlat=True)[1]) > degrees


def errors(cmb, truth):
    error = 1e3 * (cmb - truth)
    return np.array([error[..., away(error.shape[-1])].std(), error.std()])


def changed(obs, maps, channels=slice(None)):
    rows = np.arange(len(maps))[channels]
    bands = None if obs.bandpasses[0].is_single else [PLANCK[row] for row in rows]
    sigma = [obs.channels[row].sigma for row in rows]
    return cx.Observation(maps[rows], obs.frequencies[rows], sigma, bands=bands, fwhm=0)


@pytest.fixture(scope="module")
def sky():
    return cx.simulate(5, sky="realistic", seed=11)


def test_the_real_sky(data_folder, real_sky_file):
    result = cx.clean(cx.load(real_sky_file))
    assert result.converged and not result.warnings
    assert real_sky_score(result.maps["cmb"], data_folder) < 4.3
    reference, kept = (
        hp.read_map(data_folder / "sky" / f"ELC_{name}.fits")
        for name in ("143GHz", "1percent_mask")
    )
    difference = result.maps["cmb"] - reference
    mean, vector = hp.fit_dipole(difference, gal_cut=30)
    difference -= mean + vector @ hp.pix2vec(128, np.arange(len(kept)))
    assert 1e3 * np.sqrt(np.mean(difference[kept > 0] ** 2)) < 13


def test_pysms_temperature(data_folder):
    def truth(name):
        return hp.read_map(data_folder / "pysm" / "truth" / f"{name}.fits.gz")

    def median_error(names, nu):
        true = sum(truth(f"{name}_{nu}GHz") for name in names)
        error = sum(result.emission(name, nu) for name in names) - true
        return np.median(abs(error - np.median(error)) / true)

    result = cx.clean(cx.load(data_folder / "pysm" / "planck" / "sky.toml"))
    assert not result.warnings
    assert (errors(result.maps["cmb"], truth("cmb")) < [1.05, 3.4]).all()
    pulls = (result.maps["cmb"] - truth("cmb")) / result.std["cmb"]
    for region in (away(len(pulls)), ~away(len(pulls))):
        assert 0.8 < np.sqrt(np.mean(pulls[region] ** 2)) < 1.25
    assert median_error(["dust"], 353) < 0.01 and median_error(LOW, 30) < 0.02
    assert any("hardly tell synchrotron, free-free" in note for note in result.notes)


def test_pysms_polarisation(data_folder):
    result = cx.clean(cx.load(data_folder / "pysm" / "litebird" / "sky.toml", stokes="QU"))
    truth = hp.read_map(data_folder / "pysm" / "truth" / "cmb.fits.gz", field=(1, 2))
    assert list(result.maps) == ["cmb", "synchrotron", "dust"] and not result.warnings
    assert (errors(result.maps["cmb"], truth) < [0.082, 0.12]).all()


@pytest.mark.parametrize(
    ("instrument", "truth"),
    [
        ("planck", cx.Model(kappa_s=-2.7, kappa_d=1.8, dust_temperature=16)),
        ("planck", cx.Model(kappa_s=-3.3, kappa_d=1.35, dust_temperature=23)),
        ("wmap", None),
        ("litebird", None),
    ],
)
@pytest.mark.slow
def test_other_spectra_and_instruments_beat_an_ilc(instrument, truth):
    obs = cx.simulate(5, truth, instrument, "realistic", seed=12)
    result, cmb = cx.clean(obs), obs.truth["cmb"]
    assert errors(result.maps["cmb"], cmb)[0] < errors(result.ilc(), cmb)[0]
    assert not result.warnings
    if truth:
        assert result.model.kappa_d == pytest.approx(truth.kappa_d, abs=0.08)


@pytest.mark.parametrize("channels", [[4, 6], [0, 3], [0, 4, 6], [3, 4, 5]], ids=str)
def test_two_or_three_channels(sky, channels):
    result, cmb = cx.clean(changed(sky, sky.maps, channels)), sky.truth["cmb"]
    assert not result.warnings and len(result.maps) == len(channels)
    assert any("cannot tell" in note for note in result.notes)
    assert errors(result.maps["cmb"], cmb)[1] < errors(result.ilc(), cmb)[1]
    assert 0.5 < ((result.maps["cmb"] - cmb) / result.std["cmb"])[away(len(cmb))].std() < 2


def test_bandpasses_zero_levels_and_a_dipole_cost_little(sky):
    wide = cx.simulate(5, sky="realistic", seed=11, bandpasses=True)
    maps = wide.maps + INFRARED[:, None]
    maps[3] += 0.03 * hp.pix2vec(32, np.arange(maps.shape[1]))[0]
    obs = changed(wide, maps)
    plain, result = (cx.clean(each) for each in (sky, obs))
    ratio = errors(result.maps["cmb"], sky.truth["cmb"]) / errors(
        plain.maps["cmb"], sky.truth["cmb"]
    )
    assert (ratio < 1.25).all()
    offsets = local_model(obs, result.model).offsets
    np.testing.assert_allclose(offsets[3:, 0], INFRARED[3:], rtol=0.2, atol=0.004)
    np.testing.assert_allclose(offsets[3, 1:], [0.03, 0, 0], atol=0.004)
    said = " ".join(result.notes)
    assert "Removed zero levels" in said and "Removed dipoles" in said
    assert "Removed dipoles" not in " ".join(plain.notes)


def test_co_is_found_in_plancks_bands():
    wide = cx.simulate(4, sky="realistic", seed=13, bandpasses=True)
    dust = wide.truth["dust"]
    co = 8 * dust**2 / (dust + 0.3) * np.random.default_rng(0).lognormal(0, 0.4, len(dust))
    column = np.array([band.lines for band in wide.bandpasses]) @ [1, 0.55, 0.35]
    result = cx.clean(changed(wide, wide.maps + np.outer(column, co)))
    assert (result.maps["co"] - co).std() < 0.1 * co.std()


def test_the_model_gives_the_same_maps_again_and_keeps_what_is_fixed():
    obs = cx.simulate(3, sky="realistic", stokes="IQU")
    result = cx.clean(obs, kappa_s=-3.0, geometry="sphere")
    model = result.model
    assert (model.kappa_s, model.polarisation.kappa_s, model.geometry) == (-3, -3, "sphere")
    again = cx.separate(cx.simulate(3, sky="realistic", stokes="IQU"), model)
    np.testing.assert_array_equal(again.faces, result.faces)


def test_a_mask_and_a_gap_in_one_channel_spoil_nothing_else(sky):
    maps, kept = sky.maps.copy(), away(sky.maps.shape[1])
    maps[:, ~kept], maps[0, :500] = np.nan, np.nan
    result = cx.clean(changed(sky, maps))
    assert np.isfinite(result.faces).all()
    pulls = (result.maps["cmb"] - sky.truth["cmb"]) / result.std["cmb"]
    assert all(0.7 < pulls[region].std() < 1.4 for region in (kept, ~kept))


@pytest.mark.filterwarnings("ignore:The model does not fit")
def test_the_std_of_a_patch_solves_one_empty_face_for_all(monkeypatch):
    obs = cx.simulate(3, sky="realistic")
    faces = hp.pix2xyf(8, np.arange(768))[2]
    patch = cx.Observation(obs.maps, obs.frequencies, obs.precision**-0.5, mask=faces == 9)
    result, solved, exact = cx.clean(patch), [], variances.exact
    monkeypatch.setattr(variances, "exact", lambda *given: solved.append(1) or exact(*given))
    std = result.std["cmb"]
    d = laplacian(3, "faces").toarray()[np.ix_(faces == 5, faces == 5)]
    prior = np.diag(np.linalg.inv(np.eye(64) + result.model.phi_cmb * d @ d)) ** 0.5
    assert len(solved) == 2
    np.testing.assert_allclose(std[faces == 5], local_model(patch, result.model).typical[0] * prior)


@pytest.mark.parametrize(
    ("frequencies", "stokes", "sources"),
    [
        ([23, 33, 41, 61, 94], "I", "cmb synchrotron dust free-free spinning-dust"),
        ([23, 33, 41, 61, 94], "QU", "cmb synchrotron dust"),
        ([30, 100], "I", "cmb synchrotron"),
        ([150, 220, 280], "QU", "cmb dust"),
    ],
)
def test_the_sources_follow_the_channels(frequencies, stokes, sources):
    assert starting_model(frequencies, stokes).sources == tuple(sources.split())


def test_what_cannot_be_cleaned_is_refused(sky):
    with pytest.raises(ValueError, match="One frequency cannot tell"):
        cx.clean(changed(sky, sky.maps, [4]))
    with pytest.raises(ValueError, match="obs must be an Observation"):
        cx.clean("sky.toml")
