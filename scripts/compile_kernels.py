"""Fill Numba's cache on disk with what each solver needs, so that no test has to compile it."""

import cmbexplorer as cx
from cmbexplorer.solvers.registry import SOLVERS

if __name__ == "__main__":
    sky = cx.simulate(4)
    cx.clean(sky.masked(15))
    for solver in SOLVERS:
        cx.separate(sky, solver=solver)
