"""The exact solve for uniform hits: the 2-D DCT-II diagonalises D on a face."""

from dataclasses import replace
from functools import lru_cache

import ducc0
import numpy as np
from scipy.ndimage import laplace

from cmbexplorer.solvers import accuracy, polynomial
from cmbexplorer.solvers.system import (
    LAPLACIAN_BOUND,
    Check,
    Solver,
    Step,
    Steps,
    System,
    Traits,
    least_squares,
    mix,
)

COMPILED_FROM_SIDE = 256  # smaller faces are quick enough without, and so wait for no compiler
CORNER = 16


@lru_cache(maxsize=2)
def eigenvalues(side: int) -> np.ndarray:
    """Return λ = (ℓₚ + ℓ_q)² with ℓₚ = 2 − 2cos(πp/n): the eigenvalues of D² on a face, (n, n)."""
    ell = (2 * np.sin(np.pi * np.arange(side) / (2 * side))) ** 2
    values = np.add.outer(ell, ell) ** 2
    values.flags.writeable = False
    return values


def dct(maps: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """Return the orthonormal DCT-II over the last two axes. `out` may be `maps`."""
    return ducc0.fft.dct(maps, 2, axes=(maps.ndim - 2, maps.ndim - 1), inorm=1, out=out)


def inverse_dct(modes: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """Undo `dct`."""
    return ducc0.fft.dct(modes, 3, axes=(modes.ndim - 2, modes.ndim - 1), inorm=1, out=out)


def _steps(system: System, out: np.ndarray, rtol: float, check: Check) -> Steps:
    yield Step("transform", 1.0, 1.0, lambda: out.fill(0))
    basis, side, identity = system.basis, out.shape[-1], np.eye(len(out))
    transformed = np.array([polynomial.nodes_for(rho) is None for rho in basis.rho])

    if side < COMPILED_FROM_SIDE or system.forcing is not None:
        x = least_squares(system)
        for component, rho in zip(x, basis.rho, strict=True):
            _filter(component[0], rho)
        mix(basis.to_sources, x, out)
    elif not transformed.any():
        polynomial.smooth(system.data, basis.from_data, basis.rho, basis.to_sources, out)
    else:
        polynomial.smooth(system.data, basis.from_data, basis.rho, identity, out)
        for k in np.flatnonzero(transformed):
            check()
            _filter(out[k, 0], basis.rho[k])
        polynomial.mix_in_place(basis.to_sources, out)
    yield Step("transform", *_measured_residuals(system, out), exact=True)


def _filter(g: np.ndarray, rho: float) -> None:
    """g ← ρ (D² + ρ)⁻¹ g."""
    dct(g, g)
    lam = eigenvalues(len(g))
    for rows in range(0, len(g), 32):  # a strip at a time, so that its factors stay in the cache
        g[rows : rows + 32] *= rho / (lam[rows : rows + 32] + rho)
    inverse_dct(g, g)


def _measured_residuals(system: System, out: np.ndarray) -> tuple[float, float]:
    """Return both residuals of a `Step`, from a corner of the face: all of it would cost a pass."""
    basis, corner = system.basis, np.s_[..., : CORNER + 2, : CORNER + 2]
    forcing = None if system.forcing is None else system.forcing[corner]
    g = least_squares(replace(system, data=system.data[corner], forcing=forcing))
    x = square = mix(basis.from_sources, out[corner])
    for _ in range(2):
        square = laplace(square, mode="nearest", axes=(2, 3))
    rho, inside = basis.rho[:, None], np.s_[..., :CORNER, :CORNER]
    g, x, square, sources = (a[inside].reshape(len(a), -1) for a in (g, x, square, out))
    r = rho * (g - x) - square
    errors = np.linalg.norm(r / (rho + LAPLACIAN_BOUND), axis=1)
    paper, first = (np.linalg.norm(basis.from_sources.T @ a) for a in (r, rho * g))
    error = accuracy.worst_error(basis, errors, np.linalg.norm(sources, axis=1))
    return error, float(paper / first) if first else 0.0


def _obstacle(traits: Traits) -> str | None:
    if traits.coupled:
        return "it works on one face at a time, and the geometry is 'sphere'"
    if traits.noise != "uniform":
        return "it needs uniform hits and no mask"
    return None


SOLVER = Solver(
    "spectral",
    "Exact: a cosine transform of each face, a division, and the transform back.",
    _steps,
    _obstacle,
    workspace=lambda traits: 8 * traits.part_pixels * 2,
)
