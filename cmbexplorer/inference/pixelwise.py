"""The sources with no smoothness prior: a fit in each pixel on its own."""

import numpy as np

from cmbexplorer.blas import one_blas_thread
from cmbexplorer.inference.adaptive.local import local_model
from cmbexplorer.inference.problem import Problem, check_problem, joined, problems
from cmbexplorer.progress import UNWATCHED, Monitor
from cmbexplorer.sky.adaptive import AdaptiveModel, AnyModel
from cmbexplorer.sky.observation import Observation
from cmbexplorer.solvers.system import are_distinguishable, decouple


@one_blas_thread()
def least_squares(obs: Observation, model: AnyModel, *, monitor: Monitor = UNWATCHED) -> np.ndarray:
    """Return the noise-weighted fit in each pixel, shaped as a result's faces.

    It is NaN where the channels that a pixel has cannot tell the sources apart. The adaptive model
    keeps its bound on each source's brightness, so it needs only one channel.
    """
    check_problem(obs, model)
    parts = []
    for index, problem in enumerate(problems(obs, model)):
        out = np.empty((len(problem.model.sources), *problem.obs.faces.shape[1:]))
        for face in range(12):
            monitor.stage("Least squares", (index + face / 12) / len(obs.fields))
            out[..., face, :, :] = _fit_face(problem, face)
        if problem.obs.used is not None:
            out[..., ~problem.obs.used] = np.nan
        parts.append(out)
    return joined(obs, model, parts)


def unpacked(blocks: np.ndarray) -> np.ndarray:
    """Turn lower triangles by rows, (m(m + 1)/2, ...), into symmetric matrices: (pixels, m, m)."""
    each = np.arange(int((2 * len(blocks)) ** 0.5))
    row, column = np.maximum.outer(each, each), np.minimum.outer(each, each)
    return blocks.reshape(len(blocks), -1).T[:, row * (row + 1) // 2 + column]


def _fit_face(problem: Problem, face: int) -> np.ndarray:
    field, mixing = problem.obs, problem.mixing
    data = field.faces[..., face, :, :]
    weights = None if field.weights is None else field.weights[:, face]
    channels, size, pixels = *mixing.shape, data.shape[-1] ** 2
    if isinstance(problem.model, AdaptiveModel):
        blocks, rhs, scale = local_model(field, problem.model).form(data, weights, face)
        fitted = np.linalg.solve(unpacked(blocks), np.moveaxis(rhs.reshape(size, -1, pixels), 2, 0))
        fitted *= scale.reshape(size, -1).T[..., None]
        return np.moveaxis(fitted, 0, 2).reshape(rhs.shape)

    basis = decouple(mixing, field.precision, np.ones(size))
    if weights is None or len(weights) == 1:
        return np.tensordot(basis.to_sources @ basis.from_data, data, 1)
    precision = weights.reshape(channels, -1).T * field.precision
    good = _solvable(mixing, precision > 0)
    columns, precision = mixing @ basis.to_sources, precision[good]  # a well-conditioned basis
    normal = np.tensordot(precision, columns[:, :, None] * columns[:, None], 1)
    weighted = precision[..., None] * np.moveaxis(data.reshape(channels, -1, pixels), 2, 0)[good]
    fitted = np.full((pixels, size, len(field.stokes)), np.nan)
    fitted[good] = basis.to_sources @ np.linalg.solve(normal, columns.T @ weighted)
    return np.moveaxis(fitted, 0, 2).reshape(size, *data.shape[1:])


def _solvable(mixing: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return which pixels can tell the sources apart, given the (pixels, channels) with data."""
    bits = np.ascontiguousarray(np.packbits(seen, axis=1))
    keys = bits.view(f"V{bits.shape[1]}").ravel()
    _, examples, kinds = np.unique(keys, return_index=True, return_inverse=True)
    return np.array([are_distinguishable(mixing[pattern]) for pattern in seen[examples]])[kinds]
