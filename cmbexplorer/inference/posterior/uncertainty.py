"""The posterior standard deviation of each source in each pixel.

With uniform noise on independent faces, the DCT gives it exactly. Otherwise it is sampled, and a
system that would need many samples is inverted by `dissection` instead, if that fits in memory.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
from scipy.fft import dct

from cmbexplorer import checks
from cmbexplorer.blas import one_blas_thread
from cmbexplorer.inference.pixelwise import unpacked
from cmbexplorer.inference.posterior import dissection, sampling
from cmbexplorer.inference.problem import build_system, joined, problems, traits_of
from cmbexplorer.progress import UNWATCHED, Monitor
from cmbexplorer.sky.adaptive import AnyModel
from cmbexplorer.sky.observation import Observation
from cmbexplorer.solvers import registry, spectral
from cmbexplorer.solvers.system import System, Traits, mix
from cmbexplorer.threads import parallel_map, thread_count

STAGE = "Standard deviation"
DEFAULT_ERROR = 0.03
SOLVE_RTOL = 1e-3
FEWEST_SAMPLES = 4
# The size of an inversion is the system's pixels, times the square of the unknowns tied in each.
INVERT_AT_ONCE = 2**12
INVERT_AT_MOST = 2**18
INVERSION_BYTES = 3500  # for each unit of that size
INVERSION_SAMPLES = 60  # an inversion takes about as long as this many samples


@dataclass(frozen=True)
class Deviation:
    """Standard deviations as (sources, 12, n, n), and the relative rms error of each source's."""

    faces: np.ndarray
    errors: np.ndarray


def is_spectral(obs: Observation, model: AnyModel) -> bool:
    """Whether the DCT diagonalises the posterior, so that its variance costs next to nothing."""
    return not any(spectral.SOLVER.obstacle(traits_of(field, model)) for field in obs.fields)


def workspace(obs: Observation, model: AnyModel) -> float:
    """Return about the most bytes that `standard_deviation` allocates."""
    traits = traits_of(obs.fields[0], model)
    maps = 8 * 12 * traits.side**2 * traits.sources
    if is_spectral(obs, model):
        return maps
    rows = traits.channels + traits.sources * (8 + 2 * traits.tied)
    part = 8 * traits.part_pixels * rows + registry.choose("auto", traits).workspace(traits)
    if (size := _inversion_size(traits)) <= INVERT_AT_MOST:
        part = max(part, INVERSION_BYTES * size)
    return maps + part * min(thread_count(), traits.parts)


@one_blas_thread()
def standard_deviation(
    obs: Observation,
    model: AnyModel,
    *,
    error: float = DEFAULT_ERROR,
    seed: int = 0,
    monitor: Monitor = UNWATCHED,
) -> Deviation:
    """Return the square root of the diagonal of the posterior covariance, in mK_CMB.

    Parameters
    ----------
    error
        Sampling goes on until each source's measured relative rms error is below this, in the
        observed and in the masked pixels of each independent system.
    seed
        Of the samples.
    """
    error, seed = checks.number("error", error, 1e-3, 0.5), checks.integer("seed", seed)
    monitor.stage(STAGE, 0.0)
    parts, errors = [], np.zeros(len(model.sources))
    for problem in problems(obs, model):
        own = _of_system(build_system(problem.obs, model), error, seed, monitor)
        parts.append(own.faces if problem.obs.stokes == "I" else own.faces[:, None].repeat(2, 1))
        errors[problem.place[0]] = np.maximum(errors[problem.place[0]], own.errors)
    return Deviation(joined(obs, model, parts), errors)


def _of_system(system: System, error: float, seed: int, monitor: Monitor) -> Deviation:
    if system.local:
        terms = system.terms(monitor.check)
        system = replace(system, local=replace(terms, rhs=terms.scale))
    if system.stokes == 2:
        system = replace(system, data=system.data[:, 0], turns=None)
    if spectral.SOLVER.obstacle(system.traits) is None:
        faces = np.sqrt(_spectral_variance(system)).repeat(12, axis=1)
        return Deviation(faces, np.zeros(len(faces)))

    faces, spans = np.full(system.shape, np.nan), system.spans()
    invert, fractions = _inverter(system.traits), np.zeros(len(spans))

    def one(index: int) -> np.ndarray | None:
        def report(fraction: float) -> None:
            fractions[index] = max(fraction, fractions[index])
            monitor.stage(STAGE, float(fractions.mean()))

        part, rng = system.part(spans[index]), np.random.default_rng([seed, index, sampling.STREAM])
        if not part.is_determined():
            report(1.0)
            return None
        sampled = None
        if _inversion_size(system.traits) > INVERT_AT_ONCE and not system.local:
            sampled = _sampled_variance(part, error, rng, report, monitor)
        variance, squared_errors = sampled or (invert(part, report, monitor), np.zeros(len(faces)))
        faces[:, spans[index]] = np.sqrt(variance)
        report(1.0)
        return squared_errors

    squares = [square for square in parallel_map(one, range(len(spans))) if square is not None]
    if system.local:
        faces *= terms.scale
    return Deviation(faces, np.sqrt(np.mean(squares, axis=0)))


def _spectral_variance(system: System) -> np.ndarray:
    """Return the variance on one face, which is that on all: (sources, 1, n, n)."""
    n = system.shape[-1]
    squares, lam = dct(np.eye(n), norm="ortho") ** 2, spectral.eigenvalues(n)
    components = np.array([squares @ (1 / (lam + rho)) @ squares.T for rho in system.basis.rho])
    return mix(system.basis.to_sources**2, components[:, None])


def _inversion_size(traits: Traits) -> int:
    return traits.part_pixels * traits.tied**2


def _data_blocks(system: System) -> list[tuple[slice, np.ndarray]]:
    """Return each group of tied components, with the data's precision on them: (pixels, b, b)."""
    if system.local:
        scales = np.outer(system.phi, system.phi) ** -0.5
        return [(slice(None), unpacked(system.terms().blocks) * scales)]
    pixels = system.data[0].size
    weights = np.ones((1, pixels)) if system.weights is None else system.weights.reshape(-1, pixels)
    if len(weights) == 1:
        groups = enumerate(system.basis.rho)
        return [(slice(k, k + 1), rho * weights[0, :, None, None]) for k, rho in groups]
    columns = system.mixing @ system.basis.to_sources
    grams = np.einsum("c,ck,cl->ckl", system.precision, columns, columns)
    return [(slice(None), np.tensordot(weights.T, grams, 1))]


def _source_variance(system: System, group: slice, covariance: np.ndarray) -> np.ndarray:
    """Return what a group's (pixels, b, b) covariance adds to each source's variance."""
    gain = system.basis.to_sources[:, group]
    return np.tensordot(gain[:, :, None] * gain[:, None], covariance.T, 2).reshape(system.shape)


def _inverter(traits: Traits) -> Callable[[System, Callable[[float], None], Monitor], np.ndarray]:
    """Return a function for the exact variance of a system. All faces share one dissection."""
    fronts: list[dissection.Front] = []
    lock = threading.Lock()

    def invert(system: System, report: Callable[[float], None], monitor: Monitor) -> np.ndarray:
        with lock:
            if not fronts:
                fronts.extend(dissection.dissect(system.across, traits.tied))
        variance, groups = np.zeros(system.shape), _data_blocks(system)
        for done, (group, blocks) in enumerate(groups):
            report(done / len(groups))
            covariance = dissection.inverse_blocks(fronts, blocks, monitor.check)
            variance += _source_variance(system, group, covariance)
        return variance

    return invert


def _sampled_variance(
    system: System,
    error: float,
    rng: np.random.Generator,
    report: Callable[[float], None],
    monitor: Monitor,
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the variance, and the mean square of each source's relative error in its root.

    Return None as soon as an inversion is known to be cheaper.

    The estimate is Rao-Blackwellised: a pixel's variance given all the others is known, so only
    the variance of its mean given them is sampled. Where data outweigh the prior, that is little.
    """
    traits, borders = system.traits, system.across
    degree = _degree(system)
    diagonal = degree * (degree + 1)  # of D²
    given_others = [
        (group, np.linalg.inv(blocks + diagonal.reshape(-1, 1, 1) * np.eye(blocks.shape[-1])))
        for group, blocks in _data_blocks(system)
    ]
    known = sum(_source_variance(system, *pair) for pair in given_others)
    observed = np.ones(degree.shape, bool) if system.weights is None else system.weights.all(axis=0)
    regions = [region for region in (observed, ~observed) if region.any()]

    sums, squares = np.zeros((2, *system.shape))
    for samples in count(1):
        x = mix(system.basis.from_sources, sampling.draw(system, rng, SOLVE_RTOL, monitor))
        pull = diagonal * x - sampling.laplacian(sampling.laplacian(x, borders), borders)
        spread = np.zeros(system.shape)
        for group, covariance in given_others:
            mean = np.einsum("pkl,lp->kp", covariance, pull.reshape(len(x), -1)[group])
            spread += mix(system.basis.to_sources[:, group], mean.reshape(-1, *x.shape[1:])) ** 2
        sums += spread
        squares += spread**2
        if samples < FEWEST_SAMPLES:
            continue
        variance = known + sums / samples
        scatter = np.maximum(squares - sums**2 / samples, 0) / (samples * (samples - 1))
        squared_errors = scatter / (2 * variance) ** 2
        worst = max(squared_errors[:, region].mean(axis=1).max() for region in regions)
        needed = samples * worst / error**2
        if needed <= samples:
            break
        if needed - samples > INVERSION_SAMPLES and _inversion_size(traits) <= INVERT_AT_MOST:
            return None
        report(samples / needed)
    return variance, squared_errors.mean(axis=(1, 2, 3))


def _degree(system: System) -> np.ndarray:
    """Return the number of neighbours of each pixel: (F, n, n)."""
    degree = np.full(system.shape[1:], 4.0)
    if system.borders is None:
        for edge in (degree[..., 0], degree[..., -1], degree[:, 0], degree[:, -1]):
            edge -= 1
    return degree
