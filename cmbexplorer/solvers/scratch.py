"""Workspace that passes from one face to the next.

The operating system clears all new memory, which at level 10 would take a third of a short solve.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import DTypeLike

from cmbexplorer.solvers.cycle.packing import Allocator


class Scratch:
    """The arrays that the finished systems of one solve have left."""

    def __init__(self) -> None:
        self._spare: dict[object, list[np.ndarray]] = defaultdict(list)

    @contextmanager
    def lend(self) -> Iterator[Allocator]:
        """Give an allocator for one system, on any thread. Its arrays are taken back at the end."""
        lent: list[np.ndarray] = []

        def empty(shape: tuple[int, ...], dtype: DTypeLike = float) -> np.ndarray:
            try:
                array = self._spare[shape, np.dtype(dtype)].pop()
            except IndexError:
                array = np.empty(shape, dtype)
            lent.append(array)
            return array

        yield empty
        for array in lent:
            self._spare[array.shape, array.dtype].append(array)
