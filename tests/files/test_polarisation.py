"""Q and U in files, each held to healpy's answer."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

import cmbexplorer as cx
from cmbexplorer.files.description import describe
from tests.files.writing import one_channel, smooth_alm, write_sky_file, write_table
from tests.reference import inverse_variance

ALM = np.array([smooth_alm(seed) for seed in range(3)])
IQU = hp.alm2map(ALM, 16)
VARIANCES = np.random.default_rng(0).uniform(1, 2, IQU.shape)


def write_stokes(path, maps=IQU, names=("I_STOKES", "Q_STOKES", "U_STOKES"), **cards):
    return write_table(path, dict(zip(names, maps, strict=True)), units=["mK_CMB"] * 3, **cards)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "map.fits"


@pytest.mark.parametrize(
    "names",
    [
        ("TEMPERATURE", "Q_POLARISATION", "U_POLARISATION"),
        ("Temperature", "Q-Polarization", "U-Polarization"),
        ("I_MEAN", "Q_MEAN", "U_MEAN"),
        ("Stokes I", "Stokes Q", "Stokes U"),
        ("T", "Q", "U"),
        ("COLUMN_1", "COLUMN_2", "COLUMN_3"),
    ],
)
def test_the_columns_are_found_by_name(path, names):
    sky = one_channel(write_stokes(path, names=names))
    for stokes, expected in {"I": IQU[0], "QU": IQU[1:], "IQU": IQU}.items():
        np.testing.assert_array_equal(cx.load(sky, stokes=stokes).maps[0], expected)


def test_a_sky_file_names_other_columns_and_their_noise(path):
    write_stokes(path, IQU[::-1], ("C", "B", "A"))
    with pytest.raises(ValueError, match=r'columns of Q and U .*use stokes="I"'):
        cx.load(one_channel(path), stokes="IQU")
    sky = one_channel(path, column="A", q_column="b", u_column=0, sigma_p=0.03)
    obs = cx.load(sky, stokes="IQU")
    np.testing.assert_array_equal(obs.maps[0], IQU)
    assert [field.channels[0].sigma for field in obs.fields] == pytest.approx([0.01, 0.03])


@pytest.mark.parametrize(
    ("card", "key", "sign", "note"),
    [
        ("COSMO", None, 1, "given sigma"),
        ("IAU", None, -1, "changes U's sign"),
        (None, None, 1, "no POLCCONV is stated"),
        ("COSMO", "iau", -1, "POLCCONV IAU overrules the header's COSMO"),
    ],
)
def test_iau_changes_the_sign_of_u(path, card, key, sign, note):
    obs = cx.load(one_channel(write_stokes(path, POLCCONV=card), polcconv=key), stokes="IQU")
    np.testing.assert_array_equal(obs.maps[0], IQU * [[1], [1], [sign]])
    assert note in repr(obs)


def test_an_unknown_convention_stops_only_the_polarisation(path):
    sky = describe(one_channel(write_stokes(path, POLCCONV="mine")))
    assert not sky.problems and sky.stokes_choices == ("I", "QU", "IQU")
    assert [ask.key for ask in sky.with_stokes("QU").channels[0].asks] == ["polcconv"]


@pytest.mark.parametrize(
    ("columns", "expected", "ignores"),
    [
        (dict(zip(["II_COV", "QQ_COV", "UU_COV", "QU_COV"], [*VARIANCES, IQU[0]], strict=True)),
         VARIANCES[1:].mean(axis=0), True),
        (dict(zip(["I_RMS", "Q_RMS", "U_RMS"], np.sqrt(VARIANCES), strict=True)),
         VARIANCES[1:].mean(axis=0), False),
        ({"II_COV": VARIANCES[0]}, 2 * VARIANCES[0], False),
    ],
)  # fmt: skip
def test_the_noise_of_q_and_u_is_their_mean_variance(path, columns, expected, ignores):
    write_table(path, dict(zip("IQU", IQU, strict=True)) | columns, units=["uK_CMB"] * 3, FREQ=90)
    obs = cx.load(path, stokes="IQU")
    np.testing.assert_allclose(inverse_variance(obs.fields[0])[0], 1e6 / VARIANCES[0])
    np.testing.assert_allclose(inverse_variance(obs.fields[1])[0], 1e6 / expected)
    assert ("covariance of Q with U is ignored" in repr(obs)) == ignores
    assert ("both take their mean" in repr(obs)) == (len(columns) > 1)


def test_wmaps_weights_are_in_its_second_table(tmp_path):
    path, (hits, qq, uu) = tmp_path / "wmap_iqumap_r9_9yr_W2_v5.fits", 500 * VARIANCES
    columns = dict(zip(["TEMPERATURE", "Q_POLARISATION", "U_POLARISATION"], IQU, strict=True))
    write_table(path, columns | {"N_OBS": hits}, units=["mK,thermodynamic"] * 3)
    second = write_table(tmp_path / "second", {"N_OBS": hits, "QQ": qq, "QU": 0.3 * qq, "UU": uu})
    fits.append(path, *fits.getdata(second, header=True))
    obs = cx.load(path, stokes="QU")
    covariance = 6.577**2 * np.linalg.inv(np.array([[qq, 0.3 * qq], [0.3 * qq, uu]]).T)
    expected = 2 / np.trace(covariance, axis1=1, axis2=2)
    np.testing.assert_allclose(inverse_variance(obs)[0], expected, rtol=2e-3)
    assert "covariance of Q with U is ignored" in repr(obs)


def test_channels_with_some_stokes_parameters_only(tmp_path):
    write_stokes(tmp_path / "30.fits")
    write_stokes(tmp_path / "40.fits", IQU[1:], "QU")
    write_stokes(tmp_path / "545.fits", IQU[:1], "I")
    write_stokes(tmp_path / "857.fits", IQU * [[1], [0], [0]])
    lines = [{"file": f"{nu}.fits", "frequency": nu, "sigma": 1} for nu in (30, 40, 545, 857)]
    sky = write_sky_file(tmp_path, lines)
    loaded = {stokes: cx.load(sky, stokes=stokes) for stokes in ("I", "QU", "IQU")}
    assert loaded["I"].frequencies.tolist() == [30, 545, 857]
    assert "Q and U only" in dict(loaded["I"].passed_over)["40.fits"]
    assert dict(loaded["QU"].passed_over) == dict.fromkeys(
        ["545.fits", "857.fits"], "it has no Q and U"
    )
    np.testing.assert_array_equal(loaded["IQU"].fields[1].maps, loaded["QU"].maps)
    np.testing.assert_array_equal(loaded["IQU"].maps[[0, 2, 3], 0], loaded["I"].maps)
    assert np.isnan(loaded["IQU"].maps[1, 0]).all()
    with pytest.raises(ValueError, match='columns of temperature: use stokes="QU"'):
        cx.load(one_channel(tmp_path / "40.fits"))


@pytest.mark.parametrize("system", "CE")
def test_a_change_of_frame_turns_q_and_u(path, system):
    theirs = hp.alm2map(hp.Rotator(coord=["G", system]).rotate_alm(ALM), 16)
    obs = cx.load(one_channel(write_stokes(path, theirs, COORDSYS=system)), stokes="IQU")
    assert np.std(obs.maps[0] - IQU) < 2e-3 * IQU.std()


def test_a_foreign_equatorial_file_lands_on_the_galaxy(data_folder, tmp_path):
    path = tmp_path / "map_d1s1_equ_350ghz_r7_uKcmb_qu.fits"
    path.symlink_to(data_folder / "pysm" / "equatorial-qu" / path.name)
    theirs = hp.ud_grade(1e-3 * hp.read_map(path, None), 64)
    assert 'give coordinates = "equatorial"' in " ".join(describe(path, stokes="QU").notes)
    write_stokes(tmp_path / "coarse.fits", theirs, ("Stokes Q", "Stokes U"), COORDSYS=None)
    obs = cx.load(one_channel(tmp_path / "coarse.fits", coordinates="equatorial"), 4, stokes="QU")
    turned = hp.Rotator(coord="CG").rotate_map_alms([0 * theirs[0], *theirs], False)
    expected = hp.ud_grade(turned[1:], 16)
    assert np.std(obs.maps[0] - expected) < 0.02 * expected.std()


def test_smoothing_and_degrading_are_those_of_a_spin_2_field(tmp_path):
    write_stokes(tmp_path / "narrow.fits", hp.alm2map(ALM, 32))
    write_stokes(tmp_path / "wide.fits", hp.alm2map(ALM, 32, fwhm=np.radians(10)))
    lines = [
        {"file": "narrow.fits", "frequency": 30, "fwhm": 0, "sigma": 1},
        {"file": "wide.fits", "frequency": 40, "fwhm": 600, "sigma": 1},
    ]
    sky = write_sky_file(tmp_path, lines)
    obs = cx.load(sky, stokes="IQU")
    np.testing.assert_allclose(obs.maps[0], obs.maps[1], atol=1e-3)
    coarse = cx.load(sky, 4, stokes="IQU")
    np.testing.assert_allclose(coarse.maps, obs.at_level(4).maps)
    # Averaging four pixels is close to a Gaussian with the variance of their centres.
    width = np.hypot(np.radians(10), hp.nside2resol(32) / 2 * 2.355)
    np.testing.assert_allclose(coarse.maps[0], hp.alm2map(ALM, 16, fwhm=width), atol=0.06)


def test_healpys_masked_wmap_file(data_folder, tmp_path):
    path = tmp_path / "wmap_band_iqumap_r9_7yr_W_v4_udgraded32_masked.fits"
    path.symlink_to(data_folder / "formats" / path.name)
    obs = cx.load(one_channel(path, frequency=None, sigma=None, unit="mK"), stokes="IQU")
    np.testing.assert_array_equal(obs.maps[0], hp.ma(hp.read_map(path, None)).filled(np.nan))
