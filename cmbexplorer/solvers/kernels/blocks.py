"""Small dense algebra in each pixel, for 8 pixels at a time. See `rows` for the layout."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import types

from cmbexplorer.compiled import bare_kernel, inner
from cmbexplorer.solvers.kernels.lanes import (
    LANES,
    gather,
    larger,
    load,
    root,
    scatter,
    store,
    zero,
)

TOGETHER = (0, 1, 2, 3)  # the chunks that `_mix` takes at a time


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
    c: float,
    inside: np.ndarray,
    factors: np.ndarray,
    damping: np.ndarray,
    damped: np.ndarray,
    work: np.ndarray,
) -> None:
    """For H = gain · blocks on one face, fill in those of three arrays that are not empty.

    `factors` gets the triangular K with KᵀK = (c + H)⁻¹. Or else `damping` gets c (c + H)⁻¹, and
    `damped` gets cH (c + H)⁻¹, with one entry's map after another. `work` is (m + 3, m, 8) zeros,
    and its first row rises to a bound on the eigenvalues of the damping.
    """
    size, none, block = work.shape[1], zero(), blocks.shape[2] * LANES
    chunk = size * LANES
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
            rest = larger(rest, 0)  # the pivot less c, which rounding can make negative
            pivot = load(inside, 0) / root(c + rest)
            store(work, excess + k * LANES, rest * pivot * pivot)
            for j in range(k):
                value = _down_column(work, inverse, j, column, j, k)
                store(work, inverse + row + j * LANES, none - value * pivot)
            store(work, inverse + row + k * LANES, pivot)
            row += (k + 1) * LANES
        if factors.size:
            for i in range(0, block, LANES):
                store(factors, at + i, load(work, inverse + i))
            continue
        for k in range(size):
            for i in range(k, size):
                entry = load(work, inverse + ((i * (i + 1) >> 1) + k) * LANES)
                store(work, column + i * LANES, c * entry)
            sizes, row = none, k * (k + 1) >> 1
            for j in range(size):
                value = _down_column(work, inverse, j, column, j if j > k else k, size)
                sizes += larger(value, none - value)
                if j <= k and damping.size:
                    store(damping, at + (row + j) * LANES, value)
                if j < k and damped.size:
                    store(damped, (row + j) * pixels + pixel, -c * value)
            store(work, 0, larger(load(work, 0), sizes))  # Gershgorin's bound
            if damped.size:  # c (1 − damping), without the cancellation where H is small
                rest = load(work, excess + k * LANES)
                rest -= _down_column(work, inverse, k, column, k + 1, size)
                store(damped, (row + k) * pixels + pixel, c * rest)


def mix_chunks(
    matrix: np.ndarray, maps: np.ndarray, weights: np.ndarray | None, out: np.ndarray | None
) -> np.ndarray:
    """out ← matrix · (weights × maps) in each pixel. Return the sum of squares of each new map.

    The arrays are (count, chunks, 8) with any first two strides, so this packs and unpacks too.
    """
    if len(maps) != matrix.shape[1] or (out is not None and out[0].shape != maps[0].shape):
        raise ValueError("These maps do not have the shape that the system needs.")
    work, none = np.zeros((sum(matrix.shape), len(TOGETHER) * LANES)), np.empty((0, 0, LANES))
    weights = none if weights is None else np.broadcast_to(weights, maps.shape)
    whole = maps.shape[1] % len(TOGETHER) == 0
    _mixer()(matrix, maps, weights, none if out is None else out, whole, work)
    return work[: len(matrix), : None if whole else LANES].sum(axis=1)


@cache
def _mixer() -> Callable[..., None]:
    """Compile `_mix` once for every layout, where Numba would do so for each."""
    matrix, maps = (types.Array(types.float64, axes, "A", readonly=True) for axes in (2, 3))
    arguments = matrix, maps, maps, types.float64[:, :, :], types.boolean, types.float64[:, ::1]
    return bare_kernel(_mix, signature_or_function=types.none(*arguments))


@inner
def _chunks_at(strides: tuple[int, ...], k: int, chunk: int, whole: bool) -> tuple[int, int]:
    """Return the offset of a chunk of map k, and the step to the next that is taken with it."""
    return (k * strides[0] + chunk * strides[1]) >> 3, whole * strides[1] >> 3


def _mix(
    matrix: np.ndarray,
    maps: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
    whole: bool,
    work: np.ndarray,
) -> None:
    """Unless the chunks come in `whole` fours, as on the tiniest faces, each is done four times."""
    (count, given), width = matrix.shape, work.shape[1]
    for chunk in range(0, maps.shape[1], len(TOGETHER) if whole else 1):
        for j in range(given):
            at, step = _chunks_at(maps.strides, j, chunk, whole)
            value = gather(maps, at, step, TOGETHER)
            if weights.size:
                at, step = _chunks_at(weights.strides, j, chunk, whole)
                value *= gather(weights, at, step, TOGETHER)
            store(work, (count + j) * width, value)
        for k in range(count):
            value = matrix[k, 0] * gather(work, count * width, LANES, TOGETHER)
            for j in range(1, given):
                factor = matrix[k, j]
                if factor != 0:
                    value += factor * gather(work, (count + j) * width, LANES, TOGETHER)
            store(work, k * width, gather(work, k * width, LANES, TOGETHER) + value * value)
            if out.size:
                at, step = _chunks_at(out.strides, k, chunk, whole)
                scatter(out, at, step, value)
