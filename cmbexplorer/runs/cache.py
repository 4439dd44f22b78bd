"""A bounded cache of skies, which makes each one once however many ask for it."""

import threading
from collections.abc import Callable, Hashable
from weakref import WeakValueDictionary

from cmbexplorer.progress import Monitor
from cmbexplorer.sky.observation import Observation


class SkyCache:
    """Keeps the skies last used, up to a count and a size, and finds any other still in use."""

    def __init__(self, max_count: int, max_bytes: float) -> None:
        self._max_count, self._max_bytes = max_count, max_bytes
        self._changed = threading.Condition()
        self._kept: dict[Hashable, Observation] = {}  # the least recently used comes first
        self._alive: WeakValueDictionary[Hashable, Observation] = WeakValueDictionary()
        self._making: set[Hashable] = set()

    def __contains__(self, key: Hashable) -> bool:
        return key in self._alive

    def get(self, key: Hashable, make: Callable[[], Observation], monitor: Monitor) -> Observation:
        """Return a sky. While one thread makes it the others wait, and take over if that fails."""
        with self._changed:
            while key in self._making:
                monitor.stage("Waiting for the sky")
                self._changed.wait(0.1)
            if (obs := self._alive.get(key)) is not None:
                self._keep(key, obs)
                return obs
            self._making.add(key)
        try:
            obs = make()
            with self._changed:
                self._keep(key, obs)
            return obs
        finally:
            with self._changed:
                self._making.remove(key)
                self._changed.notify_all()

    def clear(self) -> None:
        """Let go of every sky."""
        with self._changed:
            self._kept.clear()

    def _keep(self, key: Hashable, obs: Observation) -> None:
        self._alive[key] = obs
        self._kept.pop(key, None)
        if obs.nbytes <= self._max_bytes:
            self._kept[key] = obs
        while (
            len(self._kept) > self._max_count
            or sum(kept.nbytes for kept in self._kept.values()) > self._max_bytes
        ):
            del self._kept[next(iter(self._kept))]
