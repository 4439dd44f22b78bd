"""Run a kernel of `kernels.rows` over the planes of a grid: on threads, and across borders.

A kernel takes a face through all its stages at once, so it must be told beforehand what each stage
will hold across the borders. On the sphere, narrow strips along all the borders therefore go first,
through the same kernel, one stage at a time, and hand each other their edges.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import DTypeLike

from cmbexplorer.solvers.cycle.packing import aligned
from cmbexplorer.solvers.kernels import stencil
from cmbexplorer.solvers.kernels.lanes import LANES
from cmbexplorer.solvers.kernels.rows import WINDOW
from cmbexplorer.threads import parallel_map

THREADED_FROM = 2**16  # unknowns in a plane
SIDES = "left", "right", "lower", "upper"  # in the order of `borders`


@dataclass(frozen=True, eq=False)
class Mesh:
    """The planes of one grid, and how they join: `borders` and `turns` are as in `System`."""

    planes: int
    side: int
    borders: np.ndarray | None = None
    turns: np.ndarray | None = None

    @cached_property
    def coarser(self) -> "Mesh":
        """The mesh of half the side."""
        borders, turns = self.borders, self.turns
        if borders is not None:
            borders = stencil.coarser_borders(borders)
        if turns is not None:
            turns = np.angle(np.exp(1j * turns[..., ::2]) + np.exp(1j * turns[..., 1::2]))
        return Mesh(self.planes, self.side // 2, borders, turns)

    @cached_property
    def inside(self) -> np.ndarray:
        """1 in the lanes of a chunk that hold pixels, and 0 in the padding."""
        return (np.arange(LANES) < self.side).astype(float)

    @cached_property
    def phases(self) -> np.ndarray:
        """The cosines and sines of `turns`: (2, borders, 1, side)."""
        assert self.turns is not None
        return np.reshape([np.cos(self.turns), np.sin(self.turns)], (2, -1, 1, self.side))

    def shares(self, size: int) -> list[slice]:
        """Return the ranges of planes that threads may take. They do not depend on the threads."""
        if self.side**2 * size < THREADED_FROM:
            return [slice(0, self.planes)]
        return [slice(plane, plane + 1) for plane in range(self.planes)]


class Sweeper:
    """The workspace for kernels of up to `stages` stages after the first, on `size` maps."""

    def __init__(self, mesh: Mesh, size: int, dtype: DTypeLike, stages: int) -> None:
        self._mesh, self._shares, self._maps = mesh, mesh.shares(size), tuple(range(size))
        n, pitch = mesh.side, max(mesh.side, LANES) + 2 * LANES
        borders, row = 0 if mesh.borders is None else 4 * mesh.planes, size * pitch
        depth, slots = _power_of_two(stages + 1), _power_of_two(stages)
        # The rows of `work`: the values across the borders (ghosts), the strips' rings, then the
        # rings of each share.
        ghosts, strips, each = stages * borders, borders * 4 * slots, 4 * depth
        rows = ghosts + strips + each * len(self._shares) + 1
        self._work = aligned(np.zeros, (rows * row,), dtype)

        def offset(index: np.ndarray | int) -> np.ndarray | int:
            return index * row + LANES

        plane = np.arange(mesh.planes)
        own = ghosts + strips + each * (plane % len(self._shares))
        common = {"side": n, "size": size, "pitch": pitch, "ghosts": borders * row}
        sides = {name: offset(4 * plane + side) for side, name in enumerate(SIDES)}
        layout = {"rings": offset(own), "depth": depth, "slots": 4}
        self._windows = _windows(plane, height=n, rows=n, step=1, **common, **sides, **layout)
        if mesh.borders is None:
            return
        # A strip's rows run along its border and count inwards. They end on the borders beside it.
        strip = np.arange(borders)
        far, beside = strip % 2, (strip ^ 2) & ~1
        left = offset(beside) + far * (n - 1)
        ends = {"left": left, "right": left + row}
        sides = {"lower": offset(strip), "upper": offset(strip ^ 1), "step": 1 - 2 * far, **ends}
        layout.update(rings=offset(ghosts + 4 * slots * strip), depth=4, slots=slots)
        self._strips = _windows(strip, **common, **sides, **layout)
        by_row = self._work.reshape(rows, size, pitch)[..., LANES : LANES + n]
        self._ghosts = by_row[:ghosts].reshape(stages, -1, 4 * len(mesh.borders), size, n)
        self._edges = by_row[ghosts : ghosts + strips : slots].reshape(borders, 4, size, n)
        self._facing = _facing(mesh.borders, size)

    def __call__(
        self, kernel: Callable[..., float], stages: int, read: tuple[np.ndarray, ...], *rest: object
    ) -> float:
        """Return the sum of ``kernel(*read, *rest, maps, work, windows)`` over the shares.

        `read` holds the packed arrays that the stages before the last one need.
        """
        if self._mesh.borders is not None:
            windows, height = self._strips, min(stages, self._mesh.side)
            strips = [_strips_of(packed, height) for packed in read]
            windows["height"] = height
            for stage in range(stages):
                windows["first"] = windows["last"] = stage
                windows["rows"] = min(stages - stage, height)
                kernel(*strips, *rest, self._maps, self._work, windows)
                self._exchange(stage)
        self._windows["last"] = stages
        given = *read, *rest, self._maps, self._work
        return sum(parallel_map(lambda share: kernel(*given, self._windows[share]), self._shares))

    def _exchange(self, stage: int) -> None:
        """Make the strips' outer rows the ghosts of the borders that they face."""
        edges = self._edges[:, stage % 4].reshape(-1, self._facing.size)
        across = edges.take(self._facing, axis=1, mode="clip")
        if self._mesh.turns is not None:
            (q, u), (cos, sin) = across, self._mesh.phases
            across = np.array([cos * q - sin * u, cos * u + sin * q])
        self._ghosts[stage] = across


def _windows(planes: np.ndarray, **fields: np.ndarray | int) -> np.ndarray:
    windows = np.zeros(len(planes), WINDOW)
    windows["plane"] = planes
    for name, value in fields.items():
        windows[name] = value
    return windows


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


def _facing(borders: np.ndarray, size: int) -> np.ndarray:
    """Return for (borders, size, n) values along the borders the flat index of those across."""
    n = borders.shape[-1]
    face, y, x = np.unravel_index(borders, (len(borders), n, n))
    side = np.select([x == 0, x == n - 1, y == 0], [0, 1, 2], 3)
    first = (4 * face + side) * size * n + np.where(side < 2, y, x)
    return first.reshape(-1, 1, n) + n * np.arange(size)[:, None]


def _strips_of(packed: np.ndarray, height: int) -> np.ndarray:
    """Return the four strips of each plane, packed in the same way."""
    index = _strip_index(packed.shape[1:], height)
    strips = packed.reshape(len(packed), -1).take(index, axis=1, mode="clip")
    return strips.reshape(-1, height, *packed.shape[2:])


@lru_cache(maxsize=64)
def _strip_index(shape: tuple[int, ...], height: int) -> np.ndarray:
    n, chunks, size, _ = shape
    inwards, along = np.indices((height, chunks * LANES))
    along = np.minimum(along, n - 1)
    y = np.array([along, along, inwards, n - 1 - inwards])
    x = np.array([inwards, n - 1 - inwards, along, along])
    first = (y * chunks + x // LANES) * size * LANES + x % LANES
    return first.reshape(-1, 1, LANES) + LANES * np.arange(size)[:, None]
