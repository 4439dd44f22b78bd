"""Compiled operations on stacks of maps, (m, F, n, n), each in one pass through memory."""

import numpy as np

from cmbexplorer.compiled import kernel

CHUNK = 512  # pixels that are worked on together, so that they stay in the first cache


@kernel
def add_scaled(out: np.ndarray, factor: float, x: np.ndarray) -> None:
    """out ← out + factor x, for 1-D arrays."""
    for i in range(len(out)):
        out[i] += factor * x[i]


@kernel
def dot(x: np.ndarray, y: np.ndarray) -> float:
    """Return xᵀy, for 1-D arrays."""
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


@kernel
def redirect(p: np.ndarray, beta: float, z: np.ndarray) -> None:
    """p ← z + βp."""
    p, z = p.reshape(-1), z.reshape(-1)
    for i in range(len(p)):
        p[i] = z[i] + beta * p[i]


@kernel
def advance(x: np.ndarray, r: np.ndarray, alpha: float, p: np.ndarray, q: np.ndarray) -> np.ndarray:
    """x ← x + αp and r ← r − αq. Return the norm of each new map, of x and of r: (2, m)."""
    squares = np.zeros((2, len(x)))
    for k in range(len(x)):
        xk, rk, pk, qk = x[k].reshape(-1), r[k].reshape(-1), p[k].reshape(-1), q[k].reshape(-1)
        xx = rr = 0.0
        for i in range(len(xk)):
            xk[i] += alpha * pk[i]
            rk[i] -= alpha * qk[i]
            xx += xk[i] * xk[i]
            rr += rk[i] * rk[i]
        squares[0, k], squares[1, k] = xx, rr
    return np.sqrt(squares)


@kernel
def mix_rows(weights: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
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
def mixed_norms(matrix: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the 2-norm of each map of ``mix(matrix, x)``, without storing those maps."""
    maps = x.reshape(len(x), -1)
    squares, work = np.zeros(len(matrix)), np.empty(min(CHUNK, maps.shape[1]))
    for start in range(0, maps.shape[1], CHUNK):
        mixed, chunk = work[: maps.shape[1] - start], maps[:, start : start + CHUNK]
        for k in range(len(matrix)):
            mix_rows(matrix[k], chunk, mixed)
            squares[k] += dot(mixed, mixed)
    return np.sqrt(squares)
