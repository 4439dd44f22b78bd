"""D and D² without a matrix (Algorithm 1), a row at a time so that callers can fuse their work.

A map is (F, n, n), and `borders` (F, 4, n) holds the flat index of the pixel across each border:
x = 0, x = n − 1, y = 0 and y = n − 1. On an independent face a border pixel is its own neighbour,
which adds nothing to "neighbours minus degree". So one stencil serves both geometries.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from cmbexplorer.compiled import kernel


def borders_of(system: Any) -> np.ndarray:
    """Return the table of borders for the planes of an independent system."""
    if system.stokes == 1:
        return system.across
    if system.turns is not None:
        raise ValueError("Q and U cannot yet be solved on the sphere: use geometry 'faces'.")
    return np.concatenate([system.across, system.across + system.data[0, 0].size])


@lru_cache(maxsize=16)
def own_borders(n: int) -> np.ndarray:
    """Return the table of an independent face."""
    along = np.arange(n)
    return np.array([[along * n, along * n + n - 1, along, along + (n - 1) * n]], np.int64)


def coarser_borders(borders: np.ndarray) -> np.ndarray:
    """Return the table for faces of half the side."""
    n = borders.shape[-1]
    row, column = np.divmod(borders[..., ::2], n)
    return row // 2 * (n // 2) + column // 2


def laplacian_matrix(borders: np.ndarray) -> sparse.csr_array:
    """Return D assembled, for the methods that factorise it."""
    faces, _, n = borders.shape
    own = np.arange(faces * n * n).reshape(faces, n, n)
    neighbours = np.array([own - 1, own + 1, own - n, own + n])
    neighbours[0, :, :, 0], neighbours[1, :, :, -1] = borders[:, 0], borders[:, 1]
    neighbours[2, :, 0], neighbours[3, :, -1] = borders[:, 2], borders[:, 3]
    entries = np.ones(neighbours.size), (np.tile(own.ravel(), 4), neighbours.ravel())
    return sparse.csr_array(entries, shape=(own.size, own.size)) - 4 * sparse.eye_array(own.size)


@kernel
def _laplacian_at(flat: np.ndarray, borders: np.ndarray, pixel: int) -> float:
    n = borders.shape[2]
    row, i = divmod(pixel, n)
    face, j = divmod(row, n)
    left = pixel - 1 if i > 0 else borders[face, 0, j]
    right = pixel + 1 if i < n - 1 else borders[face, 1, j]
    below = pixel - n if j > 0 else borders[face, 2, i]
    above = pixel + n if j < n - 1 else borders[face, 3, i]
    return flat[left] + flat[right] + flat[below] + flat[above] - 4 * flat[pixel]


@kernel
def laplacian_row(x: np.ndarray, borders: np.ndarray, face: int, j: int, out: np.ndarray) -> None:
    """Set `out` (n,) to row j of a face of Dx."""
    n = borders.shape[2]
    flat, start = x.reshape(-1), (face * n + j) * n
    if j == 0 or j == n - 1:
        for i in range(n):
            out[i] = _laplacian_at(flat, borders, start + i)
        return
    below, row, above = x[face, j - 1], x[face, j], x[face, j + 1]
    four = x.dtype.type(4)
    for i in range(n - 2):
        out[i + 1] = row[i] + row[i + 2] + below[i + 1] + above[i + 1] - four * row[i + 1]
    out[0] = _laplacian_at(flat, borders, start)
    out[n - 1] = _laplacian_at(flat, borders, start + n - 1)


@kernel
def turn_ring(x: np.ndarray, borders: np.ndarray, face: int, j: int, ring: np.ndarray) -> None:
    """Put rows j − 1, j and j + 1 of a face of Dx into `ring` (3, n + 2), at j, j + 1, j + 2 mod 3.

    Each has the pixels beyond its two ends. Call it for j = 0, 1, ... in turn: only one row is new.
    """
    n = borders.shape[2]
    flat = x.reshape(-1)
    for new in range(-1 if j == 0 else j + 1, j + 2):
        slot = ring[(new + 1) % 3]
        if 0 <= new < n:
            laplacian_row(x, borders, face, new, slot[1:])
            slot[0] = _laplacian_at(flat, borders, borders[face, 0, new])
            slot[n + 1] = _laplacian_at(flat, borders, borders[face, 1, new])
        else:
            for i in range(n):
                slot[i + 1] = _laplacian_at(flat, borders, borders[face, 2 if new < 0 else 3, i])


@kernel
def squared_row(
    x: np.ndarray, borders: np.ndarray, face: int, j: int, ring: np.ndarray, out: np.ndarray
) -> None:
    """Set `out` (n,) to row j of a face of D²x. The rest is as in `turn_ring`."""
    turn_ring(x, borders, face, j, ring)
    below, row, above = ring[j % 3], ring[(j + 1) % 3], ring[(j + 2) % 3]
    four = x.dtype.type(4)
    for i in range(len(out)):
        out[i] = row[i] + row[i + 2] + below[i + 1] + above[i + 1] - four * row[i + 1]
