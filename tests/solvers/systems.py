"""Systems with local terms or spin, and their answers from an assembled matrix."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cmbexplorer.solvers import driver, registry
from cmbexplorer.solvers.system import System, Terms, decouple, prior_basis
from cmbexplorer.sphere import healpix, spin
from tests.reference import laplacian


def _geometry(n, stokes, sphere):
    borders = healpix.border_neighbours(n) if sphere else None
    return {"borders": borders, "turns": spin.turns(n) if sphere and stokes == 2 else None}


def _grid(n, stokes):
    return (12, n, n) if stokes == 1 else (2, 12, n, n)


def paper_system(level, noise="uniform", stokes=1, sphere=False, phi=(1e2, 1, 1e4, 10), seed=0):
    rng, n, phi = np.random.default_rng(seed), 2**level, np.array(phi, float)
    mixing, precision = rng.uniform(0.1, 2, (6, len(phi))), rng.uniform(50, 200, 6)
    weights = None
    if noise != "uniform":
        weights = rng.uniform(1, 30, (6 if noise == "channels" else 1, 12, n, n))
    if noise == "mask":
        weights[..., n // 2 + 1 :] = 0
    data, basis = rng.normal(size=(6, *_grid(n, stokes))), decouple(mixing, precision, phi)
    return System(data, mixing, precision, phi, basis, weights, **_geometry(n, stokes, sphere))


def local_system(level, phi, stokes=1, sphere=False, stiffness=1e8, seed=0):
    """Blocks I + CᵀC, with fewer rows in C than sources, whose size varies over the sky."""
    rng, n, phi = np.random.default_rng(seed), 2**level, np.array(phi, float)
    m, rows = len(phi), max(len(phi) - 1, 1)
    brightness = stiffness ** (0.5 * rng.random((12, n, n)) ** 3)
    columns = rng.normal(size=(rows, m, 1, 1, 1)) * rng.uniform(0.5, 1, (m, 12, n, n)) * brightness
    blocks = np.einsum("ck...,cl...->kl...", columns, columns) + np.eye(m)[..., None, None, None]
    data = rng.normal(size=(rows, *_grid(n, stokes))) * brightness
    rhs = np.einsum("ckfyx,c...fyx->k...fyx", columns, data)
    terms = Terms(blocks[np.tril_indices(m)], rhs, 10 ** rng.uniform(-2, 2, (m, 12, n, n)))
    given = data, np.ones((rows, m)), np.ones(rows), phi, prior_basis(phi)
    return System(*given, local=terms, **_geometry(n, stokes, sphere))


def complex_laplacian(system):
    """D in the order of the faces, from healpy's neighbours. It acts on Q + iU."""
    n = system.shape[-1]
    order = healpix.to_faces(np.arange(12 * n * n)).ravel()
    geometry = "faces" if system.borders is None else "sphere"
    d = sparse.csr_array(laplacian(n.bit_length() - 1, geometry))[order][:, order]
    if system.turns is None:
        return d
    own = np.arange(12 * n * n).reshape(12, n, n)
    edges = np.stack([own[..., 0], own[..., -1], own[:, 0], own[:, -1]], axis=1)
    links = edges.ravel(), system.borders.ravel()
    return d + sparse.csr_array((np.exp(1j * system.turns.ravel()) - 1, links), shape=d.shape)


def exact(system):
    """The whole sky's sources from SuperLU."""
    m, pixels = len(system.phi), 12 * system.shape[-1] ** 2
    if system.local:
        blocks, lower = np.empty((m, m, pixels)), np.tril_indices(m)
        blocks[lower] = blocks[lower[::-1]] = system.local.blocks.reshape(-1, pixels)
        rhs, scale = system.local.rhs.reshape(m, -1, pixels), system.local.scale.reshape(m, -1)
    else:
        weights = np.ones((1, pixels)) if system.weights is None else system.weights
        weights = system.precision[:, None] * weights.reshape(-1, pixels)
        data, scale = system.data.reshape(len(weights), -1, pixels), 1.0
        blocks = np.einsum("ck,cl,cp->klp", system.mixing, system.mixing, weights)
        rhs = np.einsum("ck,cp,csp->ksp", system.mixing, weights, data)
    if system.forcing is not None:
        rhs = rhs + system.forcing.reshape(rhs.shape)
    d = complex_laplacian(system)
    matrix = sparse.kron(np.diag(system.phi), d @ d)
    matrix += sparse.block_array([[sparse.diags_array(entry) for entry in row] for row in blocks])
    factors = splu(
        matrix.tocsc().astype(complex), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}
    )
    z = factors.solve((np.array([1, 1j])[: system.stokes] @ rhs).ravel()).reshape(m, -1) * scale
    return np.stack([z.real, z.imag][: system.stokes], axis=1).reshape(system.shape)


def solved(system, solver="auto", **options):
    method = driver.Method(registry.choose(solver, system.traits), **options)
    faces, outcomes = driver.solve(system, method)
    assert {outcome.status for outcome in outcomes} == {"converged"}
    return faces


def errors(faces, expected):
    """The relative 2-norm error of each source."""
    norms = [np.linalg.norm(a.reshape(len(a), -1), axis=1) for a in (faces - expected, expected)]
    return norms[0] / norms[1]
