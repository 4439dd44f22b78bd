"""Local terms, and Q and U, held to an assembled matrix."""

import numpy as np
import pytest

from cmbexplorer.solvers import registry
from tests.solvers.systems import errors, exact, local_system, paper_system, solved


@pytest.mark.parametrize("noise", ["uniform", "hits", "mask", "channels"])
@pytest.mark.parametrize(("level", "sphere"), [(0, False), (2, False), (0, True), (2, True)])
def test_q_and_u_in_every_solver(level, sphere, noise):
    system = paper_system(level, noise, stokes=2, sphere=sphere)
    expected = exact(system)
    for name, solver in registry.SOLVERS.items():
        if not solver.obstacle(system.traits):
            assert errors(solved(system, name), expected).max() < 1e-5, name


@pytest.mark.parametrize("phi", [(6.0,), (1e-6, 6, 6, 6), (1e-6, 6, 1e4, 6, 0.1, 6)])
@pytest.mark.parametrize(
    ("level", "stokes", "sphere"), [(4, 1, False), (3, 2, False), (2, 1, True)]
)
def test_local_terms(level, stokes, sphere, phi):
    system = local_system(level, phi, stokes, sphere)
    assert errors(solved(system), exact(system)).max() < 1e-5


@pytest.mark.parametrize(("stokes", "sphere"), [(1, False), (2, True)])
def test_cg_takes_local_terms(stokes, sphere):
    system = local_system(1, (1e-6, 6, 6, 6), stokes, sphere, stiffness=1e3)
    assert errors(solved(system, "cg"), exact(system)).max() < 1e-5


@pytest.mark.parametrize("solver", ["spectral", "lanczos-sylvester", "sparse-dense"])
def test_solvers_that_cannot_take_local_terms_say_so(solver):
    with pytest.raises(ValueError, match=r"adaptive model has none\. Use 'multigrid'"):
        registry.choose(solver, local_system(1, (6.0, 6.0)).traits)


def test_a_part_forms_the_terms_of_its_own_face():
    system = local_system(1, (6.0, 6.0), stokes=2)
    terms = system.part(slice(7, 8)).terms()
    assert terms.first_face == 7
    np.testing.assert_array_equal(terms.rhs, system.local.rhs[:, :, 7:8])
