"""Q and U through a separation."""

import healpy as hp
import numpy as np
import pytest

import cmbexplorer as cx
from cmbexplorer.inference import separation
from cmbexplorer.progress import Frame, Monitor, Progress
from cmbexplorer.solvers import driver, registry
from tests.inference.skies import MISFIT_IS_MEANT

pytestmark = MISFIT_IS_MEANT


@pytest.fixture(scope="module")
def sky():
    return cx.simulate(2, stokes="IQU", hits="scan")


def patch_of_polarisation(nside, centre):
    """Q and U of a Gaussian patch whose direction is as nearly constant as the sphere allows."""
    theta, phi = hp.pix2ang(nside, np.arange(12 * nside**2))
    south = np.array([np.cos(theta) * np.cos(phi), np.cos(theta) * np.sin(phi), -np.sin(theta)])
    east = np.array([-np.sin(phi), np.cos(phi), 0 * phi])
    direction = np.cross(centre, [0, 1, 0])
    direction = direction / np.linalg.norm(direction)
    nearness = np.exp(10 * (hp.ang2vec(theta, phi) @ centre - 1))
    field = nearness * (direction @ south + 1j * direction @ east) ** 2
    return np.array([field.real, field.imag]), nearness > 0.5


@pytest.mark.parametrize("geometry", ["faces", "sphere"])
def test_a_smooth_field_is_kept_across_a_pole_as_on_the_equator(geometry):
    def lost(centre, phi, stokes="QU", take=lambda field: field):
        field, near = patch_of_polarisation(32, np.array(centre))
        field, model = take(field), cx.Model(phi, geometry=geometry, sources=("cmb",))
        skies = [
            cx.Observation([x], [100], 1.0, stokes=stokes, dipole=False)
            for x in (field if stokes == "I" else [field])
        ]
        kept = np.reshape([cx.separate(sky, model).maps["cmb"] for sky in skies], field.shape)
        return np.linalg.norm((kept - field)[:, near]) / np.linalg.norm(field[:, near])

    equator = lost([0.5**0.5, 0.5**0.5, 0], 300.0)  # four faces meet here too
    for pole in ([0, 0, 1], [0, 0, -1]):
        assert lost(pole, 300.0) < 1.3 * equator < 0.15
    # A weak prior sees the kinks of HEALPix's polar grid, in Q and U no more than in a scalar.
    weak = lost(pole, 3.0)
    assert weak < 1.3 * lost(pole, 3.0, "I", lambda field: np.hypot(*field)[None])
    assert lost(pole, 3.0, "I") > 5 * weak


@pytest.mark.parametrize("model", [cx.Model(1e4), cx.AdaptiveModel(geometry="sphere")])
def test_iqu_is_temperature_beside_q_and_u(sky, model):
    whole, (i, qu) = cx.separate(sky, model), (cx.separate(part, model) for part in sky.fields)
    assert (whole.stokes, i.stokes, qu.stokes) == ("IQU", "I", "QU")
    for name in model.sources:
        np.testing.assert_array_equal(whole.maps[name], [i.maps[name], *qu.maps[name]])
        np.testing.assert_array_equal(whole.std[name], [i.std[name], *qu.std[name]])


@pytest.mark.parametrize("solver", registry.SOLVERS)
def test_every_solver_gives_the_same_q_and_u(solver):
    obs, model = cx.simulate(2, sky="prior", stokes="QU", noise=100), cx.Model(phi=100.0)
    found, exact = cx.separate(obs, model, solver, 1e-8), cx.separate(obs, model, rtol=1e-12)
    assert found.converged
    np.testing.assert_allclose(found.faces, exact.faces, atol=1e-6)


def test_one_solver_serves_both_fields(sky):
    maps = sky.maps.copy()
    maps[:, 1:, 0] = np.nan
    assert (
        cx.separate(cx.Observation(maps, sky.frequencies, 1.0, stokes="IQU")).solver == "multigrid"
    )
    maps[3:, 1:] = np.nan
    with pytest.raises(ValueError, match="Too few channels in Q and U"):
        cx.separate(cx.Observation(maps, sky.frequencies, 1.0, stokes="IQU"))


@pytest.mark.parametrize("phi", [1.0, 1e6])
def test_progress_and_frames_are_those_of_one_solve(sky, phi):
    model, events = cx.Model(phi), []
    method = separation.plan(sky, model, "cg", maxiter=40)
    result = separation.run(sky, model, method, Monitor(events.append), driver.solve_in_lockstep)
    ends = [event for event in events if isinstance(event, Progress) and event.fraction == 1]
    assert sorted((event.part, event.parts) for event in ends) == [(i, 24) for i in range(24)]
    frames = [event for event in events if isinstance(event, Frame)]
    assert (np.diff([frame.iteration for frame in frames]) >= 0).all()
    assert frames[-1].iteration == result.iterations
    np.testing.assert_allclose(frames[-1].faces, result.faces, rtol=1e-5, atol=1e-7)


def test_a_good_first_guess_saves_iterations():
    sky, model = cx.simulate(4, stokes="IQU").masked(10), cx.AdaptiveModel()
    first = cx.separate(sky, model)
    again = separation.run(sky, model, separation.plan(sky, model), guess=first.faces)
    assert again.iterations < first.iterations / 2
    np.testing.assert_allclose(again.maps["cmb"], first.maps["cmb"], atol=1e-5)
