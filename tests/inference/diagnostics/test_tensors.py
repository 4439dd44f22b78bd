from functools import partial

import holoviews as hv
import numpy as np
import pytest

import cmbexplorer as cx
from cmbexplorer.bench import scores
from cmbexplorer.sky.cmb_spectrum import lcdm, tensors
from cmbexplorer.sphere import harmonics, healpix

pytestmark = pytest.mark.filterwarnings("ignore:The model does not fit")

CMB = cx.Model(sources=("cmb",))
POLARISED = ("cmb", "synchrotron", "dust")


def plain_sky(r, seed, *, n=32, pixels=True, noise=1.0, lensing=1.0):
    """One channel of a CMB drawn here, with `noise` times the 2 µK·arcmin that it states."""
    rng, lmax = np.random.default_rng(seed), 3 * n - 1
    window = 1 if pixels else harmonics.pixel_window(n, lmax) ** 2
    spectra = [lcdm(lmax, "EE"), lensing * lcdm(lmax, "BB")]
    spectra = [
        (c + r * tensors(lmax, k)) / window for c, k in zip(spectra, ("EE", "BB"), strict=True)
    ]
    alm = np.array([harmonics.gaussian_coefficients(c, lmax, n, rng) for c in spectra])
    maps, sigma = (
        healpix.from_faces(harmonics.synthesise(alm, lmax, n)),
        2e-3 / healpix.pixel_arcmin(n),
    )
    maps = maps + noise * sigma * rng.standard_normal(maps.shape)
    return cx.Observation([maps], [100], [sigma], stokes="QU")


@pytest.mark.parametrize("r", [0, 0.02])
@pytest.mark.slow
def test_r_of_cleaned_realistic_skies_is_within_its_errors(r):
    """The quick form of the study that `cmbexplorer bench tensors` runs."""
    study = scores.tensor_study(partial(scores.realistic_sky, level=5), r, range(2))
    assert study["mean std"] < 0.004
    assert abs(study["mean r"] - r) < 3 * study["mean std"] / np.sqrt(2)
    assert study["rms of error / std"] < 2


def test_a_detection_on_a_coarse_sky_with_foregrounds_is_doubted():
    found = cx.clean(scores.realistic_sky(0.2, 0, level=4)).tensor_to_scalar()
    assert found.r > 3 * found.std and "Measure it from level 6" in found.warnings[-1]


@pytest.mark.slow
def test_the_error_of_r_is_honest():
    fits = [cx.separate(plain_sky(0.05, seed, n=16), CMB).tensor_to_scalar() for seed in range(16)]
    pulls = np.array([(fit.plain_r - 0.05) / fit.plain_std for fit in fits])
    assert abs(pulls.mean()) < 0.75 and 0.6 < pulls.std() < 1.4
    assert all(fit.std >= 0.99 * fit.plain_std and not fit.warnings for fit in fits)


def test_a_wrong_dust_index_fakes_a_detection_and_is_warned_of():
    obs = cx.simulate(5, cx.Model(sources=POLARISED), "litebird", stokes="QU")
    right, slightly, wrong = (
        cx.separate(obs, cx.Model(kappa_d=index, sources=POLARISED)).tensor_to_scalar()
        for index in (1.5, 1.46, 1.3)
    )
    assert abs(right.r) < 3 * right.std and not right.warnings
    whole = cx.separate(obs, cx.Model(sources=POLARISED)).tensor_to_scalar(galactic_cut=0)
    assert abs(whole.r) < 3 * whole.std
    assert abs(slightly.r) < 3 * slightly.std and slightly.plain_r > 5 * slightly.plain_std
    assert wrong.r > 5 * wrong.std and "probably foregrounds" in wrong.warnings[0]


def test_r_allows_for_the_priors_filter():
    obs = plain_sky(0.2, 0)
    free, smoothed = (
        cx.separate(obs, cx.Model(phi, sources=("cmb",))) for phi in (1, 0.1 * obs.precision[0])
    )
    assert smoothed.faces.std() < 0.8 * free.faces.std()
    found = free.tensor_to_scalar()
    assert smoothed.tensor_to_scalar().r == pytest.approx(found.r, abs=found.std)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"noise": 2.0}, "times the B power"),
        ({"lensing": 0.0}, "times the B power"),
        ({"pixels": False}, "E modes are sharper"),
    ],
)
def test_r_survives_a_wrong_statement_of_the_sky(fault, message):
    found = cx.separate(plain_sky(0.01, 1, n=64, **fault), CMB).tensor_to_scalar()
    assert abs(found.r - 0.01) < 3 * found.std
    assert len(found.warnings) == 1 and message in found.warnings[0]


def test_the_likelihood_peaks_at_r_and_is_plotted():
    found = cx.separate(plain_sky(0.1, 0, n=16), CMB).tensor_to_scalar(galactic_cut=0)
    assert found.grid[found.likelihood.argmax()] == pytest.approx(found.r, abs=0.1 * found.std)
    assert found.likelihood[[0, -1]].max() < 1e-3
    plot = found.plot()
    np.testing.assert_array_equal(plot.get(0)["likelihood"], found.likelihood)
    assert hv.render(plot).title.text in repr(found)


@pytest.mark.parametrize(
    ("stokes", "level", "source", "message"),
    [
        ("I", 3, "cmb", "needs Q and U"),
        ("QU", 2, "cmb", "level of at least 3"),
        ("QU", 3, "dust", "add it"),
    ],
)
def test_a_sky_that_cannot_give_r_is_refused(stokes, level, source, message):
    model = cx.Model(sources=(source,))
    with pytest.raises(ValueError, match=message):
        cx.separate(cx.simulate(level, model, stokes=stokes), model).tensor_to_scalar()
