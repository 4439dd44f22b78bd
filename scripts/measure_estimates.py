"""Compare the estimate of a run's memory with its measured peak, each case in a new process.

    python scripts/measure_estimates.py [--levels 8 9 10] [--solvers cg ...] [--cases uniform ...]

The peak is that of the whole process and its children, from the import to the result, with the
simulation of the sky included. A few iterations reach it.
"""

import argparse
import resource
import subprocess
import sys
import time
from contextlib import suppress

import psutil

from cmbexplorer.runs import budget, service
from cmbexplorer.runs.options import Settings
from cmbexplorer.runs.recipes import Masked, Simulated
from cmbexplorer.sky.model import Model
from cmbexplorer.solvers.registry import SOLVERS

CASES = {  # hits, Galactic cut, geometry, cluster
    "uniform": ("uniform", 0, "faces", None),
    "scan": ("scan", 0, "faces", None),
    "masked": ("uniform", 15, "faces", None),
    "sphere": ("scan", 0, "sphere", None),
    "local": ("scan", 0, "faces", "local"),
}


def problem(level: int, case: str) -> tuple[Masked, Model, str | None]:
    hits, cut, geometry, cluster = CASES[case]
    return Masked(Simulated(level=level, hits=hits), cut), Model(1e6, geometry=geometry), cluster


def solve(level: int, solver: str, case: str) -> None:
    """Run one case in this process, and print the most that it has held."""
    sky, model, cluster = problem(level, case)
    page = service.configure(Settings(cluster=cluster)).open_page()
    page.separate(sky, model, solver, maxiter=4, on_cluster=bool(cluster)).result()
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)


def peak(level: int, solver: str, case: str) -> int:
    command = [sys.executable, __file__, "--one", str(level), solver, case]
    with psutil.Popen(command, stdout=subprocess.PIPE) as process:
        most = 0
        while process.poll() is None:
            with suppress(psutil.Error):
                # Until a child runs its own program it shows its parent's memory.
                children = [c for c in process.children(True) if c.cmdline() != command]
                most = max(most, sum(p.memory_info().rss for p in (process, *children)))
            time.sleep(0.02)
        return max(most, int(process.stdout.read()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--levels", nargs="+", type=int, default=[8, 9, 10])
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--max-gb", type=float, default=6, help="leave out larger cases")
    arguments = parser.parse_args()
    print("| Solver | Case | Level | Estimate (GB) | Peak (GB) | Off by |\n" + "|---" * 6 + "|")
    for solver in arguments.solvers:
        for case in arguments.cases:
            for count, level in enumerate(arguments.levels):
                sky, model, cluster = problem(level, case)
                try:
                    estimate = budget.estimate(sky.outline(), model, solver, cluster=cluster).peak
                except ValueError:  # the solver does not apply
                    continue
                if estimate > arguments.max_gb * 1e9:
                    continue
                if count == 0:
                    peak(3, solver, case)  # fills the cache of compiled kernels
                measured = peak(level, solver, case)
                figures = f"{estimate / 1e9:.2f} | {measured / 1e9:.2f}"
                off = estimate / measured - 1
                print(f"| {solver} | {case} | {level} | {figures} | {off:+.0%} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        solve(int(sys.argv[2]), *sys.argv[3:])
    else:
        main()
