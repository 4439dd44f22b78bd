"""The steps of preconditioned CG, in float64. See `rows`, and `relaxation` for K."""

import numpy as np

from cmbexplorer.compiled import bare_kernel
from cmbexplorer.solvers.kernels.lanes import (
    LANES,
    around,
    gather,
    load,
    store,
    summed,
    times_lower,
    times_symmetric,
    times_upper,
    total,
    zero,
)
from cmbexplorer.solvers.kernels.rows import (
    FIRST,
    Maps,
    fetch_row,
    laplacian_row,
    packed_at,
    surround,
)


@bare_kernel
def operate(
    p: np.ndarray,
    blocks: np.ndarray,
    gain: float,
    inside: np.ndarray,
    alpha: float,
    r: np.ndarray,
    factors: np.ndarray,
    unit: float,
    b: np.ndarray,
    maps: Maps,
    work: np.ndarray,
    windows: np.ndarray,
) -> float:
    """With q = (D² + gain · blocks) p: return pᵀq if α = 0, or else do the following.

    r ← r − αq and b ← Kr / unit, and return bᵀb. Making q twice costs less than storing it.
    `inside` is 1 in the lanes that hold pixels, and 0 in the padding.
    """
    sums, shrink, length = zero(), 1 / unit, alpha * load(inside, 0)
    for index in range(windows.size):
        window = windows[index]
        pitch = window.pitch
        for j in range(-2, window.rows):
            if window.first == 0 and j + 2 < window.rows:
                fetch_row(p, maps, work, window, j + 2)
            if window.last > 0 and 0 <= j + 1 < window.rows:
                laplacian_row(work, window, FIRST + 1, j + 1)
            if window.last < 2 or j < 0:
                continue
            rows = surround(work, window, FIRST + 1, j)
            at, k_at = packed_at(p.shape, window, j), packed_at(blocks.shape, window, j)
            for i in range(0, window.side, LANES):
                place, block = at + i * len(maps), k_at + i * blocks.shape[3]
                direction = gather(p, place, LANES, maps)
                q = around(work, rows, i, pitch, maps) - 4 * gather(work, rows[1] + i, pitch, maps)
                q += gain * times_symmetric(blocks, block, direction)
                if alpha == 0:
                    sums += summed(q * direction)
                    continue
                value = gather(r, place, LANES, maps) - length * q
                store(r, place, value)
                value = shrink * times_lower(factors, block, value)
                store(b, place, value)
                sums += summed(value * value)
    return total(sums)


@bare_kernel
def redirect(
    x: np.ndarray,
    alpha: float,
    p: np.ndarray,
    beta: float,
    factors: np.ndarray,
    unit: float,
    w: np.ndarray,
    scale: np.ndarray,
    maps: Maps,
    squares: np.ndarray,
) -> None:
    """x ← x + αp, then p ← z + βp with z = unit Kᵀw, on one plane.

    `squares` (m, 8) gains those of z, times those of `scale` if it has any.
    """
    sums, wide = gather(squares, 0, LANES, maps), zero() + unit
    for pixel in range(0, x.size // len(maps), LANES):
        at = pixel * len(maps)
        z = times_upper(factors, pixel * factors.shape[2], wide * gather(w, at, LANES, maps))
        old = gather(p, at, LANES, maps)
        store(x, at, gather(x, at, LANES, maps) + alpha * old)
        store(p, at, z + beta * old)
        if scale.size:
            z *= gather(scale, at, LANES, maps)
        sums += z * z
    store(squares, 0, sums)
