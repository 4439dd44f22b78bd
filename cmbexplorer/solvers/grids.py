"""A multigrid cycle that approximates (D² + H)⁻¹, with no matrix stored on any but the last grid.

Each coarser grid has the same stencil, and H summed over its pixels. That operator is never below
the Galerkin one, so no correction overshoots, and the cycle is symmetric and positive definite.
"""

import math

import numpy as np

from cmbexplorer.solvers import grid_kernels as kernels
from cmbexplorer.solvers import stencil
from cmbexplorer.solvers.system import EPSILON, LAPLACIAN_BOUND, Check, System, chebyshev_nodes, mix

DENSE_UNKNOWNS = 200  # a grid this small is inverted
ROUGH = 1 / 16  # modes that a coarser grid cannot hold have (64 + H)⁻¹(D² + H) from this to 1
SMOOTHING_DEGREE = 3
POLYNOMIAL_ERROR = 0.03  # where H is so large that smoothing alone solves a grid
VISITS = 2


class Grid:
    """The operator D² + H on one grid, and the coarser grids below it.

    Parameters
    ----------
    blocks
        H in each pixel: (b, b, F, n, n).
    borders
        As in `stencil`.
    check
        Called between passes; raises after a cancel.
    """

    def __init__(self, blocks: np.ndarray, borders: np.ndarray, check: Check, visits: int) -> None:
        self.blocks, self.borders, self._check, self._visits = blocks, borders, check, visits
        shape = blocks.shape[1:]
        self._dense = self._coarser = None
        if math.prod(shape) <= DENSE_UNKNOWNS or shape[-1] == 1:
            self._dense = _dense_inverse(blocks, borders)
            return
        check()
        self._inverse = np.empty_like(blocks)
        lowest = 1 - LAPLACIAN_BOUND * kernels.invert_blocks(blocks, self._inverse)
        self._work = np.empty(shape, blocks.dtype)
        if lowest >= ROUGH:
            self._omegas = _chebyshev_steps(lowest, _degree_for(lowest))
            return
        self._omegas = _chebyshev_steps(ROUGH, SMOOTHING_DEGREE)
        half = (*shape[:2], shape[2] // 2, shape[3] // 2)
        summed = np.empty((len(blocks), *half), blocks.dtype)
        for row, target in zip(blocks, summed, strict=True):
            check()
            kernels.restrict(row, borders, target)
        self._coarser = Grid(summed, stencil.coarser_borders(borders), check, visits)
        self._coarse_rhs, self._coarse_x = np.empty((2, *half), blocks.dtype)

    def cycle(self, rhs: np.ndarray, out: np.ndarray, from_zero: bool = True) -> None:
        """Set `out` to about (D² + H)⁻¹ `rhs`, starting from zero or from what `out` holds."""
        if self._dense is not None:
            out[...] = (self._dense @ rhs.ravel()).reshape(out.shape)
            return
        # Each step writes to the other of two arrays, and the last must write to `out`.
        odd = self._coarser is None and len(self._omegas) % 2
        x, spare = (self._work, out) if odd else (out, self._work)
        x, spare = self._smooth(x, spare, rhs, from_zero)
        if coarser := self._coarser:
            kernels.residual(x, rhs, self.blocks, self.borders, spare)
            kernels.restrict(spare, self.borders, self._coarse_rhs)
            for visit in range(self._visits if coarser._coarser else 1):
                coarser.cycle(self._coarse_rhs, self._coarse_x, from_zero=visit == 0)
            kernels.prolong(self._coarse_x, coarser.borders, x)
            self._smooth(x, spare, rhs, False)

    def _smooth(
        self, x: np.ndarray, spare: np.ndarray, rhs: np.ndarray, from_zero: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        for omega in self._omegas:
            self._check()
            kernels.relax(x, rhs, self.blocks, self._inverse, self.borders, omega, from_zero, spare)
            x, spare, from_zero = spare, x, False
        return x, spare


def grids_for(system: System, check: Check) -> list[tuple[slice, Grid]]:
    """Return the decoupled components that must be solved together, each group with its grid.

    With one pattern of noise each component stands alone. A pattern for each channel ties them
    together again, in each pixel.
    """
    size, borders = system.shape[0], stencil.borders_of(system)
    weights = np.ones((1, *system.shape[1:])) if system.weights is None else system.weights
    visits = 1 if weights.min() > 0 else VISITS
    if len(weights) == 1:
        return [
            (slice(k, k + 1), Grid(rho * weights[None], borders, check, visits))
            for k, rho in enumerate(system.basis.rho)
        ]
    columns = system.mixing @ system.basis.to_sources
    blocks = np.empty((size, *system.shape))
    for k in range(size):
        check()
        mix(columns.T * columns[:, k] * system.precision, weights, blocks[k])
    return [(slice(0, size), Grid(blocks, borders, check, visits))]


def _chebyshev_steps(lowest: float, degree: int) -> list[float]:
    """Return the step lengths that together damp the eigenvalues from `lowest` to 1 the most."""
    return (1 / chebyshev_nodes(lowest, 1, degree)).tolist()


def _degree_for(lowest: float) -> int:
    rate = math.acosh((1 + lowest) / max(1 - lowest, EPSILON))
    return math.ceil(math.acosh(1 / POLYNOMIAL_ERROR) / rate)


def _dense_inverse(blocks: np.ndarray, borders: np.ndarray) -> np.ndarray:
    size = len(blocks)
    d = stencil.laplacian_matrix(borders).toarray()
    pixels = np.arange(len(d))
    matrix = np.kron(np.eye(size), d @ d)
    by_pixel = matrix.reshape(size, len(d), size, len(d))
    by_pixel[:, pixels, :, pixels] += blocks.reshape(size, size, -1).transpose(2, 0, 1)
    scale = np.diag(matrix) ** -0.5
    scale = np.outer(scale, scale)
    # The shift keeps the inverse positive where H is below the rounding of D².
    return np.linalg.inv(matrix * scale + 16 * EPSILON * np.eye(len(matrix))) * scale
