"""The exact solve for uniform hits: the 2-D DCT-II diagonalises D on a face."""

import ducc0
import numpy as np

from cmbexplorer.solvers.system import Check, Solver, Step, Steps, System, Traits, least_squares, mix


def eigenvalues(side: int) -> np.ndarray:
    """Return λ = (ℓₚ + ℓ_q)² with ℓₚ = 2 − 2cos(πp/n): the eigenvalues of D² on a face, (n, n)."""
    ell = (2 * np.sin(np.pi * np.arange(side) / (2 * side))) ** 2
    return np.add.outer(ell, ell) ** 2


def dct(maps: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """Return the orthonormal DCT-II over the last two axes. `out` may be `maps`."""
    return ducc0.fft.dct(maps, 2, axes=(maps.ndim - 2, maps.ndim - 1), inorm=1, out=out)


def inverse_dct(modes: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """Undo `dct`."""
    return ducc0.fft.dct(modes, 3, axes=(modes.ndim - 2, modes.ndim - 1), inorm=1, out=out)


def _steps(system: System, out: np.ndarray, rtol: float, check: Check) -> Steps:
    x = least_squares(system)
    yield Step("right-hand side", 1.0, 1.0, lambda: out.fill(0))
    lam = eigenvalues(x.shape[-1])
    for k, rho in enumerate(system.basis.rho):
        x[k] = inverse_dct(dct(x[k]) * (rho / (lam + rho)))
    mix(system.basis.to_sources, x, out)
    yield Step("transform", 1e-15, 1e-15, exact=True)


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
