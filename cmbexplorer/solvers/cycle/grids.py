"""A multigrid cycle that approximates (D² + H)⁻¹, with a matrix stored on the last grid only.

Each coarser grid has the same stencil, and H summed over its pixels. The cycle is symmetric and
positive definite, as conjugate gradients need. It takes Kr and gives w, where the answer is Kᵀw:
`kernels.relaxation` says why.

At the edge of a mask H jumps from huge to zero. Summed as it is, it would pin the coarse grids ever
further into the gap, and the iterations would triple. So a correction is damped by c / (c + H),
which keeps it out of pixels that the data already fix, and the coarse grid sees cH / (c + H).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import DTypeLike

from cmbexplorer.solvers.cycle.packing import (
    Allocator,
    aligned,
    by_pixel,
    nothing,
    packed_chunks,
    packed_shape,
)
from cmbexplorer.solvers.cycle.sweeps import Mesh, Sweeper
from cmbexplorer.solvers.kernels import stencil
from cmbexplorer.solvers.kernels.blocks import DAMPING, factorise, mix_chunks
from cmbexplorer.solvers.kernels.lanes import LANES
from cmbexplorer.solvers.kernels.polynomial import chebyshev_nodes
from cmbexplorer.solvers.kernels.relaxation import smooth
from cmbexplorer.solvers.kernels.stencil import LAPLACIAN_BOUND
from cmbexplorer.solvers.kernels.transfer import prolong, restrict
from cmbexplorer.threads import parallel_map

DENSE_UNKNOWNS = 100  # a grid this small is inverted
ROUGH = 1 / 12  # the smoother damps the eigenvalues of (64 + H)⁻¹(D² + H) from this to 1
SMOOTHING_DEGREE = 3
SOLVED_FROM = 1 / 12
POLYNOMIAL_ERROR = 0.03  # where H is so large that smoothing alone solves a grid
TWICE = ()


@dataclass(frozen=True)
class Diagonal:
    """H = gain · blocks, which are packed. `least` is known to be below all its eigenvalues."""

    blocks: np.ndarray
    gain: float = 1.0
    least: float = 0.0

    @property
    def size(self) -> int:
        """The number of rows in a block."""
        return math.isqrt(2 * self.blocks.shape[3])


class Grid:
    """D² + H on one grid, and the coarser grids below it. `b` is the input of the next cycle."""

    def __init__(
        self, mesh: Mesh, h: Diagonal, dtype: DTypeLike, empty: Allocator, check: Callable[[], None]
    ) -> None:
        self._mesh, self._check = mesh, check
        self._faces = replace(mesh, planes=len(h.blocks), turns=None)
        self.factors = aligned(empty, h.blocks.shape, dtype)
        self._factorise(h, self.factors)
        shape = packed_shape(mesh.planes, mesh.side, h.size)
        self.b = self._w = aligned(empty, shape, dtype)
        self._dense: np.ndarray | None = None
        self._coarser: Grid | None = None
        joined = 1 if mesh.borders is None else mesh.planes
        if joined * mesh.side**2 * h.size <= DENSE_UNKNOWNS or mesh.side == 1:
            self._dense, self._w = _dense_inverse(mesh, h, self.factors), np.zeros(shape, dtype)
            return
        lowest = h.least / (LAPLACIAN_BOUND + h.least)
        if lowest < SOLVED_FROM:
            self._damping = aligned(empty, h.blocks.shape, dtype)
            faces, *_, entries, _ = h.blocks.shape
            damped = aligned(empty, (faces, *packed_shape(entries, mesh.side, 1)))
            least = max(h.least, DAMPING / self._factorise(h, self._damping, damped) - DAMPING)
            lowest = least / (LAPLACIAN_BOUND + least)
        if lowest >= SOLVED_FROM:
            self._steps = _solving_steps(lowest)
            self._x = nothing(dtype)
        else:
            self._steps = _steps(ROUGH, SMOOTHING_DEGREE)
            self._x = aligned(empty, shape, dtype)
            summed = _summed(self._faces, damped, empty)
            del damped
            coarse = Diagonal(summed, least=16 * DAMPING * least / (DAMPING + least))
            self._coarser = Grid(mesh.coarser, coarse, dtype, empty, check)
        if len(self._steps) > 1:
            self._w = aligned(empty, shape, dtype)
            self._sweep = Sweeper(mesh, h.size, dtype, 2 * len(self._steps) + 2)

    def cycle(self) -> tuple[np.ndarray, float | None]:
        """Return w, which the next cycle overwrites, and bᵀw; or `b` itself and None."""
        if self._dense is not None:
            b = by_pixel(self.b).reshape(-1, len(self._dense))
            w, (planes, n, _, size, _) = b @ self._dense, self.b.shape
            pixels = w.reshape(planes, n, -1, min(n, LANES), size)
            self._w[..., :n] = pixels.swapaxes(3, 4)
            return self._w, float(np.vdot(b, w))
        steps, coarser, last = self._steps, self._coarser, nothing(self.b.dtype)
        if len(steps) == 1:
            return self.b, None
        if coarser is None:
            return self._w, self._smooth(steps[0], steps[1:], last)
        self._smooth(steps[0], np.append(steps[1:], 1.0), self._damping)
        for again in range(2 if self._mesh.side in TWICE else 1):
            if again:
                self._smooth(0.0, np.append(steps, 1.0), self._damping)
            self._sweep(restrict, 1, (self._w,), coarser.factors, coarser.b)
            self._sweep(prolong, 1, (coarser.cycle()[0], coarser.factors), self._damping, self._x)
        return self._w, self._smooth(0.0, steps, last)

    def _smooth(self, opening: float, steps: np.ndarray, damping: np.ndarray) -> float:
        self._check()
        read, rest = (self.b, self.factors), (opening, steps, damping, self._w)
        if opening:
            return self._sweep(smooth, 2 * len(steps), read, self._x, *rest)
        return self._sweep(smooth, 2 * len(steps), (*read, self._x), *rest)

    def _factorise(self, h: Diagonal, out: np.ndarray, damped: np.ndarray | None = None) -> float:
        """Run `factorise` on all the faces, and return its bound."""

        def one(share: slice) -> float:
            work = aligned(np.zeros, (h.size + 3, h.size, LANES))
            for face in range(share.start, share.stop):
                self._check()
                entries = nothing() if damped is None else damped[face]
                factorise(h.blocks[face], h.gain, self._mesh.inside, out[face], entries, work)
            return work[0, 0].max()

        return max(parallel_map(one, self._faces.shares(h.size)))


def _summed(faces: Mesh, damped: np.ndarray, empty: Allocator) -> np.ndarray:
    """Return the coarser grid's packed blocks, from each face's maps of their entries."""
    count, entries = damped.shape[:2]
    maps = aligned(empty, (entries, *packed_shape(count, faces.side // 2, 1)))
    sweep = Sweeper(faces, 1, float, 1)
    for entry, coarse in enumerate(maps):
        sweep(restrict, 1, (np.ascontiguousarray(damped[:, entry]),), nothing(), coarse)
    if entries == 1:
        return maps[0]
    summed = aligned(empty, packed_shape(count, faces.side // 2, entries))
    mix_chunks(np.eye(entries), packed_chunks(maps), None, packed_chunks(summed[None]))
    return summed


def _steps(lowest: float, degree: int) -> np.ndarray:
    """Return Chebyshev's ω for the eigenvalues from `lowest` to 1, stretched so the last is 1."""
    nodes = chebyshev_nodes(0, 1, degree)[::-1]
    return 1 / (lowest + (1 - lowest) * nodes / nodes[-1])


def _solving_steps(lowest: float) -> np.ndarray:
    """Return the fewest `_steps` that leave `POLYNOMIAL_ERROR`, which is largest at `lowest`."""
    degree = 1
    while np.prod(1 - lowest * (steps := _steps(lowest, degree))) > POLYNOMIAL_ERROR:
        degree += 1
    return steps


@lru_cache(maxsize=8)
def _face_square(side: int) -> np.ndarray:
    d = stencil.laplacian_matrix(stencil.own_borders(side)).toarray()
    return d @ d


def _dense_inverse(mesh: Mesh, h: Diagonal, factors: np.ndarray) -> np.ndarray:
    """Return (K (D² + H) Kᵀ)⁻¹ on the planes that are joined, with a pixel's maps side by side."""
    if mesh.borders is None:
        square = _face_square(mesh.side)
    else:
        d = stencil.laplacian_matrix(mesh.borders, mesh.turns).toarray()
        square = d @ d
    own, (rows, columns) = np.arange(len(square)), np.tril_indices(h.size)
    blocks, k = np.zeros((2, len(own), h.size, h.size))
    entries = np.resize(by_pixel(h.blocks), (len(own), len(rows)))
    blocks[:, rows, columns] = blocks[:, columns, rows] = h.gain * entries
    k[:, rows, columns] = np.resize(by_pixel(factors), entries.shape)
    flat = k.reshape(-1, h.size)
    matrix = (flat @ flat.T).reshape(2 * k.shape[:2]) * square[:, None, :, None]
    matrix[own, :, own] += k @ blocks @ k.mT
    matrix = matrix.reshape(len(flat), -1)
    # The shift keeps the inverse positive where H is below the rounding of D².
    inverse = np.linalg.inv(matrix + 4 * np.finfo(float).eps * np.eye(len(flat)))
    return (inverse + inverse.T) / 2
