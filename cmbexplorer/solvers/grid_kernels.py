"""The compiled steps of a multigrid cycle for D² + H, where H is a b × b block in each pixel.

Maps are (b, F, n, n) and blocks are (b, b, F, n, n). For b = 1, H is ρN.
"""

import numpy as np

from cmbexplorer.compiled import kernel
from cmbexplorer.solvers.stencil import laplacian_row, squared_row
from cmbexplorer.solvers.system import LAPLACIAN_BOUND
from cmbexplorer.solvers.vectors import dot


@kernel
def _add_block_row(
    blocks: np.ndarray, x: np.ndarray, k: int, face: int, j: int, out: np.ndarray
) -> None:
    for other in range(len(x)):
        entry, row = blocks[k, other, face, j], x[other, face, j]
        for i in range(len(out)):
            out[i] += entry[i] * row[i]


@kernel
def apply(x: np.ndarray, blocks: np.ndarray, borders: np.ndarray, out: np.ndarray) -> float:
    """out ← (D² + H) x. Return xᵀout."""
    size, faces, n, _ = x.shape
    ring, total = np.empty((size, 3, n + 2), x.dtype), 0.0
    for face in range(faces):
        for j in range(n):
            for k in range(size):
                squared_row(x[k], borders, face, j, ring[k], out[k, face, j])
                _add_block_row(blocks, x, k, face, j, out[k, face, j])
                total += dot(x[k, face, j], out[k, face, j])
    return total


@kernel
def _residual_row(
    x: np.ndarray,
    rhs: np.ndarray,
    blocks: np.ndarray,
    borders: np.ndarray,
    face: int,
    j: int,
    ring: np.ndarray,
    out: np.ndarray,
) -> None:
    for k in range(len(x)):
        row, wanted = out[k], rhs[k, face, j]
        squared_row(x[k], borders, face, j, ring[k], row)
        _add_block_row(blocks, x, k, face, j, row)
        for i in range(len(row)):
            row[i] = wanted[i] - row[i]


@kernel
def residual(
    x: np.ndarray, rhs: np.ndarray, blocks: np.ndarray, borders: np.ndarray, out: np.ndarray
) -> None:
    """out ← rhs − (D² + H) x."""
    size, faces, n, _ = x.shape
    ring, rows = np.empty((size, 3, n + 2), x.dtype), np.empty((size, n), x.dtype)
    for face in range(faces):
        for j in range(n):
            _residual_row(x, rhs, blocks, borders, face, j, ring, rows)
            for k in range(size):
                row, target = rows[k], out[k, face, j]
                for i in range(n):
                    target[i] = row[i]


@kernel
def relax(
    x: np.ndarray,
    rhs: np.ndarray,
    blocks: np.ndarray,
    inverse: np.ndarray,
    borders: np.ndarray,
    omega: float,
    from_zero: bool,
    out: np.ndarray,
) -> None:
    """out ← x + ω M⁻¹ (rhs − (D² + H) x), with M⁻¹ = `inverse`. `from_zero` takes x as zero."""
    size, faces, n, _ = x.shape
    ring, rows = np.empty((size, 3, n + 2), x.dtype), np.empty((size, n), x.dtype)
    zeros, step = np.zeros(n, x.dtype), x.dtype.type(omega)
    for face in range(faces):
        for j in range(n):
            if not from_zero:
                _residual_row(x, rhs, blocks, borders, face, j, ring, rows)
            for k in range(size):
                target = out[k, face, j]
                start = zeros if from_zero else x[k, face, j]
                left = rhs[0, face, j] if from_zero else rows[0]
                entry = inverse[k, 0, face, j]
                for i in range(n):
                    target[i] = start[i] + step * entry[i] * left[i]
                for other in range(1, size):
                    left = rhs[other, face, j] if from_zero else rows[other]
                    entry = inverse[k, other, face, j]
                    for i in range(n):
                        target[i] += step * entry[i] * left[i]


@kernel
def invert_blocks(blocks: np.ndarray, out: np.ndarray) -> float:
    """out ← (64 + H)⁻¹ in each pixel, by Gauss-Jordan elimination. Return its largest trace."""
    size, _, faces, n, _ = blocks.shape
    work, factor, largest = np.empty((size, size, n)), np.empty(n), 0.0
    for face in range(faces):
        for j in range(n):
            for k in range(size):
                for other in range(size):
                    shift = LAPLACIAN_BOUND if k == other else 0.0
                    for i in range(n):
                        work[k, other, i] = blocks[k, other, face, j, i] + shift
            for pivot in range(size):
                for i in range(n):
                    factor[i], work[pivot, pivot, i] = 1 / work[pivot, pivot, i], 1.0
                for other in range(size):
                    for i in range(n):
                        work[pivot, other, i] *= factor[i]
                for k in range(size):
                    if k == pivot:
                        continue
                    for i in range(n):
                        factor[i], work[k, pivot, i] = work[k, pivot, i], 0.0
                    for other in range(size):
                        for i in range(n):
                            work[k, other, i] -= factor[i] * work[pivot, other, i]
            factor[:] = 0.0
            for k in range(size):
                for i in range(n):
                    factor[i] += work[k, k, i]
                for other in range(size):
                    for i in range(n):
                        out[k, other, face, j, i] = work[k, other, i]
            for i in range(n):
                largest = max(largest, factor[i])
    return largest


@kernel
def prolong(coarse: np.ndarray, borders: np.ndarray, x: np.ndarray) -> None:
    """x ← x + P coarse: half the parent pixel, and a quarter of each of its two nearest neighbours.

    Repeated, this tends to a C¹ spline, as D² needs. It uses no diagonal neighbour, so it also
    works where only three faces meet. `borders` is the coarse grid's table.
    """
    size, faces, n, _ = coarse.shape
    row, beside = np.empty(n + 2, x.dtype), np.empty(n, x.dtype)
    half, quarter = x.dtype.type(0.5), x.dtype.type(0.25)
    for k in range(size):
        flat = coarse[k].reshape(-1)
        for face in range(faces):
            for fine_j in range(2 * n):
                j = fine_j // 2
                near = j + (1 if fine_j % 2 else -1)
                own, target = coarse[k, face, j], x[k, face, fine_j]
                row[0], row[n + 1] = flat[borders[face, 0, j]], flat[borders[face, 1, j]]
                for i in range(n):
                    row[i + 1] = own[i]
                if 0 <= near < n:
                    other = coarse[k, face, near]
                else:
                    other = beside
                    for i in range(n):
                        beside[i] = flat[borders[face, 2 if near < 0 else 3, i]]
                for i in range(n):
                    shared = half * own[i] + quarter * other[i]
                    target[2 * i] += shared + quarter * row[i]
                    target[2 * i + 1] += shared + quarter * row[i + 2]


@kernel
def restrict(x: np.ndarray, borders: np.ndarray, coarse: np.ndarray) -> None:
    """coarse ← 4 Pᵀx, which is 4x + Dx summed over each 2 × 2 block of pixels.

    The factor 4 keeps the coarse operator in the form D² + H. `borders` is the fine grid's table.
    """
    size, faces, n, _ = coarse.shape
    lower, upper = np.empty(2 * n, x.dtype), np.empty(2 * n, x.dtype)
    four = x.dtype.type(4)
    for k in range(size):
        for face in range(faces):
            for j in range(n):
                laplacian_row(x[k], borders, face, 2 * j, lower)
                laplacian_row(x[k], borders, face, 2 * j + 1, upper)
                first, second, target = x[k, face, 2 * j], x[k, face, 2 * j + 1], coarse[k, face, j]
                for i in range(2 * n):
                    lower[i] += upper[i] + four * (first[i] + second[i])
                for i in range(n):
                    target[i] = lower[2 * i] + lower[2 * i + 1]
