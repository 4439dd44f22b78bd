"""How well the separated sources explain the data."""

import numpy as np

from cmbexplorer.progress import UNWATCHED, Monitor
from cmbexplorer.sky.model import Model
from cmbexplorer.sky.observation import Observation
from cmbexplorer.solvers.system import mix


def channel_residuals(
    obs: Observation, model: Model, faces: np.ndarray, *, monitor: Monitor = UNWATCHED
) -> np.ndarray:
    """Return y − Aμ for the sources `faces`: (channels, 12, n, n) in mK_CMB, NaN without data."""
    residuals = np.empty_like(obs.faces)
    for face in range(12):
        monitor.stage("Residuals", face / 12)
        residuals[:, face] = _residuals(obs, model, faces, face)
    if obs.weights is not None:
        np.copyto(residuals, np.nan, where=obs.weights == 0)
    return residuals


def chi_square(
    obs: Observation, model: Model, faces: np.ndarray, *, monitor: Monitor = UNWATCHED
) -> np.ndarray:
    """Return the sum over channels of residual² / variance: (12, n, n), NaN without data."""
    total = np.empty(faces.shape[1:])
    for face in range(12):
        monitor.stage("χ²", face / 12)
        squares = _residuals(obs, model, faces, face) ** 2
        if obs.weights is not None:
            squares *= obs.weights[:, face]
        total[face] = np.einsum("c,cyx->yx", obs.precision, squares)
    if obs.used is not None:
        total[~obs.used] = np.nan
    return total


def _residuals(obs: Observation, model: Model, faces: np.ndarray, face: int) -> np.ndarray:
    explained = mix(model.mixing_matrix(obs.frequencies), faces[:, face : face + 1])
    return obs.faces[:, face] - explained[:, 0]
