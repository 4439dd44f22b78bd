"""ρ / (D² + ρ) as a short polynomial in D², applied to a face in one pass through memory.

Where ρ is well above ‖D²‖ this equals the DCT solve to rounding, at a fraction of its cost. The
rows of a face flow through all the stages in turn, so nothing between them leaves the cache.
"""

import math

import numpy as np

from cmbexplorer.compiled import kernel
from cmbexplorer.solvers.system import LAPLACIAN_BOUND, chebyshev_nodes

TRUNCATION = 1e-12
MAX_DEGREE = 7  # beyond this the DCT is quicker


def nodes_for(rho: float) -> np.ndarray | None:
    """Return the points at which the polynomial equals ρ / (λ + ρ), or None if it is too long."""
    count = math.log(2 / TRUNCATION) / (2 * math.asinh(math.sqrt(rho / LAPLACIAN_BOUND)))
    if count > MAX_DEGREE + 1:
        return None
    return chebyshev_nodes(0, LAPLACIAN_BOUND, math.ceil(count))


def smooth(
    maps: np.ndarray, before: np.ndarray, rho: np.ndarray, after: np.ndarray, out: np.ndarray
) -> None:
    """Set `out` to `after` · p(D²) · `before` · `maps` on one face, each (count, 1, n, n).

    Component k gets the polynomial for ρₖ, or none if that is too long. `out` may be `maps`.
    """
    # Newton's form: p(λ) = c₀ + (λ − t₀)(c₁ + (λ − t₁)(c₂ + ...)), innermost first.
    degrees = np.zeros(len(rho), np.int64)
    stages, gains = np.zeros((len(rho), MAX_DEGREE, 2)), np.ones(len(rho))
    for k, shift in enumerate(rho):
        if (nodes := nodes_for(shift)) is not None:
            degrees[k] = len(nodes) - 1
            # p(λ) = ρ Σⱼ Πᵢ₍ᵢ﹤ⱼ₎ (tᵢ − λ) / Πᵢ₍ᵢ≤ⱼ₎ (tᵢ + ρ)
            stages[k, : degrees[k]] = np.column_stack([nodes[:-1], 1 / (nodes[1:] + shift)])[::-1]
            gains[k] = shift / (nodes[0] + shift)
    _pipeline(maps, before * gains[:, None], degrees, stages, after, out)


@kernel
def _mix_rows(weights: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """out ← Σ weights[c] rows[c], several rows to a pass."""
    count, done = len(weights), 0
    while done < count:
        a, wa = np.ascontiguousarray(rows[done]), weights[done]
        keep = done > 0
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
    given = np.empty((delay + 1, size, n))  # g, and then x in its place
    rings = np.empty((size, delay + 1, 3, n + 2))
    for newest in range(n + delay):
        for k in range(size):
            last = 2 * degrees[k]
            for stage in range(max(newest - n + 1, 0), min(last, newest) + 1):
                j = newest - stage
                g, ring = given[j % (delay + 1), k], rings[k, stage, j % 3]
                target = g if stage == last else ring[1:]
                if stage == 0:
                    _mix_rows(before[k], maps[:, 0, j], g)
                    if last:
                        for i in range(n):
                            ring[i + 1] = g[i]
                else:
                    source = rings[k, stage - 1]
                    row = source[j % 3]
                    below, above = source[max(j - 1, 0) % 3], source[min(j + 1, n - 1) % 3]
                    if stage % 2:
                        for i in range(n):
                            ring[i + 1] = (
                                row[i] + row[i + 2] + below[i + 1] + above[i + 1] - 4 * row[i + 1]
                            )
                    else:
                        x = rings[k, stage - 2, j % 3]
                        node, scale = stages[k, stage // 2 - 1]
                        for i in range(n):
                            square = (
                                row[i] + row[i + 2] + below[i + 1] + above[i + 1] - 4 * row[i + 1]
                            )
                            ring[i + 1] = g[i] + scale * (node * x[i + 1] - square)
                        if stage == last:
                            for i in range(n):
                                target[i] = ring[i + 1]
                ring[0], ring[n + 1] = ring[1], ring[n]
        if newest >= delay:
            j = newest - delay
            for k in range(len(after)):
                _mix_rows(after[k], given[j % (delay + 1)], np.ascontiguousarray(out[k, 0, j]))
