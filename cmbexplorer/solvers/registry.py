"""The solvers by name, and the choice among them. A new solver takes one line in `SOLVERS`."""

from cmbexplorer import checks
from cmbexplorer.solvers import cg, lanczos_sylvester, multigrid, sparse_dense, spectral
from cmbexplorer.solvers.system import Solver, Traits

SOLVERS = {
    solver.name: solver
    for solver in (
        spectral.SOLVER,
        multigrid.SOLVER,
        lanczos_sylvester.SOLVER,
        cg.SOLVER,
        sparse_dense.SOLVER,
    )
}


def choose(name: str, traits: Traits) -> Solver:
    """Return the solver of that name, or for "auto" the fastest that applies."""
    checks.choice("solver", name, ["auto", *SOLVERS])
    # SOLVERS is in order of speed.
    fastest = next(solver for solver in SOLVERS.values() if solver.obstacle(traits) is None)
    if name == "auto":
        return fastest
    if obstacle := SOLVERS[name].obstacle(traits):
        raise ValueError(
            f"The {name} solver does not apply: {obstacle}. Use {fastest.name!r} or 'auto'."
        )
    return SOLVERS[name]
