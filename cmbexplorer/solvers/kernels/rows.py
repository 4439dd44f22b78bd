"""What the kernels of multigrid share: packed maps, and the rows that pass through the cache.

Packed maps are (planes, rows, chunks, m, 8). A chunk holds 8 neighbouring pixels of each map, so
a kernel reads one stream from each array. Rows of under 8 pixels are padded. Symmetric and
triangular m × m blocks are packed in the same way, as their lower triangle by rows. Blocks have
half as many planes as the maps when Q and U share them.

A kernel is a chain of stages, each of which needs the four neighbours in the stage before. Each
stage runs one row behind that one, so only a ring of its last few rows is ever stored. The rings
lie in one flat array, `work`, and a `WINDOW` for each plane says where.
"""

from typing import Any

import numpy as np

from cmbexplorer.compiled import inner
from cmbexplorer.solvers.kernels.lanes import LANES, around, gather, load, scatter, store

Maps = tuple[int, ...]  # 0 to m − 1: see `lanes`

_FIELDS = (
    *("plane", "side", "height", "size"),  # which plane it is; its columns, rows and maps
    *("first", "last", "rows"),  # the first and last stage to do, and on how many rows
    *("rings", "depth", "slots"),  # where they start; stages and rows wrap at these powers of 2
    "pitch",  # from a row of one map to that of the next, with a margin of 8 on both sides
    "ghosts",  # from one stage's values across the borders to the next's; 0 for a face on its own
    *("left", "right", "lower", "upper"),  # where those of stage 0 are, beside row 0 or column 0
    "step",  # from one row's left or right value to the next row's
)
WINDOW = np.dtype([(name, np.intp) for name in _FIELDS])
FIRST: Any = np.intp(0)  # a stage; for a plain 0, Numba would compile each function once more


@inner
def packed_at(shape: tuple[int, ...], window: Any, j: int) -> int:
    """Return the offset of a row in packed maps or blocks of this shape."""
    planes, rows, chunks, size, _ = shape
    plane = window.plane - planes if window.plane >= planes else window.plane
    return (plane * rows + j) * chunks * size * LANES


@inner
def ring_at(window: Any, stage: int, j: int) -> int:
    """Return the offset in `work` of a stage's row of the first map."""
    slot = (stage & (window.depth - 1)) * window.slots + (j & (window.slots - 1))
    return window.rings + slot * window.size * window.pitch


@inner
def surround(work: np.ndarray, window: Any, stage: int, j: int) -> tuple[int, int, int]:
    """Give a stage's row j its neighbours at both ends. Return where rows j − 1, j, j + 1 are."""
    here, n = ring_at(window, stage, j), window.side
    left, right, below, above = here, here + n - 1, here, here
    if window.ghosts:
        shift = stage * window.ghosts
        below, above = window.lower + shift, window.upper + shift
        shift += j * window.step
        left, right = window.left + shift, window.right + shift
    for k in range(window.size):
        own = k * window.pitch
        work[here + own - 1], work[here + own + n] = work[left + own], work[right + own]
    if j > 0:
        below = ring_at(window, stage, j - 1)
    if j < window.height - 1:
        above = ring_at(window, stage, j + 1)
    return below, here, above


@inner
def fetch_row(x: np.ndarray, maps: Maps, work: np.ndarray, window: Any, j: int) -> None:
    """Make a row of packed maps the row of stage 0."""
    at, new, pitch = packed_at(x.shape, window, j), ring_at(window, FIRST, j), window.pitch
    for i in range(0, window.side, LANES):
        scatter(work, new + i, pitch, gather(x, at + i * len(maps), LANES, maps))


@inner
def laplacian_row(work: np.ndarray, window: Any, stage: int, j: int) -> None:
    """Make a row of a stage D times the stage before."""
    new, rows = ring_at(window, stage, j), surround(work, window, stage - 1, j)
    for k in range(window.size):
        for i in range(k * window.pitch, k * window.pitch + window.side, LANES):
            store(work, new + i, around(work, rows, i, 0, (0,)) - 4 * load(work, rows[1] + i))
