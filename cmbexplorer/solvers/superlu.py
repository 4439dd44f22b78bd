"""Shifted sparse solves on SuperLU. Run as a script, it does them in a process of its own.

It imports nothing of the package, so that the process starts quickly.
"""

import pickle
import sys
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu


def shifted_solves(
    laplacian: sparse.csr_array,
    shifts: np.ndarray,
    hits: np.ndarray,
    g: np.ndarray,
    check: Callable[[], None] = lambda: None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Solve (D² + ρₖN) xₖ = ρₖN gₖ for each k, with one step of refinement.

    Returns x, its residual, and the norm of the error that a further step would remove.
    """
    x, residuals, errors = np.zeros_like(g), shifts[:, None] * hits * g, np.empty(len(g))
    square = laplacian @ laplacian
    for k, shift in enumerate(shifts):
        check()
        matrix = (square + sparse.diags_array(shift * hits)).tocsc()
        # Positive definite, so the diagonal pivots are safe and keep the ordering's low fill.
        factors = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        for _ in range(2):
            x[k] += factors.solve(residuals[k])
            residuals[k] = shift * hits * (g[k] - x[k]) - laplacian @ (laplacian @ x[k])
        errors[k] = np.linalg.norm(factors.solve(residuals[k]))
        del factors
    return x, residuals, errors


if __name__ == "__main__":
    pickle.dump(shifted_solves(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
