import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from hypothesis import given
from hypothesis import strategies as st

from cmbexplorer.sphere import harmonics, healpix


@given(st.integers(0, 5), st.booleans())
def test_faces_are_healpys_and_turn_back(level, nest):
    pixels = np.arange(12 * 4**level)
    maps = np.array([pixels, -pixels], ">f4")
    faces = healpix.to_faces(maps, nest=nest)
    x, y, face = hp.pix2xyf(2**level, pixels, nest=nest)
    assert faces.dtype.isnative
    np.testing.assert_array_equal(faces[:, face, y, x], maps)
    np.testing.assert_array_equal(healpix.from_faces(faces, nest=nest), maps)


@pytest.mark.parametrize("pixels", [0, 11, 13, 108, 3071])
def test_other_lengths_are_no_map(pixels):
    with pytest.raises(ValueError, match="no full-sky HEALPix map"):
        healpix.level_of(pixels)


@pytest.mark.parametrize("n", [1, 4, 16])
def test_average_and_repeat_agree_with_ud_grade(n):
    values = np.random.default_rng(0).normal(size=3072)
    coarse = healpix.average(healpix.to_faces(values), n)
    np.testing.assert_allclose(healpix.from_faces(coarse), hp.ud_grade(values, n), atol=1e-14)
    fine = healpix.from_faces(healpix.repeat(coarse, 32))
    np.testing.assert_allclose(fine, hp.ud_grade(hp.ud_grade(values, n), 32), atol=1e-14)


def test_directions_latitudes_and_indices_agree_with_healpy():
    longitude, latitude = hp.pix2ang(8, np.arange(768), lonlat=True)
    index = healpix.face_index(8, longitude, latitude)
    np.testing.assert_allclose(healpix.latitudes(8).ravel()[index], latitude, atol=1e-12)
    vectors = np.stack([healpix.directions(8, face) for face in range(12)], axis=1)
    np.testing.assert_allclose(vectors.reshape(3, -1)[:, index], hp.pix2vec(8, np.arange(768)))


@pytest.mark.parametrize("n", [1, 2, 8])
def test_neighbours_across_borders_are_mutual(n):
    index = np.arange(12 * n * n).reshape(12, n, n)
    own = np.stack([index[:, :, 0], index[:, :, -1], index[:, 0], index[:, -1]], axis=1)
    across = healpix.border_neighbours(n)
    pairs = set(zip(own.flat, across.flat, strict=True))
    assert pairs == {(b, a) for a, b in pairs}
    assert (own // n**2 != across // n**2).all()


def test_unseen_is_missing_in_any_precision():
    for dtype in ("f4", "f8"):
        values = np.array([hp.UNSEEN, np.nan, 0, -1e30], "f4").astype(dtype)
        assert healpix.is_missing(values).tolist() == [True, True, False, False]


@pytest.mark.parametrize(
    ("coordinates", "frame"), [("equatorial", "icrs"), ("ecliptic", "barycentricmeanecliptic")]
)
def test_rotations_agree_with_astropy(coordinates, frame):
    expected = SkyCoord(83.6, 22.0, unit="deg", frame=frame).galactic.cartesian.xyz.value
    turned = healpix.rotation(coordinates) @ healpix.direction(83.6, 22.0)
    np.testing.assert_allclose(turned, expected, atol=1e-5)


@pytest.mark.parametrize("n", [16, 512])  # 512 is transformed in several zones
def test_transforms_agree_with_healpy(n):
    alm = np.random.default_rng(1).normal(size=(hp.Alm.getsize(32), 2)) @ [1, 1j]
    alm[:33] = alm[:33].real
    faces = harmonics.synthesise(alm, 32, n)
    np.testing.assert_allclose(healpix.from_faces(faces), hp.alm2map(alm, n), atol=1e-9)
    np.testing.assert_allclose(harmonics.analyse(faces, 32, tolerance=1e-10), alm, atol=1e-7)
    np.testing.assert_array_equal(harmonics.degrees(32), hp.Alm.getlm(32)[0])
    np.testing.assert_allclose(harmonics.beam_window(90, 32), hp.gauss_beam(np.radians(1.5), 32))
