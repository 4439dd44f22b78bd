"""Arrays as callers have them: with units, gaps, a dipole, beams and bands."""

import healpy as hp
import numpy as np
import pytest
from astropy import units as u
from astropy.table import MaskedColumn
from astropy.utils.masked import Masked

import cmbexplorer as cx
from cmbexplorer.sky.bandpass import Bandpass
from cmbexplorer.sky.instruments import BANDS
from tests.files.writing import smooth_map, solar_dipole, write_map, write_sky_file
from tests.reference import inverse_variance

NU, SIGMA = np.array([30.0, 100, 353]), np.array([0.1, 0.2, 0.4])
MAPS = np.random.default_rng(0).normal(size=(3, 768))
MAPS.flags.writeable = False
GAPS = np.broadcast_to(np.arange(768) > 40, MAPS.shape)  # most of the sky, as around a patch
BUMP = np.tile(np.maximum(hp.pix2vec(8, np.arange(768))[2] - 0.2, 0) ** 3, (3, 1))
INTENSITY = (1 * u.mK).to(u.MJy / u.sr, u.thermodynamic_temperature(NU * u.GHz, 2.7255 * u.K))


@pytest.mark.parametrize(
    "change",
    [
        {"maps": MAPS * 1e3 * u.uK, "sigma": SIGMA * 1e-3 * u.K},
        {"maps": MAPS * 1e6 * u.nK},
        {"maps": [MAPS[0] * u.mK, MAPS[1] * 1e3 * u.uK, MAPS[2] * INTENSITY[2]]},
        {"maps": (MAPS * INTENSITY[:, None]).to("W / (m2 Hz sr)"), "sigma": SIGMA * INTENSITY},
        {"maps": MAPS * 1e3 * u.def_unit("uK_CMB")},
        {"sigma": [0.1 * u.mK, 200 * u.uK, 4e-4 * u.K]},
        {"sigma": np.ones(768) * SIGMA[:, None] * 1e3 * u.uK, "hits": np.ones(768) * u.count},
        {"frequencies": NU * 1e-3 * u.THz},
        {"frequencies": [3e4 * u.MHz, 1e11 * u.Hz, (353 * u.GHz).to(u.mm, u.spectral())]},
    ],
)
def test_quantities_are_converted(change):
    obs = cx.Observation(**{"maps": MAPS, "frequencies": NU, "sigma": SIGMA} | change)
    np.testing.assert_allclose(obs.maps, MAPS, rtol=1e-6)
    np.testing.assert_allclose(obs.frequencies, NU)
    np.testing.assert_allclose([channel.sigma for channel in obs.channels], SIGMA, rtol=1e-6)
    assert ("converted maps" in repr(obs)) == ("maps" in change)


FILLED = {
    "UNSEEN in other units": lambda: np.where(GAPS, hp.UNSEEN * 1e-6, MAPS),
    "1e20 as float32": lambda: np.where(GAPS, 1e20, MAPS).astype("f4"),
    "two fill values": lambda: np.where(GAPS, np.resize([9.97e36, -1e30], 768), MAPS),
    "infinity": lambda: np.where(GAPS, np.inf, MAPS),
    "zeros": lambda: MAPS * ~GAPS,
    "-9999": lambda: np.where(GAPS, -9999, MAPS),
    "NumPy's mask": lambda: np.ma.array(MAPS, mask=GAPS),
    "astropy's mask": lambda: Masked(MAPS * 1e3 * u.uK, mask=GAPS),
    "masked rows": lambda: [Masked(row, mask=GAPS[0]) for row in MAPS],
    "masked columns": lambda: [MaskedColumn(row, mask=GAPS[0], unit="mK") for row in MAPS],
}


@pytest.mark.parametrize("form", FILLED)
def test_every_mark_of_a_gap_is_missing(form):
    obs = cx.Observation(FILLED[form](), NU, SIGMA)
    np.testing.assert_allclose(obs.maps, np.where(GAPS, np.nan, MAPS), rtol=1e-6)
    assert ("taken as missing" in repr(obs)) == ("mask" not in form)


@pytest.mark.parametrize("name", ["sigma", "hits"])
@pytest.mark.parametrize("fill", [1e20, 1e3 * hp.UNSEEN])
def test_a_fill_value_in_the_noise_is_a_gap(name, fill):
    obs = cx.Observation(MAPS, NU, **{"sigma": SIGMA, name: np.where(GAPS, fill, 1.0)})
    np.testing.assert_array_equal(np.isnan(obs.maps), GAPS)


@pytest.mark.parametrize(
    "maps", [0 * MAPS, np.round(MAPS), np.eye(3, 768), 1.0 * ~GAPS, 1e16 * MAPS, BUMP]
)
def test_true_zeros_and_large_values_are_data(maps):
    np.testing.assert_array_equal(cx.Observation(maps, NU, SIGMA).maps, maps)


@pytest.fixture(scope="module")
def planck():
    sky = cx.simulate(level=5, sky="realistic")
    return sky.maps, sky.frequencies, [channel.sigma for channel in sky.channels]


@pytest.mark.parametrize("holding", [range(9), range(3, 9), range(7), ()])
@pytest.mark.parametrize("radius", [180, 15])
def test_the_solar_dipole_goes_from_the_maps_that_hold_it(planck, holding, radius):
    maps, frequencies, sigma = planck
    centre = hp.ang2vec(300, -55, lonlat=True)
    patch = centre @ hp.pix2vec(32, np.arange(12288)) >= np.cos(np.radians(radius))
    given = maps + np.isin(range(9), holding)[:, None] * solar_dipole(32)
    obs = cx.Observation(given, frequencies, sigma, mask=patch)
    np.testing.assert_allclose(obs.maps[:, patch], maps[:, patch], atol=1e-9)
    assert ("removed the solar dipole" in repr(obs)) == bool(holding)


def test_another_dipole_that_is_like_the_solar_one_stays_with_a_note():
    maps = 0.01 * MAPS + 0.8 * solar_dipole(8)
    obs = cx.Observation(maps, NU, SIGMA)
    np.testing.assert_array_equal(obs.maps, maps)
    assert "Every channel: may hold the solar dipole" in repr(obs)


def test_the_caller_can_say_whether_the_maps_hold_the_dipole():
    loud = 100 * MAPS + solar_dipole(8)
    np.testing.assert_allclose(cx.Observation(loud, NU, SIGMA, dipole=True).maps, 100 * MAPS)
    faint = 0.01 * MAPS + solar_dipole(8)
    np.testing.assert_array_equal(cx.Observation(faint, NU, SIGMA, dipole=False).maps, faint)


def test_beams_and_bands_give_what_a_sky_file_gives(tmp_path):
    maps = np.array([smooth_map(seed) for seed in range(3)])
    maps[:, :600] = np.nan
    mask, table = smooth_map(4) > -1, [[330, 1], [380, 2]]
    lines = [
        {"band": "planck-30", "fwhm": 400},
        {"frequency": 100, "bandwidth": 20, "fwhm": 300},
        {"frequency": 353, "bandpass": table, "fwhm": 0},
    ]
    for k, (values, entry) in enumerate(zip(maps, lines, strict=True)):
        entry |= {"file": write_map(tmp_path / f"{k}.fits", values).name, "sigma": SIGMA[k]}
    write_map(tmp_path / "m.fits", mask)
    loaded = cx.load(write_sky_file(tmp_path, lines, 'mask = "m.fits"'))
    obs = cx.Observation(
        maps, [28.4, 100, 353], SIGMA, mask=mask, fwhm=[400 / 60, 5, 0] * u.deg,
        bands=["Planck 30", None, np.transpose(table)], bandwidths=[None, 20, None],
    )  # fmt: skip
    np.testing.assert_allclose(obs.maps, loaded.maps, atol=1e-9)
    np.testing.assert_allclose(inverse_variance(obs), inverse_variance(loaded))
    assert obs.bandpasses == loaded.bandpasses and obs.fwhm == pytest.approx(400)
    assert obs.bandpasses[:2] == (BANDS["planck-30"].bandpass, Bandpass.top_hat(100, 20))
    assert [channel.smoothed for channel in obs.channels] == pytest.approx(
        [398.7, 264.6, 400], 1e-3
    )


def test_bands_give_the_frequencies_and_beams():
    obs = cx.Observation(MAPS[:2], None, SIGMA[:2], bands=["wmap-Q1", "wmap-q2"])
    assert [(c.label, c.frequency, c.band) for c in obs.channels] == [
        ("WMAP Q1", 40.7, "wmap-Q"),
        ("WMAP Q2", 40.7, "wmap-Q"),
    ]
    np.testing.assert_array_equal(obs.beam(300), BANDS["wmap-Q"].beam(300))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"maps": MAPS * u.m}, "The unit 'm' of maps is no brightness"),
        ({"frequencies": NU * u.K}, "frequencies must be in a unit like GHz"),
        ({"frequencies": None}, "frequencies must be"),
        ({"nest": "RING"}, "nest must be True or False"),
        ({"nest": None}, "nest must be True or False"),
        ({"dipole": "no"}, "dipole must be True or False"),
        ({"stokes": "IQ"}, "Unknown stokes 'IQ'"),
        ({"maps": np.ones((3, 2, 48))}, 'Is it stokes="QU"'),
        ({"fwhm": [1, 2]}, "fwhm must have 3 entries"),
        ({"fwhm": -1}, r"fwhm \(in arcmin\) must be from 0"),
        ({"bands": ["planck-30", None, "plank-353"]}, "Did you mean 'planck-353'"),
        ({"bands": [30, 100, 353]}, "Unknown band 30"),
        ({"maps": MAPS * ~GAPS, "fwhm": [0, 0, 3000]}, "leaves no pixel of 30 GHz clear"),
    ],
)
def test_what_cannot_be_understood_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        cx.Observation(**{"maps": MAPS, "frequencies": NU, "sigma": SIGMA} | change)
