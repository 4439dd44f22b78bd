"""Compile the kernels before anyone waits for them. Run as a program, this fills Numba's cache."""

import atexit
import os
import subprocess
import threading
import warnings
from functools import cache

from cmbexplorer.inference.cleaning import clean
from cmbexplorer.inference.separation import separate
from cmbexplorer.runs.processes import start_module
from cmbexplorer.sky.adaptive import AdaptiveModel
from cmbexplorer.sky.simulation import simulate
from cmbexplorer.sky.spectra import SOURCES
from cmbexplorer.solvers.registry import SOLVERS

LEVEL = 5  # the least at which `std` runs the kernels of a large sky


@cache
def begin() -> None:
    """Start that program, once. On a thread it would take Python's lock from the first page."""
    process = start_module(__name__, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    atexit.register(process.kill)
    threading.Thread(target=process.wait, name="warming", daemon=True).start()


def compile_kernels() -> None:
    """Solve small skies, beginning with those that a user is likely to meet first."""
    sky = simulate(LEVEL)
    result = clean(sky)
    separate(sky.masked(15))
    result.estimate_std()
    for solver in SOLVERS:
        separate(sky, solver=solver)
    for count in (6, 4, 3):  # multigrid has kernels for each number of sources
        separate(sky, AdaptiveModel(tuple(SOURCES)[:count]))


if __name__ == "__main__":
    os.nice(19)
    warnings.simplefilter("ignore")  # nobody looks at these maps
    compile_kernels()
