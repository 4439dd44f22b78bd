"""The measure that every iterative solver stops on: the relative error of the worst source.

The paper stops on ‖r‖ / ‖r₀‖. The dust column dominates that, and it can reach 1e-6 while the CMB
is still wholly wrong. In the decoupled basis each component has an error of its own: without gaps
in the data it is at most ‖rₖ‖ / (ρₖ min N). Those errors bound the error of each source.
"""

import numpy as np

from cmbexplorer.solvers.system import Basis

# A source that is this much smaller than the components that cancel to make it counts as zero:
# rounding leaves it with no relative accuracy to ask for.
CANCELLATION = 1e-8


def error_shares(basis: Basis, errors: np.ndarray, norms: np.ndarray) -> np.ndarray:
    """Return how much of each source's relative error each component can cause: (m, m).

    Parameters
    ----------
    errors
        The 2-norm of each component's error.
    norms
        The 2-norm of each source's present estimate.

    Each row's sum e / (‖μ‖ + e) is 1 for a first guess of zero, and tends to the relative error.
    """
    gain = np.abs(basis.to_sources)
    bounds = gain * errors
    floor = CANCELLATION * (gain @ (np.abs(basis.from_sources) @ norms))
    sizes = np.maximum(norms, floor) + bounds.sum(axis=1)
    return bounds / np.maximum(sizes, np.finfo(float).tiny)[:, None]


def worst_error(basis: Basis, errors: np.ndarray, norms: np.ndarray) -> float:
    """Return the relative error of the worst source, from the arguments of `error_shares`."""
    return float(error_shares(basis, errors, norms).sum(axis=1).max())
