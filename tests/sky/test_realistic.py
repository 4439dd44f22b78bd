"""The realistic Galaxy, and Q and U of every simulated sky."""

import healpy as hp
import numpy as np
import pytest

import cmbexplorer as cx
from cmbexplorer.progress import UNWATCHED
from cmbexplorer.sky import prior, realistic
from cmbexplorer.sky.cmb_spectrum import KINDS, lcdm, tensors
from cmbexplorer.sky.instruments import INSTRUMENTS
from cmbexplorer.sky.simulation import SKIES, true_faces
from cmbexplorer.sky.spectra import antenna_to_thermodynamic
from cmbexplorer.sphere import harmonics, healpix, spin

CMB = cx.Model(sources=("cmb",))


def test_the_polarised_spectra_have_their_known_features():
    ell = np.arange(2001)
    to_power = 1e6 * ell * (ell + 1) / (2 * np.pi)
    ee, bb, te = (to_power * lcdm(2000, kind) for kind in KINDS[1:])
    waves = to_power * tensors(2000, "BB")
    assert 135 < ee[:200].argmax() < 145 and 145 < te[:200].argmin() < 160
    # Lensing is like white noise of 5 µK·arcmin, and tensors peak near ℓ = 80.
    assert np.degrees(1e3 * lcdm(50, "BB")[50] ** 0.5) * 60 == pytest.approx(5, abs=0.3)
    assert 850 < bb.argmax() < 1050 and 75 < waves.argmax() < 95 and not waves[601:].any()


@pytest.mark.parametrize("r", [0, 0.5])
def test_the_polarised_cmb_has_those_spectra(r):
    maps = cx.simulate(6, CMB, "wmap", stokes="IQU", r=r).truth["cmb"]
    measured = dict(zip(KINDS, hp.anafast(maps, lmax=110), strict=False))
    window, modes = harmonics.pixel_window(64, 110) ** 2, 2 * np.arange(111) + 1
    theory = {kind: (lcdm(110, kind) + r * tensors(110, kind)) * window for kind in KINDS}
    for kind in KINDS:
        variance = (theory[kind[0] * 2] * theory[kind[1] * 2] + theory[kind] ** 2)[2:] / modes[2:]
        weights = theory[kind][2:] / variance
        information = weights @ theory[kind][2:]
        assert abs(weights @ measured[kind][2:] / information - 1) < 4 * information**-0.5


@pytest.mark.parametrize("sky", SKIES)
def test_each_choice_of_stokes_is_a_part_of_one_sky(sky):
    whole, i, qu = (cx.simulate(2, sky=sky, hits="scan", stokes=s) for s in ("IQU", "I", "QU"))
    assert whole.polarised.tolist() == [True] * 7 + [False] * 2
    for field, alone in zip(whole.fields, (i, qu), strict=True):
        np.testing.assert_allclose(field.faces, alone.faces, rtol=1e-12)
        np.testing.assert_array_equal(field.precision, alone.precision)
        np.testing.assert_array_equal(field.truth.faces, alone.truth.faces)
        assert field.channels == alone.channels


def test_litebirds_noise_is_that_of_the_pysm_files(data_folder):
    noisy, clear = (cx.simulate(4, instrument="litebird", stokes="IQU", noise=k) for k in (1, 0))
    noise = (noisy.maps - clear.maps).reshape(45, -1)
    files = [data_folder / f"pysm/litebird/map_{nu:g}.fits.gz" for nu in (40, 119, 402)]
    stated = [np.sqrt(hp.read_map(file, field=(3, 4, 5))[:, 0]) / 4 for file in files]
    np.testing.assert_allclose(noise.std(axis=1).reshape(15, 3)[[0, 7, 14]], stated, rtol=0.05)
    np.testing.assert_allclose(np.corrcoef(noise), np.eye(45), atol=0.08)


@pytest.mark.parametrize("name", ["synchrotron", "dust"])
def test_foregrounds_are_partly_polarised_across_the_plane(name):
    obs = cx.simulate(5, sky="realistic", stokes="IQU")
    i, q, u = obs.truth[name]
    fraction, plane = np.hypot(q, u) / i, np.abs(hp.pix2vec(32, np.arange(len(i)))[2]) < 0.05
    assert fraction.max() < 0.45 and 0.04 < np.median(fraction) < 0.25
    assert q[plane].mean() > 3 * abs(u[plane].mean())
    assert not obs.truth["free-free"][1:].any() and not obs.truth["spinning-dust"][1:].any()


def test_the_realistic_sky_is_as_bright_as_pysms(data_folder):
    obs = cx.simulate(6, sky="realistic", stokes="IQU")
    for row, name in ((0, "28.4"), (3, "100"), (6, "353")):
        pysm = hp.read_map(data_folder / f"pysm/planck/map_{name}.fits.gz", field=(0, 1, 2))
        sizes = [
            np.percentile([i, np.hypot(q, u)], [90, 99], axis=1)
            for i, q, u in (obs.maps[row], pysm)
        ]
        assert (np.abs(np.log(sizes[0] / sizes[1])) < np.log(2.2)).all()


@pytest.mark.parametrize(("name", "index"), [("synchrotron", "kappa_s"), ("dust", "kappa_d")])
def test_realistic_indices_vary_about_the_models(name, index):
    def indices(value):
        model = cx.Model(sources=(name,), **{index: value})
        obs = cx.simulate(4, model, "litebird", "realistic", noise=0)
        rows = [0, 1] if name == "synchrotron" else [12, 14]
        nu = obs.frequencies[rows]
        low, high = obs.maps[rows] / antenna_to_thermodynamic(nu)[:, None]
        return np.log(high / low) / np.log(nu[1] / nu[0])

    value = getattr(realistic.MEANS, index)
    assert 0.03 < indices(value).std() < 0.15
    np.testing.assert_allclose(indices(value + 0.3) - indices(value), 0.3, atol=1e-4)


@pytest.mark.parametrize("sky", ["galactic", "realistic"])
def test_a_truth_comes_at_the_pivot_of_whichever_model_asks(sky):
    for name, model, nu in (("synchrotron", cx.Model(), 100), ("dust", cx.AdaptiveModel(), 353)):
        obs = cx.simulate(3, cx.Model(sources=(name,), kappa_s=-3.3), sky=sky, noise=0)
        seen = obs.faces[obs.frequencies.tolist().index(nu)] / antenna_to_thermodynamic(nu)
        np.testing.assert_allclose(true_faces(obs, model, name), seen, rtol=1e-9)
        assert true_faces(obs, model, "cmb") is None


@pytest.mark.parametrize("sky", ["galactic", "realistic"])
def test_bandpasses_change_the_foregrounds_as_the_model_expects(sky):
    model = cx.Model(sources=("dust",))
    wide, narrow = (cx.simulate(2, model, sky=sky, noise=0, bandpasses=b) for b in (True, False))
    assert wide.bandpasses == INSTRUMENTS["planck"].bandpasses != narrow.bandpasses
    expected = model.mixing_matrix(wide.bandpasses) / model.mixing_matrix(narrow.bandpasses)
    np.testing.assert_allclose((wide.maps / narrow.maps / expected)[3:], 1, atol=0.02)


@pytest.mark.parametrize("n", [1, 2, 16])
def test_the_priors_q_and_u_on_the_sphere_are_white_under_d(n):
    white = np.random.default_rng(0).standard_normal((2, 12, n, n))
    q, u = spin.to_face_axes(prior.from_white_noise(white, "sphere", UNWATCHED))
    field = q + 1j * u
    padded = np.pad(field, [(0, 0), (1, 1), (1, 1)])
    carried = field.ravel()[healpix.border_neighbours(n)] * np.exp(1j * spin.turns(n))
    rims = np.s_[:, 1:-1, 0], np.s_[:, 1:-1, -1], np.s_[:, 0, 1:-1], np.s_[:, -1, 1:-1]
    for side, rim in enumerate(rims):
        padded[rim] = carried[:, side]
    around = padded[:, 2:, 1:-1] + padded[:, :-2, 1:-1] + padded[:, 1:-1, 2:] + padded[:, 1:-1, :-2]
    np.testing.assert_allclose(4 * field - around, white[0] + 1j * white[1], atol=1e-6)
