"""Measure the cases on one sky. Each timed run is a whole solve: no answer is kept between runs."""

import os
import statistics
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from time import perf_counter
from typing import Any, TypeVar
from unittest.mock import patch

import numpy as np
from scipy import fft

import cmbexplorer as cx
from cmbexplorer.bench import references
from cmbexplorer.bench.cases import REFERENCES, Case, Group
from cmbexplorer.inference.problem import build_system, traits_of
from cmbexplorer.inference.result import Result
from cmbexplorer.progress import UNWATCHED
from cmbexplorer.runs import memory, service
from cmbexplorer.runs.studies import trials
from cmbexplorer.sky.model import Model
from cmbexplorer.sky.observation import Observation
from cmbexplorer.solvers import registry, spectral
from cmbexplorer.solvers.system import least_squares, mix

Value = TypeVar("Value")

LONG = 10.0  # seconds: a case that takes longer is timed once


@dataclass(frozen=True)
class Row:
    """What was measured of one case.

    Attributes
    ----------
    used
        The solver that ran.
    seconds, runs
        The median wall time, and how many runs it is of.
    first
        The time of the run before those, which may load kernels, start workers or send them data.
    peak, added
        The peak bytes of this process during that run, and how many of them the run added.
    error
        The relative 2-norm error of the worst source, against `exact_answer`.
    """

    sky: str
    level: int
    solver: str
    phi: float
    geometry: str
    where: str
    used: str
    seconds: float
    runs: int
    first: float
    peak: int
    added: int
    error: float | None = None
    converged: bool | None = None
    iterations: int | None = None
    residual: float | None = None
    paper_residual: float | None = None
    profile: dict[str, float] | None = None


@dataclass(frozen=True)
class Overheads:
    """What a user waits for beside the solve, and the process's peak bytes while making the sky."""

    sky: str
    level: int
    loading: float
    to_ring: float
    loading_peak: int


def measure_group(group: Group, repeats: int) -> tuple[list[Row], Overheads]:
    """Make the sky, and measure each case on it."""
    with closing(service.shared().open_page()) as page:
        with _memory() as sizes:
            obs, loading = _timed(lambda: page.observe(group.recipe, UNWATCHED))
        rows = []
        for case in group.cases:
            model = replace(group.model, phi=case.phi, geometry=case.geometry)
            solver = registry.SOLVERS.get(case.solver)
            if solver is None or solver.obstacle(traits_of(obs, model)) is None:
                rows.append(_measure(group, case, obs, model, page, repeats))
    assert obs.truth is not None
    _, to_ring = _timed(partial(dict, obs.truth))  # four maps, as a result has
    return rows, Overheads(group.sky, group.level, loading, to_ring, sizes["peak"])


def compile_seconds(solver: str) -> float:
    """Return how much longer a solver's first run takes than its second, in a fresh process."""
    obs = cx.simulate(8 if solver == "spectral" else 5, sky="white")
    solve = partial(cx.separate, obs, Model(phi=1e6, convention="paper"), solver, rtol=0.1)
    return max(_timed(solve)[1] - _timed(solve)[1], 0.0)


def _measure(
    group: Group, case: Case, obs: Observation, model: Model, page: service.Page, repeats: int
) -> Row:
    def run() -> tuple[Any, float]:
        if case.solver in REFERENCES:
            return getattr(references, case.solver)(build_system(obs, model))
        if case.solver == "fit":
            return _timed(lambda: cx.fit(obs, model))
        if case.where == "dask":
            return _timed(lambda: cx.submit(obs, model, case.solver, "local").result())
        if case.where == "app":
            return _timed(lambda: page.separate(group.recipe, model, case.solver).result())
        return _timed(lambda: cx.separate(obs, model, case.solver))

    with patch.dict(os.environ, {"CMBEXPLORER_THREADS": "1"} if case.where == "one thread" else {}):
        with _memory() as sizes:
            value, first = run()
        times = [first] if first > LONG else [run()[1] for _ in range(repeats)]

    details: dict[str, Any] = {"used": case.solver}
    if isinstance(value, Result):
        details = {
            "used": value.solver,
            "converged": value.converged,
            "iterations": value.iterations,
            "residual": float(value.residuals[-1]),
            "paper_residual": float(value.paper_residuals[-1]),
            "profile": value.profile,
        }
    if case.solver not in ("floor", "fit"):
        faces = value.faces if isinstance(value, Result) else value
        details["error"] = trials.true_error(faces, exact_answer(obs, model))
    details |= {"seconds": statistics.median(times), "runs": len(times), "first": first, **sizes}
    return Row(group.sky, group.level, **vars(case), **details)


def exact_answer(obs: Observation, model: Model) -> np.ndarray:
    """Solve by SciPy's DCT where it applies, and otherwise by multigrid to rtol 1e-9."""
    system = build_system(obs, model)
    if spectral.SOLVER.obstacle(system.traits):
        return cx.separate(obs, model, "multigrid", rtol=1e-9).faces
    out, rho = np.empty(system.shape), system.basis.rho[:, None, None, None]
    gain = rho / (spectral.eigenvalues(out.shape[-1]) + rho)
    for span in system.spans():
        modes = fft.dctn(least_squares(system.part(span)), axes=(2, 3))
        mix(system.basis.to_sources, fft.idctn(gain * modes, axes=(2, 3)), out[:, span])
    return out


def _timed(work: Callable[[], Value]) -> tuple[Value, float]:
    started = perf_counter()
    return work(), perf_counter() - started


@contextmanager
def _memory() -> Iterator[dict[str, int]]:
    memory.give_back()
    sizes: dict[str, int] = {}
    before = memory.resident()
    with trials.growth() as samples:
        yield sizes
    sizes.update(peak=before + max(samples), added=max(samples))
