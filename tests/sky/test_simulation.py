from concurrent.futures import CancelledError

import healpy as hp
import numpy as np
import pytest
from scipy import stats

import cmbexplorer as cx
from cmbexplorer.progress import Monitor
from cmbexplorer.sky.cmb_spectrum import lcdm
from cmbexplorer.sky.instruments import INSTRUMENTS
from cmbexplorer.sky.simulation import SKIES
from cmbexplorer.sphere import healpix
from tests.reference import inverse_variance, laplacian


def truth(obs):
    return np.array(list(obs.truth.values()))


def test_the_papers_accuracy_test():
    model = cx.Model(convention="paper")
    obs = cx.simulate(6, model, instrument="paper", sky="white")
    error = np.abs(cx.separate(obs, model).faces - obs.truth.faces).max()
    assert 0.003 < error / np.abs(obs.truth.faces).mean() < 0.005


def test_the_spectrum_is_plancks_best_fit():
    ell = np.arange(7000)
    power = 1e6 * lcdm(6999) * ell * (ell + 1) / (2 * np.pi)
    np.testing.assert_allclose(power[[2, 220]], [1016.7, 5730.1], rtol=2e-3)
    assert power.argmax() in (220, 221)
    assert not power[:2].any() and power[2:6200].all() and not power[6201:].any()


def test_the_cmb_has_that_spectrum():
    measured = hp.anafast(cx.simulate(7).truth["cmb"], lmax=255, iter=1)
    ell = np.arange(256)
    # A square pixel of area Ω has a variance of Ω/12 along each side.
    expected = lcdm(255) * np.exp(-ell * (ell + 1) * hp.nside2pixarea(128) / 12)
    for band in np.split(ell[16:], 6):
        modes = 2 * band + 1
        ratio = np.average(measured[band] / expected[band], weights=modes)
        assert abs(ratio - 1) < 4 * np.sqrt(2 / modes.sum())


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [("synchrotron", 0.3, 3), ("dust", 1.5, 10), ("free-free", 0.1, 2)],  # µK at |b| > 30°
)
def test_foregrounds_are_positive_skewed_and_bright_in_the_plane(name, low, high):
    source = 1e3 * cx.simulate(7).truth[name]
    latitude = np.abs(hp.pix2ang(128, np.arange(len(source)), lonlat=True)[1])
    poles = source[latitude > 30]
    assert source.min() > 0 and low < np.median(poles) < high
    assert source[latitude < 2].mean() > 20 * poles.mean()
    assert stats.skew(poles) > 1


def test_the_galactic_sky_is_as_bright_as_the_real_one(real_sky_file):
    real = cx.load(real_sky_file)
    simulated = cx.Model().mixing_matrix(real.frequencies) @ truth(cx.simulate(7))
    ratios = np.percentile(simulated, [90, 99], axis=1) / np.percentile(real.maps, [90, 99], axis=1)
    assert (ratios > 0.5).all() and (ratios < 2).all()


def test_a_seed_gives_one_sky_at_every_level():
    fine, coarse = cx.simulate(8, instrument="wmap", noise=0).at_level(5), cx.simulate(5)
    for name in coarse.truth:
        assert np.corrcoef(fine.truth[name], coarse.truth[name])[0, 1] > 0.995
    other = cx.simulate(5, seed=1)
    assert abs(np.corrcoef(other.truth["cmb"], coarse.truth["cmb"])[0, 1]) < 0.2


@pytest.mark.parametrize("sky", SKIES)
def test_the_sources_depend_on_the_seed_alone(sky, monkeypatch):
    first = cx.simulate(3, sky=sky)
    model = cx.Model(kappa_s=-3, convention="paper", sources=("dust", "cmb"))
    other = cx.simulate(3, model, "wmap", sky, noise=7, hits="scan")
    np.testing.assert_array_equal(truth(other)[:2], truth(first)[[2, 0]])
    first.truth.faces[:] = 0  # must not reach any cache
    monkeypatch.setenv("CMBEXPLORER_THREADS", "1")
    np.testing.assert_array_equal(cx.simulate(3, sky=sky).maps, first.maps)


@pytest.mark.parametrize("instrument", INSTRUMENTS)
@pytest.mark.parametrize("hits", ["uniform", "scan"])
def test_the_noise_is_as_stated(instrument, hits):
    model = cx.Model(kappa_d=1.7)
    obs = cx.simulate(5, model, instrument, noise=3, hits=hits)
    noise = obs.maps - model.mixing_matrix(obs.frequencies) @ truth(obs)
    whitened = noise * np.sqrt(inverse_variance(obs))
    np.testing.assert_allclose(np.cov(whitened), np.eye(len(noise)), atol=0.05)
    nominal = cx.simulate(5, model, instrument, noise=0, hits=hits)
    np.testing.assert_allclose(nominal.precision, 9 * obs.precision)
    np.testing.assert_allclose(nominal.maps, obs.maps - noise, atol=1e-9)


@pytest.mark.parametrize("level", [0, 4])
def test_noise_in_a_pixel_follows_the_level_but_for_the_paper(level):
    planck, paper = (cx.simulate(level, instrument=name) for name in ("planck", "paper"))
    assert planck.channels[4].sigma == pytest.approx(0.033 / hp.nside2resol(2**level, arcmin=True))
    np.testing.assert_allclose(paper.precision[[0, 3, 8]], [629881.6, 12755102.0, 30864197.5])
    assert paper.frequencies.tolist() == [30, 44, 70, 100, 143, 217, 353, 545, 857]


def test_scan_hits_are_deepest_at_the_ecliptic_poles():
    hits = healpix.from_faces(cx.simulate(5, hits="scan").weights[0])
    assert hits.mean() == pytest.approx(1) and hits.max() / hits.min() == pytest.approx(30)
    north = hp.ang2vec(96.38, 29.81, lonlat=True)
    sines = np.abs(north @ hp.pix2vec(32, np.arange(len(hits))))
    assert sines[hits.argmax()] > 0.999 and sines[hits.argmin()] < 0.2


@pytest.mark.parametrize("geometry", ["faces", "sphere"])
@pytest.mark.parametrize("level", [0, 1, 5])
def test_the_prior_sky_is_white_noise_under_d(level, geometry):
    model = cx.Model(phi=[1e-2, 1, 1e4, 1e8], geometry=geometry)
    sources = truth(cx.simulate(level, model, sky="prior")) * np.sqrt(model.phis)[:, None]
    white = cx.simulate(level, sky="white").truth.faces
    axes = (2, 3) if geometry == "faces" else (1, 2, 3)
    expected = healpix.from_faces(white - white.mean(axis=axes, keepdims=True))
    np.testing.assert_allclose(-sources @ laplacian(level, geometry), expected, atol=1e-7)
    np.testing.assert_allclose(healpix.to_faces(sources).mean(axis=axes), 0, atol=1e-9)


def test_the_white_sky_is_standard_normal():
    sources = truth(cx.simulate(5, sky="white"))
    assert stats.kstest(sources.ravel(), "norm").pvalue > 0.01
    np.testing.assert_allclose(np.cov(sources), np.eye(4), atol=0.05)


@pytest.mark.parametrize("sky", SKIES)
def test_a_simulation_can_be_cancelled(sky):
    events = []
    with pytest.raises(CancelledError):
        cx.simulate(8, sky=sky, monitor=Monitor(events.append, lambda: bool(events)))
    assert [event.name for event in events] == ["Drawing the sky"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"level": 12}, "level must be a whole number from 0 to 11"),
        ({"level": 2.5}, "level must be a whole number"),
        ({"instrument": "plank"}, "Did you mean 'planck'"),
        ({"sky": "real"}, "choose from galactic, white, prior"),
        ({"noise": -1}, "noise must be from 0"),
        ({"hits": np.ones(12)}, "choose from uniform, scan"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"stokes": "Q"}, "choose from I, QU, IQU"),
        ({"r": -0.1}, "r must be from 0"),
        ({"r": 0.1, "sky": "white"}, "no gravitational waves"),
        ({"bandpasses": "no"}, "bandpasses must be"),
        ({"model": "paper"}, "model must be a cmbexplorer.Model"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        cx.simulate(**arguments)
