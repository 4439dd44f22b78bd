"""Separate an observation into its sources."""

import threading
import warnings
from collections.abc import Callable
from time import perf_counter

import numpy as np

from cmbexplorer import checks
from cmbexplorer.inference.problem import build_system, check_problem, traits_of
from cmbexplorer.inference.result import Result
from cmbexplorer.progress import UNWATCHED, Monitor, Progress
from cmbexplorer.sky.model import Model
from cmbexplorer.sky.observation import Observation
from cmbexplorer.solvers import driver, registry
from cmbexplorer.solvers.driver import Executor, Method, Outcome


def separate(
    obs: Observation,
    model: Model | None = None,
    solver: str = "auto",
    rtol: float = 1e-6,
    maxiter: int | None = None,
    callback: Callable[[Progress], object] | None = None,
) -> Result:
    """Return the posterior mean of each source.

    Each independent system (a face, or the sphere) stops once the solver estimates that

        max over sources i of ‖μᵢ − exact μᵢ‖ / ‖μᵢ‖  ≤  rtol.

    Parameters
    ----------
    obs, model
        The sky, and what is assumed of it; by default ``Model()``.
    solver
        "auto" picks the fastest that applies, and ``result.solver`` says which.
    rtol
        The tolerance above. Direct solvers are exact whatever it is.
    maxiter
        The most iterations for each system. A solve that reaches it warns, and returns its best
        maps with ``result.converged`` false.
    callback
        Called with a `Progress` after each iteration of each system, from the solving threads,
        one call at a time. An exception that it raises stops the solve, and reaches the caller.
    """
    if callback is not None and not callable(callback):
        raise ValueError(f"callback must be a function of one argument, not {callback!r}.")
    lock = threading.Lock()

    def emit(event: object) -> None:
        if callback and isinstance(event, Progress):
            with lock:
                callback(event)

    model = Model() if model is None else model
    result = run(obs, model, plan(obs, model, solver, rtol, maxiter), Monitor(emit))
    for message in result.warnings:
        warnings.warn(message, stacklevel=2)
    return result


def plan(
    obs: Observation,
    model: Model,
    solver: str = "auto",
    rtol: float = 1e-6,
    maxiter: int | None = None,
) -> Method:
    """Check the arguments of `separate`, and choose the solver. Nothing large is allocated."""
    check_problem(obs, model)
    if checks.positive("rtol", rtol) >= 1:
        raise ValueError(f"rtol must be below 1, not {rtol:g}: it is a relative error.")
    if maxiter is not None:
        maxiter = checks.integer("maxiter", maxiter)
    return Method(registry.choose(solver, traits_of(obs, model)), float(rtol), maxiter)


def run(
    obs: Observation,
    model: Model,
    method: Method,
    monitor: Monitor = UNWATCHED,
    executor: Executor = driver.solve,
) -> Result:
    """Separate with a method from `plan`. The executor decides where the systems are solved."""
    started = perf_counter()
    system = build_system(obs, model)
    prepared = perf_counter()
    faces, outcomes = executor(system, method, monitor)
    solving = perf_counter() - prepared

    statuses = [outcome.status for outcome in outcomes]
    if set(statuses) == {"no data"}:
        raise ValueError(
            "The channels that are left unmasked cannot tell the sources apart anywhere: "
            "mask less, or add channels."
        )
    failures = [status for status in statuses if status not in ("converged", "no data")]
    return Result(
        faces=faces,
        model=model,
        obs=obs,
        nest=obs.nest,
        solver=method.solver.name,
        rtol=method.rtol,
        status=failures[0] if failures else "converged",
        residuals=worst([outcome.residuals for outcome in outcomes]),
        paper_residuals=worst([outcome.paper_residuals for outcome in outcomes]),
        times=_times(outcomes, solving),
        profile={"set-up": prepared - started, **_phases(outcomes, solving)},
        missing_faces=tuple(face for face, status in enumerate(statuses) if status == "no data"),
    )


def worst(histories: list[list[float]]) -> np.ndarray:
    """Return the largest value at each iteration. A system that has ended keeps its last."""
    return _padded(histories).max(axis=0)


def _padded(histories: list[list[float]]) -> np.ndarray:
    length = max(map(len, histories))
    return np.array([history + history[-1:] * (length - len(history)) for history in histories])


def _phases(outcomes: list[Outcome], seconds: float) -> dict[str, float]:
    """Share the wall time among the phases, by the time that the systems spent in each."""
    totals: dict[str, float] = {}
    for outcome in outcomes:
        for phase, spent in outcome.phases.items():
            totals[phase] = totals.get(phase, 0.0) + spent
    return {phase: seconds * spent / sum(totals.values()) for phase, spent in totals.items()}


def _times(outcomes: list[Outcome], seconds: float) -> np.ndarray:
    """Share the wall time among the iterations in the same way."""
    total = sum(sum(outcome.phases.values()) for outcome in outcomes)
    return _padded([outcome.times for outcome in outcomes]).sum(axis=0) * seconds / total
