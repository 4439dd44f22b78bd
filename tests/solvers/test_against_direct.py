"""Every solver, held to an assembled direct solve."""

import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cmbexplorer as cx
from cmbexplorer.inference.problem import build_system
from cmbexplorer.solvers.registry import SOLVERS
from cmbexplorer.sphere import healpix
from tests.reference import direct_solve, source_errors
from tests.solvers.systems import errors, solved

UNEQUAL = [(1e-2, 1e8, 1e2, 1e5), (1e8, 1e-2, 1e5, 1e2)]


def observe(level, model, noise, instrument="planck", seed=0):
    sky = cx.simulate(level, model, instrument, seed=seed)
    channels, pixels = sky.maps.shape
    x, y, z = hp.pix2vec(2**level, np.arange(pixels))
    turns = np.arange(channels)[:, None]
    options = {
        "uniform": {},
        "hits": {"hits": 30 ** np.abs(0.6 * y + 0.8 * z)},
        "mask": {"mask": np.abs(z) > 0.26},
        "channels": {"hits": 30 ** np.abs(np.cos(turns) * x + np.sin(turns) * z)},
        "gaps": {"mask": np.cos(turns) * x + np.sin(turns) * y < 0.8},
    }[noise]
    return cx.Observation(sky.maps, sky.frequencies, sky.precision**-0.5, **options)


def assert_all_agree(obs, model, solvers=SOLVERS, faces=slice(4, 6)):
    """Of independent faces it takes two, which the mask cuts. `cg` would take long on 12."""
    system, exact = build_system(obs, model), healpix.to_faces(direct_solve(obs, model))
    if model.geometry == "faces":
        system, exact = system.part(faces), exact[:, faces]
    for name in solvers:
        if not SOLVERS[name].obstacle(system.traits):
            assert errors(solved(system, name), exact).max() < 1e-4, name


@pytest.mark.parametrize("noise", ["uniform", "hits"])
@pytest.mark.parametrize("convention", ["physical", "paper"])
@pytest.mark.parametrize("level", range(5))
def test_faces(level, convention, noise):
    model = cx.Model(phi=UNEQUAL[level % 2], convention=convention)
    assert_all_agree(observe(level, model, noise), model, faces=slice(4, 5))


@pytest.mark.parametrize("noise", ["uniform", "hits"])
@pytest.mark.parametrize("level", range(4))
def test_sphere(level, noise):
    model = cx.Model(phi=UNEQUAL[level % 2], geometry="sphere")
    assert_all_agree(observe(level, model, noise), model)


@pytest.mark.parametrize("noise", ["mask", "channels", "gaps"])
@pytest.mark.parametrize("geometry", ["faces", "sphere"])
def test_masks_and_noise_by_channel(geometry, noise):
    model = cx.Model(phi=(1e4, 1e5, 1e8, 1e6), geometry=geometry, convention="paper")
    assert_all_agree(observe(3 if geometry == "faces" else 2, model, noise), model)


@pytest.mark.parametrize("noise", ["hits", "mask", "channels", "gaps"])
@pytest.mark.parametrize(("geometry", "level"), [("faces", 4), ("sphere", 3)])
def test_multigrid_on_several_grids(geometry, level, noise):
    model = cx.Model(phi=UNEQUAL[level % 2], geometry=geometry)
    assert_all_agree(observe(level, model, noise), model, ["multigrid"])


@pytest.mark.parametrize("noise", ["uniform", "mask", "gaps"])
def test_a_whole_sky_by_the_chosen_solver(noise):
    obs = observe(3, model := cx.Model(), noise)
    assert source_errors(cx.separate(obs, model), direct_solve(obs, model)).max() < 1e-4


def test_the_papers_noise_with_the_physical_matrix():
    """Here the paper's own stopping rule leaves the CMB wholly wrong."""
    model = cx.Model()
    assert_all_agree(observe(3, model, "uniform", "paper"), model)


@given(
    seed=st.integers(0, 10**6),
    level=st.integers(0, 2),
    sources=st.integers(1, 4),
    exponents=st.lists(st.floats(-2, 8), min_size=4, max_size=4),
    geometry=st.sampled_from(["faces", "sphere"]),
    scale=st.sampled_from([1e-3, 1.0, 1e3]),
    uneven=st.booleans(),
)
def test_random_problems(seed, level, sources, exponents, geometry, scale, uneven):
    """Any count of channels and sources, in any unit."""
    rng = np.random.default_rng(seed)
    names = tuple(rng.permutation(cx.Model().sources)[:sources].tolist())
    phi = 10 ** np.array(exponents[:sources]) / scale**2
    model = cx.Model(phi=phi, geometry=geometry, sources=names)
    frequencies = np.geomspace(20, 350, sources + rng.integers(0, 4))
    maps = scale * rng.normal(size=(len(frequencies), 12 * 4**level))
    hits = rng.uniform(1, 30, maps.shape[1]) if uneven else None
    sigma = scale * rng.uniform(0.01, 0.1, len(maps))
    assert_all_agree(cx.Observation(maps, frequencies, sigma, hits), model)
