"""The residuals and the times of a page's result, or of the run that is to replace it."""

import numpy as np

from cmbexplorer.ui.state.current import State

FLOOR = 1e-16  # a residual of zero has no place on a logarithmic axis
MAX_POINTS = 400


def current_curves(state: State) -> tuple[np.ndarray, np.ndarray, np.ndarray, float] | None:
    """Return iterations, both residuals and rtol, of the result or else of the run so far."""
    if (result := state.result) and not state.stale:
        kept = np.unique(np.linspace(0, result.iterations, MAX_POINTS).round().astype(int))
        return kept, result.residuals[kept], result.paper_residuals[kept], result.rtol
    if solve := state.solving.status and state.solving.status.solve:
        return solve.iterations, solve.residuals, solve.paper_residuals, state.settings.rtol
    return None


def current_phases(state: State) -> dict[str, float]:
    """Return the result's wall seconds by phase, or else the run's so far, summed over threads."""
    if state.result and not state.stale:
        return state.result.profile
    solve = state.solving.status and state.solving.status.solve
    return solve.phases if solve else {}
