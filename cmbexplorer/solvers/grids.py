"""A multigrid V-cycle that approximates (D² + H)⁻¹, with a matrix stored on the last grid only.

Each coarser grid has the same stencil, and H summed over its pixels. The cycle is symmetric and
positive definite, as conjugate gradients need.

At the edge of a mask H jumps from huge to zero. Summed as it is, it would pin the coarse grids ever
further into the gap, and the iterations would triple. So a correction is damped by c / (c + H),
which keeps it out of pixels that the data already fix, and the coarse grid sees cH / (c + H).
"""

import math

import numpy as np

from cmbexplorer.solvers.kernels import relaxation as kernels
from cmbexplorer.solvers.kernels import stencil, vectors
from cmbexplorer.solvers.scratch import Allocator
from cmbexplorer.solvers.system import (
    EPSILON,
    LAPLACIAN_BOUND,
    Check,
    System,
    Terms,
    Traits,
    chebyshev_nodes,
    mix,
)

DENSE_UNKNOWNS = 200  # a grid this small is inverted
ROUGH = 1 / 12  # the smoother damps the eigenvalues of (64 + H)⁻¹(D² + H) from this to 1
SMOOTHING_DEGREE = 3
POLYNOMIAL_ERROR = 0.03  # where H is so large that smoothing alone solves a grid
DAMPING = 3.0  # c; 2 to 4 serve alike


class Preconditioner:
    """One cycle for the decoupled components in `group`, whose H is `blocks`: (b, b, F, n, n).

    A cycle only has to be near the answer, so it runs in float32, at twice the speed, wherever that
    can hold H: not for blocks, whose entries cancel, and not at extreme scales.
    """

    def __init__(self, group: slice, blocks: np.ndarray, system: System, check: Check) -> None:
        self.group, self.blocks, self.borders = group, blocks, stencil.borders_of(system)
        if len(blocks) == 1 and blocks.mean() > 1e-9 and blocks.max() < 1e14:
            blocks = system.empty(blocks.shape, np.float32)
            blocks[...] = self.blocks
        self._grid = _Grid(blocks, self.borders, system.empty, check)

    def apply(self, r: np.ndarray, out: np.ndarray) -> tuple[np.ndarray, float]:
        """Set `out` to z ≈ (D² + H)⁻¹ r. Return the norm of each map of z, and rᵀz."""
        scale = math.sqrt(vectors.dot(r.ravel(), r.ravel())) or 1.0
        vectors.copy_scaled(self._grid.rhs, 1 / scale, r)
        return vectors.copy_measured(out, scale, self._grid.cycle(), r)


def preconditioners(system: System, check: Check) -> list[Preconditioner]:
    """Return a preconditioner for each group of components that must be solved together.

    With one pattern of noise each component stands alone. A pattern for each channel ties them
    together again, in each pixel.
    """
    size, weights = system.shape[0], system.plane_weights
    shape = (system.stokes * system.shape[-3], *system.shape[-2:])
    if isinstance(system.local, Terms):
        blocks = system.empty((size, size, *shape))
        for entry, k, other in zip(system.local.blocks, *np.tril_indices(size), strict=True):
            entry = np.tile(entry, (system.stokes, 1, 1)) / math.sqrt(
                system.phi[k] * system.phi[other]
            )
            blocks[k, other] = blocks[other, k] = entry
        return [Preconditioner(slice(0, size), blocks, system, check)]
    if weights is None or len(weights) == 1:
        cycles = []
        for k, rho in enumerate(system.basis.rho):
            check()
            h = system.empty((1, 1, *shape))
            np.multiply(rho, 1.0 if weights is None else weights, out=h)
            cycles.append(Preconditioner(slice(k, k + 1), h, system, check))
        return cycles
    columns = system.mixing @ system.basis.to_sources
    blocks = system.empty((size, size, *shape))
    for k in range(size):
        check()
        mix(columns.T * columns[:, k] * system.precision, weights, blocks[k])
    return [Preconditioner(slice(0, size), blocks, system, check)]


def stored_maps(traits: Traits) -> float:
    """Return how many float64 maps the preconditioners hold for each source."""
    # H, two inverses and three maps on each grid; the grids together are 4/3 of the finest.
    if traits.tied > 1:
        return (3 * traits.sources + 3) * 4 / 3
    return 1 + 6 * 4 / 3 / 2


class _Grid:
    """D² + H on one grid, and the coarser grids below it."""

    def __init__(
        self, blocks: np.ndarray, borders: np.ndarray, empty: Allocator, check: Check
    ) -> None:
        self._blocks, self._borders, self._empty, self._check = blocks, borders, empty, check
        shape = blocks.shape[1:]
        self.rhs, self._x, self._spare = (empty(shape, blocks.dtype) for _ in range(3))
        self._dense: np.ndarray | None = None
        self._coarser: _Grid | None = None
        if math.prod(shape) <= DENSE_UNKNOWNS or shape[-1] == 1:
            self._dense = _dense_inverse(blocks, borders)
            return
        self._inverse, largest = self._shifted_inverse(LAPLACIAN_BOUND)
        lowest = 1 - LAPLACIAN_BOUND * largest
        if lowest >= ROUGH:
            rate = math.acosh((1 + lowest) / max(1 - lowest, EPSILON))
            degree = math.ceil(math.acosh(1 / POLYNOMIAL_ERROR) / rate)
            self._steps = 1 / chebyshev_nodes(lowest, 1, degree)
            return
        self._steps = 1 / chebyshev_nodes(ROUGH, 1, SMOOTHING_DEGREE)
        self._damping, _ = self._shifted_inverse(DAMPING)
        self._damping *= DAMPING
        summed = empty((*blocks.shape[:3], shape[2] // 2, shape[3] // 2), blocks.dtype)
        for column, target in zip(blocks, summed, strict=True):
            check()
            kernels.multiply(self._damping, 1.0, column, self._x)
            kernels.restrict(self._x, borders, target)
        self._coarser = _Grid(_symmetric(summed), stencil.coarser_borders(borders), empty, check)

    def cycle(self) -> np.ndarray:
        """Return about (D² + H)⁻¹ `rhs`, in an array that the next cycle overwrites."""
        if self._dense is not None:
            self._x[...] = (self._dense @ self.rhs.ravel()).reshape(self._x.shape)
            return self._x
        kernels.multiply(self._inverse, self._steps[0], self.rhs, self._x)  # the step from zero
        self._smooth(self._steps[1:])
        if coarser := self._coarser:
            self._relax(False, DAMPING, DAMPING)  # the damped residual
            kernels.restrict(self._spare, self._borders, coarser.rhs)
            kernels.prolong(coarser.cycle(), coarser._borders, self._damping, self._x)
            self._smooth(self._steps)
        return self._x

    def _smooth(self, steps: np.ndarray) -> None:
        for step in steps:
            self._relax(True, step, LAPLACIAN_BOUND)
            self._x, self._spare = self._spare, self._x

    def _relax(self, keep: bool, factor: float, shift: float) -> None:
        """Put factor (shift + H)⁻¹ times the residual into `_spare`, with x added if `keep`."""
        self._check()
        x, rhs, blocks, borders, out = self._x, self.rhs, self._blocks, self._borders, self._spare
        if len(x) == 1:
            kernels.relax_alone(x[0], keep, factor, shift, rhs[0], blocks[0, 0], borders, out[0])
        elif shift == DAMPING:
            kernels.relax(x, keep, factor / DAMPING, self._damping, rhs, blocks, borders, out)
        else:
            kernels.relax(x, keep, factor, self._inverse, rhs, blocks, borders, out)

    def _shifted_inverse(self, shift: float) -> tuple[np.ndarray, float]:
        """Return (shift + H)⁻¹ in each pixel, and a bound on its eigenvalues."""
        inverse, largest = self._empty(self._blocks.shape, self._blocks.dtype), 0.0
        for face in range(self._blocks.shape[2]):
            self._check()
            largest = max(largest, kernels.invert_blocks(self._blocks, shift, face, inverse))
        return inverse, largest


def _symmetric(blocks: np.ndarray) -> np.ndarray:
    """Mirror, in place, the entries that came from the smaller of their two columns of H."""
    for k in range(len(blocks)):
        blocks[k, k + 1 :] = blocks[k + 1 :, k]
    return blocks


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
