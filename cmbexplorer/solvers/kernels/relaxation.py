"""The compiled steps of a multigrid cycle for D² + H, where H is a b × b block in each pixel.

Maps are (b, F, n, n) and blocks are (b, b, F, n, n). For b = 1, H is ρN.
"""

import numpy as np

from cmbexplorer.compiled import kernel
from cmbexplorer.solvers.kernels.stencil import laplacian_row, squared_row, turn_ring
from cmbexplorer.solvers.kernels.vectors import add_scaled, dot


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
def _add_product_row(
    start: np.ndarray,
    factor: float,
    blocks: np.ndarray,
    rows: np.ndarray,
    k: int,
    face: int,
    j: int,
    out: np.ndarray,
) -> None:
    """out ← start + factor (blocks · rows)ₖ, for one row of pixels."""
    scale, entry, row = out.dtype.type(factor), blocks[k, 0, face, j], rows[0]
    for i in range(len(out)):
        out[i] = start[i] + scale * entry[i] * row[i]
    for other in range(1, len(rows)):
        entry, row = blocks[k, other, face, j], rows[other]
        for i in range(len(out)):
            out[i] += scale * entry[i] * row[i]


@kernel
def multiply(blocks: np.ndarray, factor: float, x: np.ndarray, out: np.ndarray) -> None:
    """out ← factor · blocks · x, in each pixel."""
    size, faces, n, _ = x.shape
    for face in range(faces):
        for j in range(n):
            for k in range(size):
                row = out[k, face, j]
                row[:] = 0
                _add_block_row(blocks, x, k, face, j, row)
                row *= x.dtype.type(factor)


@kernel
def relax(
    x: np.ndarray,
    keep: bool,
    factor: float,
    scaling: np.ndarray,
    rhs: np.ndarray,
    blocks: np.ndarray,
    borders: np.ndarray,
    out: np.ndarray,
) -> None:
    """out ← factor · scaling · (rhs − (D² + H) x), with x added if `keep`."""
    size, faces, n, _ = x.shape
    ring, rows = np.empty((size, 3, n + 2), x.dtype), np.empty((size, n), x.dtype)
    zeros = np.zeros(n, x.dtype)
    for face in range(faces):
        for j in range(n):
            for k in range(size):
                row, wanted = rows[k], rhs[k, face, j]
                squared_row(x[k], borders, face, j, ring[k], row)
                for other in range(size):
                    if other != k:
                        entry, value = blocks[k, other, face, j], x[other, face, j]
                        for i in range(n):
                            row[i] += entry[i] * value[i]
                entry, value = blocks[k, k, face, j], x[k, face, j]
                for i in range(n):
                    row[i] = wanted[i] - row[i] - entry[i] * value[i]
            for k in range(size):
                start = x[k, face, j] if keep else zeros
                _add_product_row(start, factor, scaling, rows, k, face, j, out[k, face, j])


@kernel
def relax_alone(
    x: np.ndarray,
    keep: bool,
    factor: float,
    shift: float,
    rhs: np.ndarray,
    h: np.ndarray,
    borders: np.ndarray,
    out: np.ndarray,
) -> None:
    """`relax` for one component's maps (F, n, n), with 1 / (shift + H) as the scaling.

    Most of a solve is spent here, and a division costs less than reading the scaling from memory.
    """
    faces, n, _ = x.shape
    ring, real = np.empty((3, n + 2), x.dtype), x.dtype.type
    kept, scale, offset, four = real(keep), real(factor), real(shift), real(4)
    for face in range(faces):
        for j in range(n):
            turn_ring(x, borders, face, j, ring)
            below, row, above = ring[j % 3], ring[(j + 1) % 3], ring[(j + 2) % 3]
            old, wanted, entry, new = x[face, j], rhs[face, j], h[face, j], out[face, j]
            for i in range(n):
                square = row[i] + row[i + 2] + below[i + 1] + above[i + 1] - four * row[i + 1]
                residual = wanted[i] - square - entry[i] * old[i]
                new[i] = kept * old[i] + scale * residual / (offset + entry[i])


@kernel
def invert_blocks(blocks: np.ndarray, shift: float, face: int, out: np.ndarray) -> float:
    """out ← (shift + H)⁻¹ on one face, by Gauss-Jordan elimination. Return its largest trace."""
    size, _, _, n, _ = blocks.shape
    factor, traces = np.empty(n, out.dtype), np.zeros(n, out.dtype)
    one = out.dtype.type(1)
    for j in range(n):
        for k in range(size):
            for other in range(size):
                entry, given = out[k, other, face, j], blocks[k, other, face, j]
                added = out.dtype.type(shift if k == other else 0)
                for i in range(n):
                    entry[i] = given[i] + added
        for pivot in range(size):
            entry = out[pivot, pivot, face, j]
            for i in range(n):
                factor[i], entry[i] = one / entry[i], one
            for other in range(size):
                entry = out[pivot, other, face, j]
                for i in range(n):
                    entry[i] *= factor[i]
            for k in range(size):
                if k == pivot:
                    continue
                entry = out[k, pivot, face, j]
                for i in range(n):
                    factor[i], entry[i] = entry[i], 0
                for other in range(size):
                    entry, given = out[k, other, face, j], out[pivot, other, face, j]
                    for i in range(n):
                        entry[i] -= factor[i] * given[i]
        factor[:] = 0
        for k in range(size):
            add_scaled(factor, one, out[k, k, face, j])
        for i in range(n):
            traces[i] = max(traces[i], factor[i])
    return traces.max()


@kernel
def prolong(coarse: np.ndarray, borders: np.ndarray, damping: np.ndarray, x: np.ndarray) -> None:
    """x ← x + damping · P coarse. `borders` is the coarse grid's table.

    P takes half of the parent pixel, and a quarter of each of its two nearest neighbours. Repeated,
    that tends to a C¹ spline, as D² needs. It uses no diagonal neighbour, so it also works where
    only three faces meet.
    """
    size, faces, n, _ = coarse.shape
    row, beside = np.empty(n + 2, x.dtype), np.empty(n, x.dtype)
    fine, start = np.empty((size, 2 * n), x.dtype), np.empty(2 * n, x.dtype)
    half, quarter = x.dtype.type(0.5), x.dtype.type(0.25)
    for face in range(faces):
        for fine_j in range(2 * n):
            j = fine_j // 2
            near = j + (1 if fine_j % 2 else -1)
            for k in range(size):
                flat, own, target = coarse[k].reshape(-1), coarse[k, face, j], fine[k]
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
                    target[2 * i] = shared + quarter * row[i]
                    target[2 * i + 1] = shared + quarter * row[i + 2]
            for k in range(size):
                target = x[k, face, fine_j]
                for i in range(2 * n):
                    start[i] = target[i]
                _add_product_row(start, 1.0, damping, fine, k, face, fine_j, target)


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
