"""A bounded cache, which makes each value once however many ask for it."""

import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar
from weakref import WeakValueDictionary

from cmbexplorer.progress import Monitor

Value = TypeVar("Value")


class Cache(Generic[Value]):
    """Keeps the values last used, up to a count and a size, and finds any other still in use.

    `waiting` is the stage of whoever waits for a value. One with no `nbytes` counts as empty.
    """

    def __init__(self, waiting: str, max_count: int, max_bytes: float = 0) -> None:
        self._waiting, self._max_count, self._max_bytes = waiting, max_count, max_bytes
        self._changed = threading.Condition()
        self._kept: dict[Hashable, Value] = {}  # the least recently used comes first
        self._alive: WeakValueDictionary[Hashable, Value] = WeakValueDictionary()
        self._making: set[Hashable] = set()

    def __contains__(self, key: Hashable) -> bool:
        return key in self._alive

    def get(self, key: Hashable, make: Callable[[], Value], monitor: Monitor) -> Value:
        """Return a value. While one thread makes it the others wait, and take over if it fails."""
        with self._changed:
            while key in self._making:
                monitor.stage(self._waiting)
                self._changed.wait(0.1)
            if (value := self._alive.get(key)) is not None:
                self._keep(key, value)
                return value
            self._making.add(key)
        try:
            value = make()
            with self._changed:
                self._keep(key, value)
            return value
        finally:
            with self._changed:
                self._making.remove(key)
                self._changed.notify_all()

    def clear(self) -> None:
        """Let go of every value."""
        with self._changed:
            self._kept.clear()

    def _keep(self, key: Hashable, value: Value) -> None:
        self._alive[key] = value
        self._kept.pop(key, None)
        if _size(value) <= self._max_bytes:
            self._kept[key] = value
        while (
            len(self._kept) > self._max_count
            or sum(map(_size, self._kept.values())) > self._max_bytes
        ):
            del self._kept[next(iter(self._kept))]


def _size(value: object) -> int:
    return getattr(value, "nbytes", 0)
