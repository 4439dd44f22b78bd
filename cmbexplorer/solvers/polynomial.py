"""ρ / (D² + ρ) as a short polynomial in D², applied to a face in one pass through memory.

Where ρ is well above ‖D²‖ this equals the DCT solve to rounding, at a fraction of its cost. The
rows of a face flow through all the stages in turn, so nothing between them leaves the cache.
"""

import math

import numpy as np

from cmbexplorer.compiled import kernel
from cmbexplorer.solvers.system import LAPLACIAN_BOUND, chebyshev_nodes

TRUNCATION = 1e-12
MAX_DEGREE = 3  # beyond this the DCT is quicker


def nodes_for(rho: float) -> np.ndarray | None:
    """Return the points at which the polynomial equals ρ / (λ + ρ), or None if it is too long."""
    count = math.log(2 / TRUNCATION) / (2 * math.asinh(math.sqrt(rho / LAPLACIAN_BOUND)))
    if count > MAX_DEGREE + 1:
        return None
    return chebyshev_nodes(0, LAPLACIAN_BOUND, math.ceil(count))


def smooth(
    maps: np.ndarray, before: np.ndarray, rho: np.ndarray, after: np.ndarray, out: np.ndarray
) -> None:
    """Mix `maps` by `before`, apply each component's polynomial, and mix by `after` into `out`.

    The maps are (count, 1, n, n). A component whose polynomial is too long is left as it is.
    """
    degrees, gains = np.zeros(len(rho), np.int64), np.ones(len(rho))
    stages = np.zeros((len(rho), MAX_DEGREE, 2))
    for k, shift in enumerate(rho):
        if (t := nodes_for(shift)) is not None:
            # Newton's form: ρ/(t₀ + ρ) (1 + (t₀ − λ)/(t₁ + ρ) (1 + (t₁ − λ)/(t₂ + ρ) (...)))
            degrees[k], gains[k] = len(t) - 1, shift / (t[0] + shift)
            stages[k, : degrees[k]] = np.column_stack([t[:-1], 1 / (t[1:] + shift)])[::-1]
    _pipeline(maps, before * gains[:, None], degrees, stages, after, out)


@kernel
def mix_in_place(matrix: np.ndarray, maps: np.ndarray) -> None:
    """Mix (m, 1, n, n) maps by a square matrix, with a copy of one row of each."""
    n = maps.shape[-1]
    rows = np.empty((len(maps), n))
    for j in range(n):
        for k in range(len(maps)):
            row, copy = np.ascontiguousarray(maps[k, 0, j]), rows[k]
            for i in range(n):
                copy[i] = row[i]
        for k in range(len(maps)):
            _mix_rows(matrix[k], rows, np.ascontiguousarray(maps[k, 0, j]))


@kernel
def _mix_rows(weights: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """out ← Σ weights[c] rows[c], up to four rows to a pass."""
    count, done = len(weights), 0
    while done < count:
        a, wa, keep = np.ascontiguousarray(rows[done]), weights[done], done > 0
        if count - done >= 4:
            b, wb = np.ascontiguousarray(rows[done + 1]), weights[done + 1]
            c, wc = np.ascontiguousarray(rows[done + 2]), weights[done + 2]
            d, wd = np.ascontiguousarray(rows[done + 3]), weights[done + 3]
            for i in range(len(out)):
                out[i] = (out[i] if keep else 0.0) + wa * a[i] + wb * b[i] + wc * c[i] + wd * d[i]
            done += 4
        else:
            for i in range(len(out)):
                out[i] = (out[i] if keep else 0.0) + wa * a[i]
            done += 1


@kernel
def _stage_row(
    rings: np.ndarray, stage: int, j: int, g: np.ndarray, stages: np.ndarray, out: np.ndarray
) -> None:
    """Make row j of a stage from the stages before it: Dx if it is odd, and the next x if even."""
    n, source = len(g), rings[stage - 1]
    below, row, above = source[max(j - 1, 0) % 3], source[j % 3], source[min(j + 1, n - 1) % 3]
    if stage % 2:
        for i in range(n):
            out[i] = row[i] + row[i + 2] + below[i + 1] + above[i + 1] - 4 * row[i + 1]
        return
    x = rings[stage - 2, j % 3]
    node, scale = stages[stage // 2 - 1]
    for i in range(n):
        square = row[i] + row[i + 2] + below[i + 1] + above[i + 1] - 4 * row[i + 1]
        out[i] = g[i] + scale * (node * x[i + 1] - square)


@kernel
def _pipeline(
    maps: np.ndarray,
    before: np.ndarray,
    degrees: np.ndarray,
    stages: np.ndarray,
    after: np.ndarray,
    out: np.ndarray,
) -> None:
    """Repeat x ← g + s(t − D²)x from x = g, for each (t, s) of a component's stages.

    Each application of D runs one row behind the one before, and keeps its last three rows, with
    a copy of the border pixel at each end.
    """
    size, n, delay = len(degrees), maps.shape[-1], 2 * degrees.max()
    given, done = np.empty((2, delay + 1, size, n))  # rows of g, and of the last x
    rings = np.empty((size, delay, 3, n + 2))
    for newest in range(n + delay):
        for k in range(size):
            last = 2 * degrees[k]
            for stage in range(max(newest - n + 1, 0), min(last, newest) + 1):
                j = newest - stage
                g = given[j % (delay + 1), k]
                row = done[j % (delay + 1), k] if stage == last else rings[k, stage, j % 3, 1:-1]
                if stage:
                    _stage_row(rings[k], stage, j, g, stages[k], row)
                else:
                    _mix_rows(before[k], maps[:, 0, j], row)
                    for i in range(n if last else 0):
                        g[i] = row[i]
                if stage < last:
                    rings[k, stage, j % 3, 0], rings[k, stage, j % 3, -1] = row[0], row[-1]
        if newest >= delay:
            j = newest - delay
            for k in range(len(after)):
                _mix_rows(after[k], done[j % (delay + 1)], np.ascontiguousarray(out[k, 0, j]))
