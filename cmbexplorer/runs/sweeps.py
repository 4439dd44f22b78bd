"""Separate one sky under many models."""

import threading
from collections.abc import Iterable
from typing import TYPE_CHECKING

from cmbexplorer.inference import separation
from cmbexplorer.inference.result import Result
from cmbexplorer.progress import COMPILING, Monitor, Stage
from cmbexplorer.runs import budget, service
from cmbexplorer.runs.dask.watch import WAITING
from cmbexplorer.runs.job import Job
from cmbexplorer.runs.memory import MemorySample
from cmbexplorer.runs.recipes import outline_of
from cmbexplorer.runs.submission import launch
from cmbexplorer.sky.adaptive import AnyModel
from cmbexplorer.sky.observation import Observation
from cmbexplorer.threads import parallel_map

if TYPE_CHECKING:
    from distributed import Client

MAX_AT_ONCE = 64  # solves that a sweep has on a cluster


def sweep(
    obs: Observation,
    models: Iterable[AnyModel],
    solver: str = "auto",
    cluster: "str | Client | None" = None,
    *,
    rtol: float = 1e-6,
    maxiter: int | None = None,
) -> Job[list[Result]]:
    """Start to separate `obs` under each model, and return one job for them all.

    The arguments are those of `submit`, and the job's result is a list in the order of `models`.
    On a cluster the maps are sent once, and enough solves run at a time to keep every worker busy.
    The estimate of memory counts all the results.
    """
    models = list(models) if isinstance(models, Iterable) else []
    if not models:
        raise ValueError(
            "models must be a list of at least one Model, as in [Model(phi=p) for p in (1, 100)]."
        )
    methods = [separation.plan(obs, model, solver, rtol, maxiter) for model in models]
    host, outline = service.shared(), outline_of(obs)
    executor = host.executor(obs, cluster)
    needed = max(
        budget.admit(outline, m, solver, host.options, cluster=cluster, results=len(models)).solve
        for m in models
    )

    def work(monitor: Monitor) -> list[Result]:
        failed = threading.Event()
        results: dict[int, Result] = {}

        def relay(event: object) -> None:
            if isinstance(event, Stage) and event.name.startswith((WAITING, COMPILING.name)):
                monitor.emit(event)
            elif not isinstance(event, MemorySample):
                done = len(results)
                monitor.emit(Stage(f"Solved {done} of {len(models)} models", done / len(models)))

        inner = Monitor(relay, lambda: failed.is_set() or monitor.cancelled())

        def one(index: int) -> Result:
            # One more than the cluster has threads for, which makes an adaptive one grow.
            while index - len(results) > sum(worker.threads for worker in host.workers(cluster)):
                failed.wait(0.05)
                inner.check()
            results[index] = separation.run(obs, models[index], methods[index], inner, executor)
            return results[index]

        at_once = 1 if cluster is None else MAX_AT_ONCE
        return parallel_map(one, range(len(models)), threads=at_once, on_error=failed.set)

    return launch(work, needed)
