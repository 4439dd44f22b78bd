"""D and D² without a matrix (Algorithm 1), a row at a time so that callers can fuse their work.

A map is (F, n, n), and `borders` (F, 4, n) holds the flat index of the pixel across each border:
x = 0, x = n − 1, y = 0 and y = n − 1. On an independent face a border pixel is its own neighbour,
which adds nothing to "neighbours minus degree". So one stencil serves both geometries.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cmbexplorer.compiled import bare_kernel, inner

LAPLACIAN_BOUND = 64.0  # ‖D²‖ is at most this


class Links(NamedTuple):
    """The value across each border is Σ factors × map[pixels]. Both are (planes, 4, n, terms)."""

    pixels: np.ndarray
    factors: np.ndarray


def links(borders: np.ndarray, turns: np.ndarray | None = None, stokes: int = 1) -> Links:
    """Return the links of the faces' planes: with Q and U, those of Q and then those of U."""
    step = len(borders) * borders.shape[-1] ** 2
    if turns is None:
        pixels = np.concatenate([borders + step * plane for plane in range(stokes)])[..., None]
        return Links(pixels, np.ones(pixels.shape))
    cos, sin, both = np.cos(turns), np.sin(turns), np.stack([borders, borders + step], -1)
    factors = np.concatenate([np.stack([cos, -sin], -1), np.stack([sin, cos], -1)])
    return Links(np.concatenate([both, both]), factors)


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


def laplacian_matrix(borders: np.ndarray, turns: np.ndarray | None = None) -> sparse.csr_array:
    """Return D assembled. With `turns` it acts on the faces of Q followed by those of U."""
    pixels, factors = links(borders, turns)
    n = borders.shape[-1]
    own = np.arange(len(pixels) * n * n).reshape(-1, n, n)
    edges = np.stack([own[..., 0], own[..., -1], own[:, 0], own[:, -1]], axis=1)
    before, after = (np.append(own[..., cut], own[:, cut]) for cut in (np.s_[:-1], np.s_[1:]))
    rows = np.concatenate([before, after, edges.repeat(pixels.shape[-1])])
    columns = np.concatenate([after, before, pixels.ravel()])
    entries = np.append(np.ones(2 * len(before)), factors), (rows, columns)
    return sparse.csr_array(entries, shape=(own.size, own.size)) - 4 * sparse.eye_array(own.size)


@inner
def _across(x: np.ndarray, table: Links, face: int, side: np.intp, along: int) -> float:
    value = 0.0
    for term in range(table.pixels.shape[3]):
        at = face, side, along, term
        value += table.factors[at] * x.flat[table.pixels[at]]
    return value


@inner
def _laplacian_at(x: np.ndarray, table: Links, face: int, j: int, i: int) -> float:
    last = x.shape[2] - 1
    left = x[face, j, i - 1] if i > 0 else _across(x, table, face, np.intp(0), j)
    right = x[face, j, i + 1] if i < last else _across(x, table, face, np.intp(1), j)
    below = x[face, j - 1, i] if j > 0 else _across(x, table, face, np.intp(2), i)
    above = x[face, j + 1, i] if j < last else _across(x, table, face, np.intp(3), i)
    return left + right + below + above - 4 * x[face, j, i]


@inner
def _laplacian_across(x: np.ndarray, table: Links, face: int, side: int, along: int) -> float:
    value, n = 0.0, x.shape[2]
    for term in range(table.pixels.shape[3]):
        at = face, side, along, term
        row, i = divmod(table.pixels[at], n)
        value += table.factors[at] * _laplacian_at(x, table, row // n, row % n, i)
    return value


@bare_kernel
def squared_row(
    x: np.ndarray, table: Links, face: int, j: int, ring: np.ndarray, out: np.ndarray
) -> None:
    """Set `out` (n,) to row j of a face of D²x. Call it for j = 0, 1, ... in turn.

    `ring` (3, n + 2) keeps rows j − 1, j and j + 1 of Dx, with the pixels beyond their ends.
    """
    n = x.shape[2]
    for new in range(-1 if j == 0 else j + 1, j + 2):
        slot = ring[(new + 1) % 3]
        if not 0 <= new < n:
            for i in range(n):
                slot[i + 1] = _laplacian_across(x, table, face, 2 if new < 0 else 3, i)
            continue
        inside = 0 < new < n - 1
        if inside:
            below, row, above = x[face, new - 1], x[face, new], x[face, new + 1]
            for i in range(n - 2):
                slot[i + 2] = row[i] + row[i + 2] + below[i + 1] + above[i + 1] - 4 * row[i + 1]
        for i in range(0, n, n - 1 if inside else 1):
            slot[i + 1] = _laplacian_at(x, table, face, new, i)
        for side in range(2):
            slot[side * (n + 1)] = _laplacian_across(x, table, face, side, new)
    below, row, above = ring[j % 3], ring[(j + 1) % 3], ring[(j + 2) % 3]
    for i in range(n):
        out[i] = row[i] + row[i + 2] + below[i + 1] + above[i + 1] - 4 * row[i + 1]
