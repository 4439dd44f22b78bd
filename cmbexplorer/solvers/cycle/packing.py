"""Into and out of the packed maps that `kernels.rows` describes."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from cmbexplorer.solvers.kernels.lanes import LANES

Allocator = Callable[..., np.ndarray]  # takes a shape and perhaps a dtype, as `numpy.empty` does

CACHE_LINE = 64


def aligned(empty: Allocator, shape: tuple[int, ...], dtype: DTypeLike = float) -> np.ndarray:
    """Return a new array that starts on a line of the cache, so that no chunk straddles two."""
    size = math.prod(shape)
    flat = empty((size + CACHE_LINE,), dtype)
    start = -flat.__array_interface__["data"][0] % CACHE_LINE // flat.itemsize
    return flat[start : start + size].reshape(shape)


def packed_shape(planes: int, side: int, size: int) -> tuple[int, ...]:
    """Return the shape of `size` packed maps."""
    return planes, side, max(side // LANES, 1), size, LANES


def nothing(dtype: DTypeLike = float) -> np.ndarray:
    """Return packed maps with no pixel, which stand for None in a kernel."""
    return np.empty(packed_shape(0, 0, 0), dtype)


def chunks(maps: np.ndarray) -> np.ndarray:
    """Return (count, ..., n) maps as (count, chunks, 8): a view, unless their rows need padding."""
    if (n := maps.shape[-1]) < LANES:
        padded = np.zeros((*maps.shape[:-1], LANES))
        padded[..., :n] = maps
        maps = padded
    elif maps.strides[-1] != 8 or maps.dtype != float:
        maps = np.ascontiguousarray(maps, float)
    return maps.reshape(len(maps), -1, LANES)


def packed_chunks(packed: np.ndarray) -> np.ndarray:
    """View (groups, ..., size, 8) packed maps as (count, chunks, 8). Groups or size must be 1."""
    groups, size = len(packed), packed.shape[-2]
    return packed.reshape(groups, -1, size, LANES).swapaxes(1, 2).reshape(groups * size, -1, LANES)


def by_pixel(packed: np.ndarray) -> np.ndarray:
    """Return packed maps as (pixels, size)."""
    planes, side, _, size, _ = packed.shape
    return packed.swapaxes(3, 4).reshape(planes, side, -1, size)[:, :, :side].reshape(-1, size)
