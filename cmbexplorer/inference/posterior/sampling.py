"""Draws from the posterior, each by one solve with a random right-hand side."""

from dataclasses import replace

import numpy as np

from cmbexplorer import checks
from cmbexplorer.blas import one_blas_thread
from cmbexplorer.inference.problem import build_system
from cmbexplorer.progress import UNWATCHED, Monitor
from cmbexplorer.sky.model import Model
from cmbexplorer.sky.observation import Observation
from cmbexplorer.solvers import driver, registry
from cmbexplorer.solvers.kernels.stencil import borders_of
from cmbexplorer.solvers.system import System
from cmbexplorer.threads import parallel_map

SAMPLE_RTOL = 1e-6
STREAM = 0x706F7374  # keeps these draws apart from those of a simulation with the same seed


@one_blas_thread()
def fluctuation(
    obs: Observation, model: Model, seed: int, *, monitor: Monitor = UNWATCHED
) -> np.ndarray:
    """Return a draw from the posterior less its mean: (sources, 12, n, n)."""
    seed = checks.integer("seed", seed)
    system = build_system(obs, model)
    out, spans = np.empty(system.shape), system.spans()

    def one(part: int) -> None:
        monitor.stage("Drawing a sample", part / len(spans))
        rng = np.random.default_rng([STREAM, seed, part])
        out[:, spans[part]] = draw(system.part(spans[part]), rng, SAMPLE_RTOL, monitor)

    parallel_map(one, range(len(spans)))
    return out


def draw(system: System, rng: np.random.Generator, rtol: float, monitor: Monitor) -> np.ndarray:
    """Return a draw with zero mean from the posterior of one independent system.

    The right-hand side is that of pure noise, plus P^½ D times white noise. Its covariance is the
    system's matrix, so that of the solution is the inverse.
    """
    noise = rng.standard_normal(system.data.shape)
    noise /= np.sqrt(system.precision)[:, None, None, None]
    if system.weights is not None:
        noise /= np.sqrt(np.where(system.weights > 0, system.weights, np.inf))
    monitor.check()
    forcing = laplacian(rng.standard_normal(system.shape), borders_of(system))
    forcing *= np.sqrt(system.phi)[:, None, None, None]
    method, out = (
        driver.Method(registry.choose("auto", system.traits), rtol),
        np.empty(system.shape),
    )
    perturbed = replace(system, data=noise, forcing=forcing)
    status = driver.solve_part(perturbed, method, out, monitor.silent()).status
    if status not in ("converged", "no data"):
        raise ValueError(
            f"The solve for a posterior sample did not converge ({status}). Bring φ nearer to the "
            "range 1 to 1e8, mask less, or use a lower level."
        )
    return out


def laplacian(maps: np.ndarray, borders: np.ndarray) -> np.ndarray:
    """Return D times each of (m, F, n, n) maps. NumPy does it, so no compile delays a sample."""
    across = maps.reshape(len(maps), -1)[:, borders]
    out = -4 * maps
    out[..., 1:] += maps[..., :-1]
    out[..., :-1] += maps[..., 1:]
    out[..., 1:, :] += maps[..., :-1, :]
    out[..., :-1, :] += maps[..., 1:, :]
    for side, edge in enumerate([out[..., 0], out[..., -1], out[..., 0, :], out[..., -1, :]]):
        edge += across[:, :, side]
    return out
