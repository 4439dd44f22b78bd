"""D, held to healpy's neighbours."""

import numpy as np
import pytest

import cmbexplorer as cx
from cmbexplorer.inference.problem import build_system
from cmbexplorer.solvers.kernels import stencil
from cmbexplorer.sphere import healpix
from tests.reference import laplacian
from tests.solvers.systems import complex_laplacian, paper_system


@pytest.mark.parametrize("geometry", ["faces", "sphere"])
@pytest.mark.parametrize("level", range(4))
def test_the_stencil_is_healpys_neighbours(level, geometry):
    system = build_system(cx.simulate(level), cx.Model(geometry=geometry))
    n, links = 2**level, system.links
    x = np.random.default_rng(level).normal(size=12 * n * n)
    faces, out, ring = healpix.to_faces(x), np.empty((12, n, n)), np.empty((3, n + 2))
    for span in system.spans():
        for face, j in np.ndindex(len(faces[span]), n):
            stencil.squared_row(faces[span], links, face, j, ring, out[span][face, j])
    d = laplacian(level, geometry)
    np.testing.assert_allclose(healpix.from_faces(out), d @ (d @ x), atol=1e-12)


def test_coarser_borders_are_those_of_the_level_below():
    for n in (2, 4, 16):
        coarser = stencil.coarser_borders(healpix.border_neighbours(n))
        np.testing.assert_array_equal(coarser, healpix.border_neighbours(n // 2))


@pytest.mark.parametrize("level", range(3))
def test_the_matrix_turns_q_and_u_across_borders(level):
    system = paper_system(level, stokes=2, sphere=True)
    d = complex_laplacian(system).toarray()
    assembled = stencil.laplacian_matrix(system.borders, system.turns).toarray()
    np.testing.assert_allclose(
        assembled, np.block([[d.real, -d.imag], [d.imag, d.real]]), atol=1e-12
    )
