import healpy as hp
import numpy as np
import pytest

from cmbexplorer.sphere import harmonics, healpix, spin


def coefficients(lmax, seed=0):
    """Return E and B with a flat spectrum."""
    rng = np.random.default_rng(seed)
    alm = rng.standard_normal((2, hp.Alm.getsize(lmax), 2)) @ [1, 1j]
    alm[:, : lmax + 1] = alm[:, : lmax + 1].real
    return alm * (harmonics.degrees(lmax) >= 2)


def steps(n):
    """Return the largest step of a smooth field inside the faces, and across their borders."""
    q, u = spin.to_face_axes(harmonics.synthesise(coefficients(3), 3, n))
    field = q + 1j * u
    rims = np.stack([field[:, :, 0], field[:, :, -1], field[:, 0], field[:, -1]], axis=1)
    carried = field.ravel()[healpix.border_neighbours(n)] * np.exp(1j * spin.turns(n))
    inside = max(np.abs(np.diff(field, axis=axis)).max() for axis in (1, 2))
    return np.array([inside, np.abs(carried - rims).max()])


def test_spin_two_transforms_are_healpys():
    alm = coefficients(20)
    faces = harmonics.synthesise(alm, 20, 16)
    expected = hp.alm2map([0 * alm[0], *alm], 16, pol=True)[1:]
    np.testing.assert_allclose(healpix.from_faces(faces), expected, atol=1e-10)
    np.testing.assert_allclose(harmonics.analyse(faces, 20, tolerance=1e-10), alm, atol=1e-8)
    np.testing.assert_allclose(harmonics.cross_spectrum(*alm, 20), hp.alm2cl(*alm), atol=1e-12)


def test_maps_of_e_and_b_are_healpys_and_keep_the_mask():
    alm = coefficients(8)
    faces = harmonics.synthesise(alm, 8, 32)
    expected = [hp.alm2map(row, 32) for row in alm]
    error = healpix.from_faces(harmonics.e_and_b(faces)) - expected
    assert error.std() < 0.01 * np.std(expected)
    faces[0, 3] = np.nan
    assert (np.isnan(harmonics.e_and_b(faces)) == np.isnan(faces[0])).all()


def test_a_smooth_field_is_smooth_in_face_axes_at_the_poles_and_borders_too():
    np.testing.assert_allclose(steps(16) / steps(64), 4, rtol=0.1)


def test_face_axes_turn_back_in_place():
    faces = np.random.default_rng(0).standard_normal((3, 2, 12, 4, 4))
    turned = spin.to_face_axes(faces)
    np.testing.assert_allclose(np.hypot(*turned[1]), np.hypot(*faces[1]))
    assert spin.from_face_axes(turned, out=turned) is turned
    np.testing.assert_allclose(turned, faces, atol=1e-14)


@pytest.mark.parametrize("n", [1, 2, 8])
def test_each_link_turns_back_by_the_same_angle(n):
    pixels = np.arange(12 * n * n).reshape(12, n, n)
    own = np.stack([pixels[:, :, 0], pixels[:, :, -1], pixels[:, 0], pixels[:, -1]], axis=1)
    links = np.zeros((pixels.size,) * 2, complex)
    links[own, healpix.border_neighbours(n)] = np.exp(1j * spin.turns(n))
    np.testing.assert_allclose(links, links.conj().T, atol=1e-12)
