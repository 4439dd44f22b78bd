"""What is particular to one solver, or to the pieces that they share."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import cmbexplorer as cx
from cmbexplorer.inference.problem import build_system
from cmbexplorer.solvers import driver, spectral
from cmbexplorer.solvers.kernels import polynomial
from cmbexplorer.solvers.registry import SOLVERS
from cmbexplorer.sphere import healpix
from tests.reference import assemble, direct_solve, source_errors
from tests.solvers.systems import errors, exact, paper_system, solved

pytestmark = pytest.mark.filterwarnings("ignore:The model does not fit")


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


def test_the_path_for_large_faces_takes_q_and_u(monkeypatch):
    monkeypatch.setattr(spectral, "COMPILED_FROM_SIDE", 1)
    system = paper_system(3, stokes=2, phi=(1e-3, 1, 1e4, 10))
    assert errors(solved(system, "spectral"), exact(system)).max() < 1e-10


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
    obs, peaks = cx.simulate(5), []
    for maxiter in (3, 3, 40):
        tracemalloc.start()
        with pytest.warns(UserWarning, match="did not converge"):
            cx.separate(obs, model, "lanczos-sylvester", maxiter=maxiter)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < obs.truth.faces.nbytes / 2
