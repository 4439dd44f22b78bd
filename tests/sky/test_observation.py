import json
import pickle

import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cmbexplorer as cx
from tests.reference import inverse_variance

NU, SIGMA, PIXELS = [30, 100, 353], np.array([0.1, 0.2, 0.4]), 192
MAPS = np.random.default_rng(0).normal(size=(3, PIXELS))
MAPS.flags.writeable = False


@given(st.integers(0, 99), st.booleans(), st.booleans(), st.booleans(), st.booleans())
def test_the_variance_is_sigma_squared_over_hits(seed, sigma_maps, own_hits, holes, nest):
    rng = np.random.default_rng(seed)
    sigma = rng.uniform(1, 2, MAPS.shape) if sigma_maps else SIGMA
    hits = rng.integers(0, 9, MAPS.shape if own_hits else PIXELS)
    mask = rng.random(PIXELS) > 0.2
    missing = holes & (rng.random(MAPS.shape) < 0.1)
    maps = np.where(missing, rng.choice([np.nan, hp.UNSEEN], MAPS.shape), MAPS)
    expected = hits * mask * ~missing / sigma.reshape(3, -1) ** 2

    obs = cx.Observation(maps, NU, sigma, hits, mask, nest)
    np.testing.assert_array_equal(obs.maps, np.where(expected > 0, MAPS, np.nan))
    ring = hp.reorder(expected, n2r=True) if nest else expected
    np.testing.assert_allclose(inverse_variance(obs), ring, rtol=1e-12)


def test_noise_takes_its_simplest_form():
    hits = np.arange(1.0, PIXELS + 1)
    assert cx.Observation(MAPS, NU, SIGMA, hits=np.full(PIXELS, 4)).weights is None
    assert len(cx.Observation(MAPS, NU, SIGMA[:, None] / np.sqrt(hits)).weights) == 1


def test_masked_arrays_mark_missing_pixels():
    obs = cx.Observation([hp.ma(np.where(m > 1, hp.UNSEEN, m)) for m in MAPS], NU, SIGMA)
    np.testing.assert_array_equal(np.isnan(obs.maps), MAPS > 1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"maps": MAPS.T}, "one row for each of the 3 frequencies"),
        ({"maps": MAPS[:, :100]}, "100 pixels are no full-sky"),
        ({"maps": [MAPS[0], MAPS[1], MAPS[2, :48]]}, "bring them to one nside"),
        ({"maps": MAPS * np.inf}, "infinite values"),
        ({"maps": MAPS * 1j}, "real numbers"),
        ({"sigma": [1, 0, 1]}, "sigma must be positive"),
        ({"sigma": [1, 1]}, r"sigma must have the shape \(3,\)"),
        ({"hits": -np.ones(PIXELS)}, "hits must not be negative"),
        ({"hits": np.ones(48)}, r"hits must have the shape \(192,\)"),
        ({"mask": np.full(PIXELS, 0.5)}, "only true and false"),
        ({"mask": np.zeros(PIXELS)}, "No pixel is left"),
    ],
)
def test_bad_arrays_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        cx.Observation(**{"maps": MAPS, "frequencies": NU, "sigma": SIGMA} | change)


def test_a_galactic_cut_masks_the_plane_of_a_copy():
    obs = cx.simulate(2, hits="scan")
    cut = obs.masked(galactic_cut=20)
    plane = np.abs(hp.pix2ang(4, np.arange(PIXELS), lonlat=True)[1]) < 20
    np.testing.assert_allclose(inverse_variance(cut), inverse_variance(obs) * ~plane)
    np.testing.assert_array_equal(cut.maps, np.where(plane, np.nan, obs.maps))
    assert cut.truth is obs.truth and obs.masked(0) is obs
    assert cut.origin["galactic_cut"] == 20 and "galactic_cut" not in obs.origin
    with pytest.raises(ValueError, match="leaves no pixel"):
        obs.masked(90)


def test_a_coarser_level_has_the_mean_and_the_variance_of_the_mean():
    hits = np.random.default_rng(1).integers(0, 3, MAPS.shape)
    coarse = cx.Observation(MAPS, NU, SIGMA, hits, nest=True).at_level(1)
    children, count = hits.reshape(3, -1, 4), (hits > 0).reshape(3, -1, 4).sum(axis=2)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = (MAPS * (hits > 0)).reshape(3, -1, 4).sum(axis=2) / count
        variance = np.where(children, 1 / children, 0).sum(axis=2) / count**2 * SIGMA[:, None] ** 2
    np.testing.assert_allclose(coarse.maps, mean)
    expected = hp.reorder(np.nan_to_num(1 / variance), n2r=True)
    np.testing.assert_allclose(inverse_variance(coarse), expected)


def test_a_coarser_simulation_is_the_simulation_of_that_level():
    coarse, direct = cx.simulate(5, noise=0).at_level(3), cx.simulate(3, noise=0)
    np.testing.assert_allclose(coarse.maps, direct.maps, atol=1e-9)
    np.testing.assert_allclose(coarse.truth["dust"], direct.truth["dust"])
    np.testing.assert_allclose(coarse.precision, direct.precision)
    with pytest.raises(ValueError, match="level must be a whole number from 0 to 3"):
        direct.at_level(4)


def test_scaled_noise_shares_the_maps():
    obs = cx.Observation(MAPS, NU, SIGMA)
    scaled = obs.with_noise_scale(3)
    assert scaled.faces is obs.faces
    np.testing.assert_allclose([channel.sigma for channel in scaled.channels], 3 * SIGMA)


def test_an_observation_describes_itself_and_travels():
    obs = pickle.loads(pickle.dumps(cx.simulate(1, instrument="wmap")))
    assert obs.nbytes == (5 + 4) * 48 * 8
    assert obs.channels[1].label == "WMAP Ka"
    origin = json.loads(json.dumps(obs.origin))
    assert origin.pop("kind") == "simulated"
    again = cx.simulate(**origin | {"model": cx.Model(**origin["model"])})
    np.testing.assert_array_equal(again.maps, obs.maps)


STOKES_MAPS = np.random.default_rng(2).normal(size=(3, 3, PIXELS))
STOKES_MAPS[1, 1:] = np.nan  # a channel with no polarisation
STOKES_MAPS.flags.writeable = False


@pytest.mark.parametrize("shape", [(3,), (3, 3), (3, 3, PIXELS)])
def test_an_iqu_sky_is_two_fields(shape):
    sigma = np.random.default_rng(3).uniform(1, 2, shape)
    variance = np.broadcast_to((sigma.T**2).T.reshape(shape + (1,) * (3 - len(shape))), (3, 3, 192))
    obs = cx.Observation(STOKES_MAPS, NU, sigma, stokes="IQU")
    temperature, polarisation = obs.fields
    assert (temperature.stokes, polarisation.stokes) == ("I", "QU")
    assert polarisation.fields == (polarisation,) and obs.polarised.tolist() == [True, False, True]
    assert [band.frequency for band in polarisation.bandpasses] == [30, 353]
    np.testing.assert_array_equal(obs.maps, STOKES_MAPS)
    np.testing.assert_array_equal(polarisation.maps, STOKES_MAPS[::2, 1:])
    np.testing.assert_allclose(inverse_variance(temperature), 1 / variance[:, 0])
    np.testing.assert_allclose(inverse_variance(polarisation), 1 / variance[::2, 1:].mean(axis=1))
    assert any("variances of Q and U differ" in note for note in obs.notes) == (len(shape) > 1)

    alone = cx.Observation(STOKES_MAPS[:, 1:], NU, np.sqrt(variance[:, 1:]), stokes="QU")
    assert alone.passed_over == (("100 GHz", "it has no Q and U"),)
    for change in (lambda sky: sky.masked(20).at_level(1), lambda sky: sky.with_noise_scale(2)):
        ours, theirs = change(obs).fields[1], change(alone)
        np.testing.assert_allclose(ours.maps, theirs.maps)
        np.testing.assert_allclose(inverse_variance(ours), inverse_variance(theirs))


def test_q_and_u_are_averaged_as_a_spin_2_field():
    alm = np.zeros((3, hp.Alm.getsize(3)), complex)
    alm[1:, hp.Alm.getidx(3, 2, 2)] = 1, 0.5j  # m = 2 is the field that crosses the poles
    fine, coarse = (hp.alm2map(alm, nside)[1:] for nside in (64, 16))
    averaged = cx.Observation([fine], [100], [1], stokes="QU").at_level(4).maps[0]
    assert np.abs(averaged - coarse).max() < 0.005 * np.abs(coarse).max()
    assert np.abs(hp.ud_grade(fine, 16) - coarse).max() > 0.1 * np.abs(coarse).max()
