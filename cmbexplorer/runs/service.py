"""What all the pages of a process share, and the handle through which each one uses it."""

import atexit
import threading
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from cmbexplorer.inference import separation
from cmbexplorer.inference.result import Result
from cmbexplorer.progress import UNWATCHED, Monitor
from cmbexplorer.runs import budget
from cmbexplorer.runs.cache import SkyCache
from cmbexplorer.runs.job import Job
from cmbexplorer.runs.queue import Owner, Queue, Ticket
from cmbexplorer.runs.recipes import Given, Masked, Recipe, outline_of
from cmbexplorer.runs.settings import Settings, read_settings
from cmbexplorer.sky.model import Model
from cmbexplorer.sky.observation import Observation
from cmbexplorer.solvers import driver

Value = TypeVar("Value")

SHARED_SKIES = 16  # the most that the shared cache keeps
CACHE_SHARE = 0.15  # of the memory limit, for the same


class Service:
    """The limits, the queue, the cache of skies and the cluster of one process."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.memory_limit = budget.memory_limit(settings)
        self.skies = SkyCache(SHARED_SKIES, CACHE_SHARE * self.memory_limit)
        self.queue = Queue(self.memory_limit, self.skies.clear)
        self._lock = threading.Lock()
        self._wishes: WeakKeyDictionary[Job[Any], set[Hashable]] = WeakKeyDictionary()

    def open_page(self) -> "Page":
        """Return a new handle, to be closed with its page."""
        return Page(self)

    def note_wish(self, job: Job[Any], keys: set[Hashable]) -> None:
        """Note the skies that a job will ask for."""
        with self._lock:
            self._wishes[job] = keys

    def is_wanted(self, key: Hashable) -> bool:
        """Whether a job that is still alive has asked for this sky, or will."""
        with self._lock:
            wishes = list(self._wishes.items())
        return any(key in keys and not (job.cancelled() or job.done()) for job, keys in wishes)

    def close(self) -> None:
        """Stop all work."""
        self.queue.stop()


class Page:
    """One user's share of the service. Every method returns at once, from any thread.

    A page has one job in each lane, and a new job cancels the one before it. `on_change(job)` is
    called from a background thread at most ten times a second while there is news, and once when
    the job finishes, fails or is cancelled. A job that is refused has failed when it is returned.
    """

    def __init__(self, service: Service) -> None:
        self.service = service
        self._owner = Owner()
        self._lock = threading.Lock()
        self._lanes: dict[str, Job[Any]] = {}
        self._skies = SkyCache(2, CACHE_SHARE * service.memory_limit)
        self._closed = False

    def separate(
        self,
        sky: Recipe | Observation,
        model: Model,
        solver: str = "auto",
        rtol: float = 1e-6,
        maxiter: int | None = None,
        *,
        watch: bool = False,
        on_cluster: bool = False,
        lane: str = "solve",
        on_change: Callable[[Job[Result]], object] | None = None,
    ) -> Job[Result]:
        """Make or find a sky, and separate it. `watch` emits `Frame`s, and always uses threads."""
        recipe = Given(sky) if isinstance(sky, Observation) else sky
        remote = on_cluster and not watch
        admit = partial(
            budget.admit,
            model=model,
            solver=solver,
            settings=self.service.settings,
            watch=watch,
            remote=remote,
        )

        def work(monitor: Monitor) -> Result:
            obs = self.observe(recipe, monitor)
            admit(outline_of(obs))  # files may hold gaps that their headers do not tell of
            method = separation.plan(obs, model, solver, rtol, maxiter)
            monitor.stage("Solving")
            executor = driver.solve_in_lockstep if watch else driver.solve
            return separation.run(obs, model, method, monitor, executor)

        job = Job(on_change)
        try:
            needed, key = admit(recipe.outline()), recipe.key()
        except (ValueError, OSError) as error:
            self._enter(lane, job, partial(job.fail, error))
            return job

        def need() -> float:
            exists = key in self._cache_for(recipe) or isinstance(sky, Observation)
            return needed.solve + (0 if exists else needed.sky)

        self.service.note_wish(job, {key, recipe.sky.key() if isinstance(recipe, Masked) else key})
        self._enter(
            lane, job, partial(self.service.queue.add, Ticket(self._owner, job, work, need))
        )
        return job

    def start(
        self,
        work: Callable[[Monitor], Value],
        *,
        lane: str,
        memory: float = 0,
        on_change: Callable[[Job[Value]], object] | None = None,
    ) -> Job[Value]:
        """Run ``work(monitor)``, which may grow the process by `memory` bytes."""
        job = Job(on_change)
        ticket = Ticket(self._owner, job, work, lambda: memory)
        self._enter(lane, job, partial(self.service.queue.add, ticket))
        return job

    def observe(self, recipe: Recipe, monitor: Monitor = UNWATCHED) -> Observation:
        """Return a sky from the cache, or make it. This blocks, so it is for use inside work."""
        key = recipe.key()
        # A slider that moves replaces the job, and the new job needs the same sky.
        patient = Monitor(
            monitor.emit, lambda: monitor.cancelled() and not self.service.is_wanted(key)
        )

        def make() -> Observation:
            if isinstance(recipe, Masked):
                return self.observe(recipe.sky, patient).masked(galactic_cut=recipe.galactic_cut)
            return recipe.make(patient)

        if isinstance(recipe, Masked) and not recipe.galactic_cut:
            return self.observe(recipe.sky, monitor)
        obs = self._cache_for(recipe).get(key, make, monitor)
        monitor.check()
        return obs

    def cancel(self, lane: str | None = None) -> None:
        """Cancel the job in one lane, or in all."""
        with self._lock:
            jobs = [job for name, job in self._lanes.items() if lane in (None, name)]
        for job in jobs:
            job.cancel()

    def close(self) -> None:
        """Cancel the page's work, and give back its memory. Any later job is cancelled at once."""
        self._closed = True
        self.cancel()
        self._lanes, self._skies = {}, SkyCache(0, 0)
        self.service.queue.tidy_soon()

    def _cache_for(self, recipe: Recipe) -> SkyCache:
        return self.service.skies if recipe.shared else self._skies

    def _enter(self, lane: str, job: Job[Any], begin: Callable[[], None]) -> None:
        with self._lock:
            replaced = job if self._closed else self._lanes.get(lane)
            if not self._closed:
                self._lanes[lane] = job
        if replaced:
            replaced.cancel()
        try:
            begin()
        except ValueError as error:
            job.fail(error)


_lock = threading.Lock()
_service: Service | None = None


def shared() -> Service:
    """Return the service of this process. Unless configured, it reads CMBEXPLORER_* variables."""
    with _lock:
        return _service or _install(read_settings())


def configure(settings: Settings) -> Service:
    """Give this process a new service. The work of the one before is stopped."""
    with _lock:
        return _install(settings)


def _install(settings: Settings) -> Service:
    global _service
    if _service:
        atexit.unregister(_service.close)
        _service.close()
    _service = Service(settings)
    atexit.register(_service.close)
    return _service
