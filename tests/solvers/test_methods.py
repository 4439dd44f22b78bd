"""What is particular to one solver, or to the pieces that they share."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import cmbexplorer as cx
from cmbexplorer.inference.problem import build_system
from cmbexplorer.solvers import driver, spectral
from cmbexplorer.solvers.kernels import polynomial, stencil
from cmbexplorer.solvers.registry import SOLVERS
from cmbexplorer.sphere import healpix
from tests.reference import assemble, direct_solve, laplacian, source_errors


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


@pytest.mark.parametrize("phi", [1e-8, 1.0, 1e3, 1e5, 1e8, 1e12, (1e8, 1e-2, 1e5, 1.0)])
@pytest.mark.parametrize("level", [0, 1, 4])
def test_the_path_for_large_faces_is_exact(monkeypatch, level, phi):
    monkeypatch.setattr(spectral, "COMPILED_FROM_SIDE", 1)
    model = cx.Model(phi=phi, convention="paper")
    obs = cx.simulate(level, model, "paper", "white")
    result = cx.separate(obs, model, "spectral")
    assert source_errors(result, direct_solve(obs, model)).max() < 1e-10
    assert result.residuals[-1] < 1e-10


@pytest.mark.parametrize("phi", [1.0, 1e4, 1e8, 1e20])
def test_large_faces_agree_with_the_full_transform(monkeypatch, phi):
    obs, model = cx.simulate(7), cx.Model(phi=phi)
    full = cx.separate(obs, model).faces
    monkeypatch.setattr(spectral, "COMPILED_FROM_SIDE", 1)
    np.testing.assert_allclose(cx.separate(obs, model).faces, full, rtol=0, atol=1e-10)


def test_the_polynomial_gives_way_to_the_transform():
    assert [len(polynomial.nodes_for(rho)) - 1 for rho in (1e15, 1e9, 1.3e6)] == [0, 1, 2]
    assert polynomial.nodes_for(10.0) is None


@pytest.mark.parametrize("solver", SOLVERS)
def test_forcing_is_added_to_the_right_hand_side(solver):
    model = cx.Model(phi=(1e4, 1e6, 1e5, 1e7), convention="paper")
    obs = cx.simulate(2, hits="uniform" if solver == "spectral" else "scan")
    matrix, rhs = assemble(obs, model)
    forcing = np.random.default_rng(0).normal(size=(4, 192)) * 1e5
    system = replace(build_system(obs, model), forcing=healpix.to_faces(forcing))
    faces, _ = driver.solve(system, driver.Method(SOLVERS[solver], rtol=1e-9))
    expected = np.linalg.solve(matrix.toarray(), rhs + forcing.ravel())
    np.testing.assert_allclose(healpix.from_faces(faces).ravel(), expected, atol=1e-7)


def test_lanczos_stores_no_more_blocks_as_it_goes_on():
    model = cx.Model(phi=1e8, geometry="sphere")
    obs, peaks = cx.simulate(6), []
    for maxiter in (3, 3, 60):
        tracemalloc.start()
        with pytest.warns(UserWarning, match="did not converge"):
            cx.separate(obs, model, "lanczos-sylvester", maxiter=maxiter)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < obs.truth.faces.nbytes / 2


@pytest.fixture(scope="module")
def level_8():
    return {"scan": cx.simulate(8, hits="scan"), "mask": cx.simulate(8).masked(15)}


@pytest.mark.parametrize("phi", [1, 1e4, 1e8])
@pytest.mark.parametrize("geometry", ["faces", "sphere"])
@pytest.mark.parametrize(("case", "most"), [("scan", 12), ("mask", 40)])
def test_multigrid_needs_few_iterations_at_level_8(level_8, case, most, geometry, phi):
    result = cx.separate(level_8[case], cx.Model(phi=phi, geometry=geometry))
    assert (result.solver, result.converged) == ("multigrid", True)
    assert result.iterations <= most
