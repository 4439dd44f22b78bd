"""Maps of how well the separated sources explain the data.

Each has the Stokes axis of the observation, if that has one. Q and U share one value of χ² and of
distrust, so that neither depends on the axes to which they refer.
"""

from collections.abc import Callable

import numpy as np

from cmbexplorer.inference.adaptive.local import local_model
from cmbexplorer.inference.problem import Problem, problems
from cmbexplorer.progress import UNWATCHED, Monitor
from cmbexplorer.sky.adaptive import AdaptiveModel, AnyModel
from cmbexplorer.sky.observation import Observation


def channel_residuals(
    obs: Observation, model: AnyModel, faces: np.ndarray, *, monitor: Monitor = UNWATCHED
) -> np.ndarray:
    """Return y − Aμ for the sources `faces`, shaped as the data: in mK_CMB, NaN without data.

    The zero levels and dipoles that the adaptive model removes are no part of it.
    """
    residuals = np.full(obs.faces.shape, np.nan)
    for index, problem in enumerate(problems(obs, model)):
        rows = slice(None) if problem.obs.stokes == "I" else np.flatnonzero(obs.polarised)
        for face in range(12):
            monitor.stage("Residuals", (index + face / 12) / len(obs.fields))
            values, weights = _residuals(problem, faces, face), _weights(problem, face)
            if weights is not None:
                missing = weights == 0
                np.copyto(values, np.nan, where=missing if values.ndim == 3 else missing[:, None])
            residuals[..., face, :, :][rows, problem.place[1]] = values
    return residuals


def chi_square(
    obs: Observation, model: AnyModel, faces: np.ndarray, *, monitor: Monitor = UNWATCHED
) -> np.ndarray:
    """Return the sum over channels of residual² / variance: ([2 or 3,] 12, n, n).

    The adaptive model's variance includes its doubt about the spectra.
    """

    def measure(problem: Problem, face: int) -> np.ndarray:
        field, weights = problem.obs, _weights(problem, face)
        if isinstance(problem.model, AdaptiveModel):
            data, sources = field.faces[..., face, :, :], problem.take(faces[..., face, :, :])
            total = local_model(field, problem.model).chi_square(data, weights, face, sources)
            return total / len(field.stokes)
        squares = _residuals(problem, faces, face) ** 2
        if field.stokes == "QU":
            squares = squares.mean(axis=1)
        return np.tensordot(field.precision, squares if weights is None else squares * weights, 1)

    return _by_faces(obs, model, measure, "χ²", monitor)


def distrust(obs: Observation, model: AnyModel, *, monitor: Monitor = UNWATCHED) -> np.ndarray:
    """Return the factor by which doubt about the spectra raises the CMB's noise, as `chi_square`.

    The paper's model has no such doubt, so there it is 1.
    """

    def measure(problem: Problem, face: int) -> np.ndarray:
        if not isinstance(problem.model, AdaptiveModel):
            return np.ones(1)
        local, data = local_model(problem.obs, problem.model), problem.obs.faces[..., face, :, :]
        return local.distrust(data, _weights(problem, face), face)

    return _by_faces(obs, model, measure, "Distrust", monitor)


def _by_faces(
    obs: Observation,
    model: AnyModel,
    measure: Callable[[Problem, int], np.ndarray],
    stage: str,
    monitor: Monitor,
) -> np.ndarray:
    """Return a measure of each face of each field, and NaN where the field has no data."""
    maps = np.empty(obs.faces.shape[1:])
    for index, problem in enumerate(problems(obs, model)):
        own = maps[problem.place[1]]
        for face in range(12):
            monitor.stage(stage, (index + face / 12) / len(obs.fields))
            own[..., face, :, :] = measure(problem, face)
        if problem.obs.used is not None:
            own[..., ~problem.obs.used] = np.nan
    return maps


def _weights(problem: Problem, face: int) -> np.ndarray | None:
    return None if problem.obs.weights is None else problem.obs.weights[:, face]


def _residuals(problem: Problem, faces: np.ndarray, face: int) -> np.ndarray:
    data = problem.obs.faces[..., face, :, :]
    if isinstance(problem.model, AdaptiveModel):
        data = local_model(problem.obs, problem.model).corrected(data, face)
    return data - np.einsum("cs,s...->c...", problem.mixing, problem.take(faces[..., face, :, :]))
