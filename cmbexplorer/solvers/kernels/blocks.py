"""Small dense algebra in each pixel, for 8 pixels at a time. See `rows` for the layout."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import types

from cmbexplorer.compiled import bare_kernel, inner
from cmbexplorer.solvers.kernels.lanes import (
    LANES,
    larger,
    load,
    root,
    store,
    zero,
)
from cmbexplorer.solvers.kernels.stencil import LAPLACIAN_BOUND

DAMPING = 3.0  # the c of `cycle.grids`; 2 to 4 serve alike


@inner
def _down_column(work: np.ndarray, triangle: int, j: int, x: int, start: int, stop: int) -> Any:
    """Return Σ triangle[i, j] x[i] for start ≤ i < stop. Both are offsets in `work`."""
    sums = zero()
    for i in range(start, stop):
        sums += load(work, triangle + ((i * (i + 1) >> 1) + j) * LANES) * load(work, x + i * LANES)
    return sums


@bare_kernel
def factorise(
    blocks: np.ndarray,
    gain: float,
    inside: np.ndarray,
    out: np.ndarray,
    damped: np.ndarray,
    work: np.ndarray,
) -> None:
    """For H = gain · blocks on one face, set `out` to the triangular K with KᵀK = (64 + H)⁻¹.

    Or, unless `damped` is empty: out ← c (c + H)⁻¹; damped ← cH (c + H)⁻¹, with one entry's map
    after another; and `work`[0, 0] rises to a bound on the eigenvalues of `out`. `work` is
    (m + 3, m, 8) zeros.
    """
    size, none, block = work.shape[1], zero(), blocks.shape[2] * LANES
    chunk, shift = size * LANES, DAMPING if damped.size else LAPLACIAN_BOUND
    excess, column, inverse = chunk, 2 * chunk, 3 * chunk
    pixels = blocks.size // blocks.shape[2]
    for pixel in range(0, pixels, LANES):
        at, row = pixel * blocks.shape[2], 0
        for k in range(size):  # row k of Cholesky's L goes into `column`, then that of its inverse
            rest = gain * load(blocks, at + row + k * LANES)
            for j in range(k):
                value, earlier = none, inverse + (j * (j + 1) >> 1) * LANES
                for i in range(0, (j + 1) * LANES, LANES):
                    value += gain * load(work, earlier + i) * load(blocks, at + row + i)
                store(work, column + j * LANES, value)
                rest -= value * value
            rest = larger(rest, 0)  # the pivot less the shift, which rounding can make negative
            pivot = load(inside, 0) / root(shift + rest)
            store(work, excess + k * LANES, rest * pivot * pivot)
            for j in range(k):
                value = _down_column(work, inverse, j, column, j, k)
                store(work, inverse + row + j * LANES, none - value * pivot)
            store(work, inverse + row + k * LANES, pivot)
            row += (k + 1) * LANES
        if damped.size == 0:
            for i in range(0, block, LANES):
                store(out, at + i, load(work, inverse + i))
            continue
        for k in range(size):
            for i in range(k, size):
                entry = load(work, inverse + ((i * (i + 1) >> 1) + k) * LANES)
                store(work, column + i * LANES, shift * entry)
            sizes, row = none, k * (k + 1) >> 1
            for j in range(size):
                value = _down_column(work, inverse, j, column, j if j > k else k, size)
                sizes += larger(value, none - value)
                if j <= k:
                    store(out, at + (row + j) * LANES, value)
                    store(damped, (row + j) * pixels + pixel, -shift * value)
            store(work, 0, larger(load(work, 0), sizes))  # Gershgorin's bound
            # The diagonal is c (1 − value), here without the cancellation where H is small.
            rest = _down_column(work, inverse, k, column, k + 1, size)
            store(
                damped, (row + k) * pixels + pixel, shift * (load(work, excess + k * LANES) - rest)
            )


def mix_chunks(
    matrix: np.ndarray, maps: np.ndarray, weights: np.ndarray | None, out: np.ndarray | None
) -> np.ndarray:
    """out ← matrix · (weights × maps) in each pixel. Return the sum of squares of each new map.

    The arrays are (count, chunks, 8) with any first two strides, so this packs and unpacks too.
    """
    work, none = np.zeros((sum(matrix.shape), LANES)), np.empty((0, 0, LANES))
    weights = none if weights is None else np.broadcast_to(weights, maps.shape)
    _mixer()(matrix, maps, weights, none if out is None else out, work)
    return work[: len(matrix)].sum(axis=1)


@cache
def _mixer() -> Callable[..., None]:
    """Compile `_mix` once for every layout, where Numba would do so for each."""
    matrix, maps = (types.Array(types.float64, axes, "A", readonly=True) for axes in (2, 3))
    arguments = matrix, maps, maps, types.float64[:, :, :], types.float64[:, ::1]
    return bare_kernel(_mix, signature_or_function=types.none(*arguments))


def _mix(
    matrix: np.ndarray, maps: np.ndarray, weights: np.ndarray, out: np.ndarray, work: np.ndarray
) -> None:
    count, given = matrix.shape
    for chunk in range(maps.shape[1]):
        for j in range(given):
            value = load(maps, (j * maps.strides[0] + chunk * maps.strides[1]) >> 3)
            if weights.size:
                value *= load(weights, (j * weights.strides[0] + chunk * weights.strides[1]) >> 3)
            store(work, (count + j) * LANES, value)
        for k in range(count):
            value = zero()
            for j in range(given):
                factor = matrix[k, j]
                if factor != 0:
                    value += factor * load(work, (count + j) * LANES)
            store(work, k * LANES, load(work, k * LANES) + value * value)
            if out.size:
                store(out, (k * out.strides[0] + chunk * out.strides[1]) >> 3, value)
