"""Conjugate gradients on the decoupled components, preconditioned by a multigrid cycle.

It takes every case: uneven hits, masks, noise that differs by channel, and both geometries. The
preconditioned residual z is close to the error itself, so ‖zₖ‖ is what the stopping rule is given.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cmbexplorer.solvers import accuracy, grids
from cmbexplorer.solvers.kernels import relaxation, vectors
from cmbexplorer.solvers.scratch import Allocator
from cmbexplorer.solvers.system import (
    Check,
    Solver,
    Step,
    Steps,
    System,
    Traits,
    mix,
    planes,
    right_hand_side,
    zeros,
)
from cmbexplorer.threads import parallel_map


def _preconditioned_cg(
    cycle: grids.Preconditioner, x: np.ndarray, r: np.ndarray, errors: np.ndarray, empty: Allocator
) -> Iterator[bool]:
    """Improve x and its residual r in place, and put each component's error into `errors`."""
    z, p = empty(r.shape), empty(r.shape)
    errors[:], rz = cycle.apply(r, p)
    yield True
    while True:
        q = z  # z is not needed again before the next cycle
        pq = relaxation.apply(p, cycle.blocks, cycle.borders, q)
        if not (rz > 0 and pq > 0):
            return
        vectors.advance(x, r, rz / pq, p, q)
        rz_old = rz
        errors[:], rz = cycle.apply(r, z)
        yield True
        vectors.redirect(p, rz / rz_old, z)


def _steps(system: System, out: np.ndarray, rtol: float, check: Check) -> Steps:
    out, scale = planes(out), None
    if system.local:
        terms = system.terms(check)
        system, scale = replace(system, local=terms), terms.scale
        scale = np.tile(scale, (1, system.stokes, 1, 1))
    basis, size = system.basis, system.shape[0]
    x, r = zeros(system, check), right_hand_side(system, basis.to_sources, check)
    to_paper = np.ascontiguousarray(basis.from_sources.T)
    first = np.linalg.norm(vectors.mixed_norms(to_paper, r))

    def write() -> None:
        mix(basis.to_sources, x, out)
        if scale is not None:
            out[...] *= scale

    yield Step("right-hand side", float(first > 0), float(first > 0), write)
    errors = np.zeros(size)
    groups = []
    for cycle in grids.preconditioners(system, check):
        own = cycle.group
        groups.append((own, _preconditioned_cg(cycle, x[own], r[own], errors[own], system.empty)))
    threads = None if x[0].size >= 2**14 else 1

    def advance(runs: list[Iterator[bool]]) -> bool:
        return any(parallel_map(lambda run: next(run, False), runs, threads=threads))

    active = [run for _, run in groups]
    advance(active)
    while advance(active):
        shares = accuracy.error_shares(basis, errors, vectors.mixed_norms(basis.to_sources, x))
        paper = np.linalg.norm(vectors.mixed_norms(to_paper, r)) / first
        yield Step("iterate", float(shares.sum(axis=1).max()), float(paper), write)
        # A component rests while it is within its share of every source's tolerance.
        active = [run for group, run in groups if shares[:, group].max() > rtol / size]


def _workspace(traits: Traits) -> float:
    return 8 * traits.unknowns * (4 + grids.stored_maps(traits))  # x, r, z, p


SOLVER = Solver(
    "multigrid",
    "Conjugate gradients helped by coarser grids: a few iterations, with any mask or noise.",
    _steps,
    obstacle=lambda traits: None,
    workspace=_workspace,
    maxiter=500,
)
