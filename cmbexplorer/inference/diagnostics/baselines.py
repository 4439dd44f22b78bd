"""Two methods with no spatial prior, to compare a separation against."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cmbexplorer import checks
from cmbexplorer.blas import one_blas_thread
from cmbexplorer.inference.problem import check_problem
from cmbexplorer.progress import UNWATCHED, Monitor
from cmbexplorer.sky.model import Model
from cmbexplorer.sky.observation import Observation
from cmbexplorer.solvers.system import are_distinguishable, decouple, mix
from cmbexplorer.sphere import healpix


@dataclass(frozen=True)
class Ilc:
    """The CMB as (12, n, n) in mK_CMB, and the weight of each of the observation's channels."""

    faces: np.ndarray
    weights: np.ndarray


@one_blas_thread()
def ilc(
    obs: Observation,
    *,
    channels: Iterable[int] | None = None,
    galactic_cut: float = 0.0,
    monitor: Monitor = UNWATCHED,
) -> Ilc:
    """Return the internal linear combination: the weights with a sum of 1 and the least variance.

    Parameters
    ----------
    channels
        The indices of the channels to combine; by default all that have data. The map is NaN where
        one of them is missing.
    galactic_cut
        Take the variance only over |b| of at least this many degrees.
    """
    chosen = _chosen(obs, channels)
    cut = checks.number("galactic_cut", galactic_cut, 0, 90)
    complete = np.ones(obs.faces.shape[1:], bool)
    if obs.weights is not None:
        for channel in chosen:
            complete &= obs.weights[channel % len(obs.weights)] > 0
    used = complete & (np.abs(healpix.latitudes(2**obs.level)) >= cut) if cut else complete
    if used.sum() <= len(chosen):
        raise ValueError(
            f"Only {used.sum()} pixels have all of the {len(chosen)} channels, too few for an "
            "ILC: mask or cut less, or name fewer channels."
        )

    # Regress the quietest channel on a constant, and on its differences from the others. A QR
    # factorisation, a face at a time, does that without squaring the channels' range of scales.
    base, *others = sorted(chosen, key=lambda channel: -obs.precision[channel])
    root: Any = np.zeros((len(chosen) + 1,) * 2)
    for face in range(12):
        monitor.stage("ILC", face / 12)
        data = obs.faces[:, face][:, used[face]]
        columns = np.vstack([np.ones(data.shape[1]), data[base] - data[others], data[base]])
        root = np.linalg.qr(np.vstack([root, columns.T]), mode="r")
    design, target = root[1:, 1:-1], root[1:, -1]
    sizes = np.maximum(np.linalg.norm(root[:, 1:-1], axis=0), 1e-300)
    weights = np.zeros(len(obs.faces))
    weights[others] = np.linalg.lstsq(design / sizes, target, rcond=1e-13)[0] / sizes
    weights[base] = 1 - weights.sum()
    return Ilc(np.where(complete, mix(weights[None], obs.faces)[0], np.nan), weights)


def _chosen(obs: Observation, channels: Iterable[int] | None) -> list[int]:
    count = len(obs.faces)
    if channels is None:
        weights = obs.weights
        return [c for c in range(count) if weights is None or weights[c % len(weights)].any()]
    listed = list(channels) if isinstance(channels, Iterable) else [channels]
    chosen = [checks.integer("A channel's index", channel, 0, count - 1) for channel in listed]
    if len(set(chosen)) < max(len(chosen), 2):
        raise ValueError(f"channels must list at least two channels, each once, not {chosen}.")
    return chosen


@one_blas_thread()
def least_squares(obs: Observation, model: Model, *, monitor: Monitor = UNWATCHED) -> np.ndarray:
    """Return the noise-weighted fit in each pixel on its own: (sources, 12, n, n) in mK_CMB.

    It is NaN where the channels that a pixel has cannot tell the sources apart.
    """
    check_problem(obs, model)
    mixing = model.mixing_matrix(obs.frequencies)
    basis = decouple(mixing, obs.precision, np.ones(len(model.sources)))
    out = np.empty((len(model.sources), *obs.faces.shape[1:]))
    for face in range(12):
        monitor.stage("Least squares", face / 12)
        span = slice(face, face + 1)
        if obs.weights is None or len(obs.weights) == 1:
            mix(basis.to_sources @ basis.from_data, obs.faces[:, span], out[:, span])
        else:
            precision = obs.precision[:, None, None] * obs.weights[:, face]
            out[:, face] = _in_each_pixel(mixing, basis.to_sources, precision, obs.faces[:, face])
    if obs.used is not None:
        out[:, ~obs.used] = np.nan
    return out


def _in_each_pixel(
    mixing: np.ndarray, to_sources: np.ndarray, precision: np.ndarray, data: np.ndarray
) -> np.ndarray:
    """Solve the normal equations of (channels, n, n) data, in a well-conditioned basis."""
    seen = np.packbits(precision > 0, axis=0).reshape(-1, data[0].size)
    keys = np.ascontiguousarray(seen.T).view(f"V{len(seen)}").ravel()
    _, examples, kinds = np.unique(keys, return_index=True, return_inverse=True)
    patterns = precision.reshape(len(data), -1).T[examples] > 0
    solvable = np.array([are_distinguishable(mixing[pattern]) for pattern in patterns])
    good = solvable[kinds].reshape(data.shape[1:])

    columns, weights = mixing @ to_sources, precision[:, good].T
    normal = np.tensordot(weights, columns[:, :, None] * columns[:, None], 1)
    components = np.linalg.solve(normal, ((weights * data[:, good].T) @ columns)[..., None])
    sources = np.full((len(to_sources), *good.shape), np.nan)
    sources[:, good] = to_sources @ components[..., 0].T
    return sources
