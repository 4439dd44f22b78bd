"""Solve the independent systems on Dask workers: one more `driver.Executor`."""

import pickle
import pkgutil
import time
import uuid
from collections.abc import Callable
from concurrent import futures
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from cmbexplorer._version import __version__
from cmbexplorer.progress import Monitor, Progress
from cmbexplorer.runs.dask.cluster import Cluster, ClusterError, Link, Worker
from cmbexplorer.runs.memory import MemorySample
from cmbexplorer.runs.options import format_size
from cmbexplorer.sky.observation import Observation
from cmbexplorer.solvers.driver import Method, Outcome
from cmbexplorer.solvers.system import System

PATIENCE = 8.0  # seconds for which the scheduler may be silent, or have no worker
START_SECONDS = 60.0  # for local processes to start on a busy machine
MAX_LOSSES = 4  # of workers or their data, with no system solved in between
POLL = 0.005


class _Lost(Exception):
    """A worker has gone, and taken with it something that we were waiting for."""


class Watch:
    """Waits on a cluster, and raises as soon as the run is cancelled or the cluster fails."""

    def __init__(self, cluster: Cluster, monitor: Monitor) -> None:
        self.monitor = monitor
        monitor.stage("Connecting to the cluster")
        connecting = cluster.connect()
        deadline = time.monotonic() + (START_SECONDS if cluster.target == "local" else 12)
        while not futures.wait([connecting], 0.05).done:
            monitor.check()
            if time.monotonic() > deadline:
                raise ClusterError(
                    f"The Dask scheduler at {cluster.target} does not answer. Check that this is "
                    "the scheduler's address and not its dashboard's, or run on threads."
                )
        if error := connecting.exception():
            raise ClusterError(str(error))  # each run that waited gets an error of its own
        self.link: Link = connecting.result()
        self._since = self._sampled = time.monotonic()
        self._relied_on: set[str] = set()

    def pause(self) -> None:
        """Let a moment pass, and report each worker's memory when there is news of it."""
        time.sleep(POLL)
        self.monitor.check()
        link = self.link
        if not link.alive or time.monotonic() - max(link.answered, self._since) > PATIENCE:
            raise ClusterError(
                f"Lost the Dask scheduler at {link.address}: it has stopped or does not answer. "
                "Start it again, or run on threads."
            )
        link.refresh()
        if link.answered > self._sampled:
            self._sampled = link.answered
            for worker in link.workers:
                self.monitor.emit(MemorySample(worker.name, worker.memory))
        if not self._relied_on <= {worker.address for worker in link.workers}:
            self._relied_on = set()
            raise _Lost

    def wait(self, call: futures.Future[Any], *, limit: float = np.inf) -> Any:
        """Return the value of a call from `Link.call`."""
        deadline = time.monotonic() + limit
        while not call.done():
            self.pause()
            if time.monotonic() > deadline:
                call.cancel()
                raise ClusterError(
                    f"A worker of the Dask scheduler at {self.link.address} does not answer. "
                    "Restart it, or run on threads."
                )
        try:
            return call.result()
        except (OSError, futures.CancelledError):
            raise _Lost from None

    def workers(self) -> list[Worker]:
        """Wait until there are workers, and return them. If one leaves, `pause` will say so."""
        link, asked = self.link, time.monotonic()
        self._relied_on = set()
        link.refresh(now=True)
        while True:
            self.pause()
            workers, waited = link.workers, time.monotonic() - asked
            if link.answered < asked:
                continue
            if link.local and link.local.starting(len(workers)) and waited < START_SECONDS:
                self.monitor.stage("Starting workers")
            elif workers:
                self._relied_on = {worker.address for worker in workers}
                return workers
            elif link.answered - asked < PATIENCE:
                self.monitor.stage("Waiting for a worker")
            else:
                raise ClusterError(
                    f"The Dask scheduler at {link.address} has no workers. Start some with "
                    f"`dask worker {link.address}`, wait for those that are queued "
                    "(client.wait_for_workers), or run on threads."
                )

    def check_versions(self, workers: list[Worker]) -> None:
        """Raise unless each of these workers has our version of cmbexplorer."""
        link = self.link
        if not (
            new := [worker.address for worker in workers if worker.address not in link.checked]
        ):
            return
        ask = pkgutil.resolve_name, "cmbexplorer:__version__"  # which needs nothing but Python
        call = link.call(lambda: link.client.run(*ask, workers=new, on_error="return"))
        for address, version in self.wait(call, limit=PATIENCE).items():
            if isinstance(version, OSError):
                raise _Lost
            if version != __version__:
                has = f"cmbexplorer {version}" if isinstance(version, str) else "no cmbexplorer"
                why = "" if isinstance(version, str) else f" ({version})"
                raise ClusterError(
                    f"The worker at {address} has {has}{why}. Install version {__version__} on "
                    "every worker and restart it, or run on threads."
                )
            link.checked.add(address)


def solve(
    cluster: Cluster, obs: Observation, system: System, method: Method, monitor: Monitor
) -> tuple[np.ndarray, list[Outcome]]:
    """Solve a system of `obs` on a cluster. With the first two arguments bound, an `Executor`."""
    run = _Run(Watch(cluster, monitor), obs, system, method)
    run.link.listeners[run.id] = run.hear
    try:
        losses = 0
        while losses <= MAX_LOSSES:
            solved = len(run.outcomes)
            try:
                run.attempt()
                return run.out, [run.outcomes[part] for part in range(len(run.spans))]
            except _Lost:
                losses = 1 if len(run.outcomes) > solved else losses + 1
                for _ in range(20 * losses):  # for the scheduler to learn what is lost
                    with suppress(_Lost):
                        run.watch.pause()
        raise ClusterError(
            "The workers keep dying or losing their data, most often for lack of memory. Raise "
            "their --memory-limit, choose a lower level, or run on threads."
        )
    finally:
        del run.link.listeners[run.id]
        for task in run.tasks.values():
            task.release()


def _by_name() -> Callable[..., object]:
    """Return a function that travels by value, so that the scheduler needs no cmbexplorer."""

    def task(name: str, *arguments: object) -> object:
        from cmbexplorer.runs.dask import tasks

        return getattr(tasks, name)(*arguments)

    return task


def _is_sound(future: Any) -> bool:
    return future is not None and future.status in ("pending", "finished")


class _Run:
    """One solve. Maps die with the worker that holds them, so an attempt sends what is missing."""

    def __init__(self, watch: Watch, obs: Observation, system: System, method: Method) -> None:
        self.watch, self.link, self.system, self.method = watch, watch.link, system, method
        self.id = uuid.uuid4().hex
        self.sent = self.link.sent(obs)
        self.spans = system.spans()
        self.out = np.empty(system.shape)
        self.tasks: dict[int, Any] = {}
        self.outcomes: dict[int, Outcome] = {}
        bare = replace(system, data=np.empty(0), weights=None)
        self.order = pickle.dumps(
            (__version__, self.id, bare, method.solver.name, method.rtol, method.maxiter)
        )

    def attempt(self) -> None:
        workers = self.watch.workers()
        self.watch.check_versions(workers)
        self._check_memory(workers)
        # Each worker's first thread, then each one's second, and so on.
        homes = [w.address for turn in range(12) for w in workers if turn < w.threads]
        for part in range(len(self.spans)):
            if part not in self.outcomes and not _is_sound(self.tasks.get(part)):
                maps = self._face(part, homes) if len(self.spans) > 1 else self._sphere(homes)
                self.tasks[part] = self._submit("solve", maps, self.order, part, len(self.spans))
        self.watch.monitor.stage("Solving")
        while self.tasks:
            self.watch.pause()
            for part in [part for part, task in self.tasks.items() if task.status != "pending"]:
                self._collect(part)

    def hear(self, report: dict[str, Any]) -> None:
        """Pass on a worker's report, unless it has been overtaken by the system's result."""
        with self.link.lock:
            if report["part"] not in self.outcomes:
                self.watch.monitor.emit(MemorySample(report["process"], report["memory"]))
                for event in report["events"]:
                    self.watch.monitor.emit(Progress(*event))

    def _check_memory(self, workers: list[Worker]) -> None:
        traits, limits = self.system.traits, [worker.memory_limit for worker in workers]
        maps = self.system.data.nbytes + self.out.nbytes
        needed = maps / traits.parts + self.method.solver.workspace(traits)
        if all(limits) and needed > max(limits):
            raise ClusterError(
                f"One system of this solve needs about {format_size(needed)}, and no worker may "
                f"use more than {format_size(max(limits))}. Raise their --memory-limit, choose a "
                "lower level, or run on threads."
            )

    def _submit(self, name: str, *arguments: object) -> Any:
        return self.link.client.submit(
            _by_name(),
            name,
            *arguments,
            key=f"cmbexplorer_{name}-{uuid.uuid4().hex}",
            pure=False,
            priority=-self.system.shape[-1],  # small solves pass large ones
        )

    def _face(self, face: int, homes: list[str]) -> Any:
        """Return the future of one face's maps, which runs that overlap send only once."""
        link, home = self.link, homes[face % len(homes)]
        with link.lock:
            call, target = self.sent.get(face, (None, None))
            if call and call.done():
                sound = (
                    not call.cancelled() and not call.exception() and _is_sound(call.result()[0])
                )
            else:
                sound = target in homes
            if not sound:
                part = self.system.part(slice(face, face + 1))
                maps = [(part.data, part.weights)]
                call = link.call(lambda: link.client.scatter(maps, workers=[home], hash=False))
                self.sent[face] = call, home
        if not call.done():
            self.watch.monitor.stage("Sending the maps", face / 12)
        return self.watch.wait(call)[0]

    def _sphere(self, homes: list[str]) -> Any:
        faces = [self._face(face, homes) for face in range(12)]
        with self.link.lock:
            if not _is_sound(self.sent.get("sphere")):
                self.sent["sphere"] = self._submit("join", *faces)
            return self.sent["sphere"]

    def _collect(self, part: int) -> None:
        task, link = self.tasks[part], self.link
        if task.status == "error":
            from distributed import KilledWorker

            error = self.watch.wait(link.call(task.exception))
            if not isinstance(error, KilledWorker | futures.CancelledError):
                self.watch.check_versions(self.watch.workers())  # one may have joined since
                raise error
        if task.status != "finished":
            self.tasks.pop(part).release()
            raise _Lost
        sources, outcome, report = self.watch.wait(link.call(lambda: link.client.gather(task)))
        self.out[:, self.spans[part]] = sources
        with link.lock:
            self.hear(report)
            self.outcomes[part] = outcome
        self.tasks.pop(part).release()
