"""Look into a result: one pixel, its errors, the simpler methods, and the evidence around it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cmbexplorer.inference.diagnostics import baselines, power
from cmbexplorer.inference.learning.fit_result import Curve, Fit, Surface
from cmbexplorer.inference.learning.fitting import fit
from cmbexplorer.inference.result import Result
from cmbexplorer.progress import UNWATCHED, Monitor
from cmbexplorer.sky.model import MAX_FREQUENCY, Model
from cmbexplorer.sky.observation import Observation
from cmbexplorer.sphere import healpix

METHODS = ("With the prior", "Least squares", "Pixel ILC")
SCATTER_POINTS = 6000
SHOWN_SIDE = 128
SURFACE_STEPS = 30
WIDE = {"kappa_s": (-4.0, -2.0), "kappa_d": (1.0, 2.0)}


def observation_of(result: Result) -> Observation:
    """Return the sky that a result was separated from."""
    if result.obs is None:
        raise ValueError("A saved result does not hold its observation: separate the sky again.")
    return result.obs


def truth_of(result: Result, source: str) -> np.ndarray | None:
    """Return the true (12, n, n) map of a source, if the sky is a simulation that has it."""
    truth = result.obs.truth if result.obs else None
    return truth.faces[list(truth).index(source)] if truth and source in truth else None


def rms(values: np.ndarray) -> float:
    """Return the root mean square of the values that are finite; NaN if there is none."""
    finite = values[np.isfinite(values)].astype(float, copy=False)
    return float(np.sqrt(np.square(finite).mean())) if finite.size else np.nan


def frequency_grid(frequencies: np.ndarray) -> np.ndarray:
    """Return frequencies for smooth curves, which reach a little beyond these on both sides."""
    return np.geomspace(frequencies.min() / 1.1, min(frequencies.max() * 1.1, MAX_FREQUENCY), 96)


@dataclass(frozen=True)
class PixelSpectrum:
    """One pixel, in mK_CMB.

    Attributes
    ----------
    data, sigma, misfit
        In each channel, NaN where it has no data. `misfit` is (data − sum of sources) / sigma.
    grid, sources
        Frequencies in GHz, and each source's brightness at them: (sources, grid).
    """

    data: np.ndarray
    sigma: np.ndarray
    misfit: np.ndarray
    grid: np.ndarray
    sources: np.ndarray


def pixel_spectrum(result: Result, longitude: float, latitude: float) -> PixelSpectrum:
    """Return the spectrum of the pixel in a Galactic direction, given in degrees."""
    obs, model = observation_of(result), result.model
    index = healpix.face_index(2**obs.level, np.array(longitude), np.array(latitude))
    face, y, x = map(int, np.unravel_index(index, obs.faces.shape[1:]))
    pixel = slice(None), face, y, x
    precision = obs.precision * (1.0 if obs.weights is None else obs.weights[pixel])
    sigma = np.where(precision > 0, precision, np.nan) ** -0.5
    data, amplitudes = np.where(precision > 0, obs.faces[pixel], np.nan), result.faces[pixel]
    misfit = (data - model.mixing_matrix(obs.frequencies) @ amplitudes) / sigma
    grid = frequency_grid(obs.frequencies)
    return PixelSpectrum(data, sigma, misfit, grid, (model.mixing_matrix(grid) * amplitudes).T)


@dataclass(frozen=True)
class Accuracy:
    """Estimates against the truth, over the observed pixels, in the maps' units.

    Attributes
    ----------
    points
        For each source, the truth and the estimate in some pixels, the worst among them: (2, k).
    margin
        The paper's figure, from all `pixels`: the largest error over the mean absolute truth.
    """

    points: dict[str, np.ndarray]
    margin: float
    rms_error: float
    pixels: int


def accuracy(
    result: Result, sources: tuple[str, ...], *, monitor: Monitor = UNWATCHED
) -> Accuracy | None:
    """Hold these sources to the truth. Return None if the sky has none."""
    seen = _seen(result, result.faces[0]).ravel()
    places = np.flatnonzero(seen)
    count = min(len(places), SCATTER_POINTS // len(sources))
    drawn = np.random.default_rng(0).choice(places, count, replace=False)
    points: dict[str, np.ndarray] = {}
    largest, sizes, errors = [], [], []
    for source in sources:
        monitor.stage("Comparing with the truth", len(points) / len(sources))
        if (truth := truth_of(result, source)) is None:
            return None
        truth, estimate = truth.ravel(), result.faces[result.model.sources.index(source)].ravel()
        error = np.abs(estimate[seen] - truth[seen])
        shown = np.union1d(drawn, places[error.argmax()])
        points[source] = np.array([truth[shown], estimate[shown]])
        largest.append(error.max())
        sizes.append(np.abs(truth[seen]).mean())
        errors.append(rms(error))
    return Accuracy(
        points, float(max(largest) / np.mean(sizes)), rms(np.array(errors)), len(places)
    )


@dataclass(frozen=True)
class Comparison:
    """The CMB by several methods, over the pixels that all of them have.

    Attributes
    ----------
    maps
        By method, in mK_CMB: its error if `of_errors`, and its estimate otherwise. Each is less
        its mean, which no method fixes, and NaN in the pixels that are left out. Above level 7 it
        is a sample of the pixels.
    rms, distances
        The rms of each whole map, and that of its difference from the first.
    ell, powers
        Band centres, and each map's D_ℓ in µK². Empty where too few pixels are left for that.
    """

    of_errors: bool
    maps: dict[str, np.ndarray]
    rms: dict[str, float]
    distances: dict[str, float]
    ell: np.ndarray
    powers: dict[str, np.ndarray]


def compare_methods(
    result: Result, *, galactic_cut: float = 0.0, monitor: Monitor = UNWATCHED
) -> Comparison:
    """Set a result's CMB beside least squares and a pixel ILC, at |b| ≥ `galactic_cut` degrees."""
    obs, model = observation_of(result), result.model
    if "cmb" not in model.sources:
        raise ValueError("The methods are compared on the CMB: add it to the sources.")
    row, truth = model.sources.index("cmb"), truth_of(result, "cmb")
    maps = np.array(
        [
            result.faces[row],
            baselines.least_squares(obs, model, monitor=monitor)[row],
            baselines.ilc(obs, galactic_cut=galactic_cut, monitor=monitor).faces,
        ]
    )
    if truth is not None:
        maps -= truth
    used = _seen(result, maps.sum(axis=0))
    used &= np.abs(healpix.latitudes(2**obs.level)) >= galactic_cut
    maps[:, ~used] = np.nan
    for values in maps:
        values -= values[used].mean()
    ell, powers = np.empty(0), {}
    if obs.level >= 2 and used.mean() >= power.LEAST_SKY:
        ell, rows = power.band_powers(maps, used, monitor=monitor)
        powers = dict(zip(METHODS, rows, strict=True))
    named = dict(zip(METHODS, maps, strict=True))
    sizes = {name: rms(values) for name, values in named.items()}
    distances = {name: rms(values - maps[0]) for name, values in named.items()}
    step = max(maps.shape[-1] // SHOWN_SIDE, 1)
    shown = {name: values[:, ::step, ::step].astype(np.float32) for name, values in named.items()}
    return Comparison(truth is not None, shown, sizes, distances, ell, powers)


@dataclass(frozen=True)
class Survey:
    """A fit, and slices of the log evidence through it.

    Attributes
    ----------
    surface, close_up
        Over (κs, κd): widely, if the model has both, and within a few errors of the peak, if both
        are free.
    curves
        Against each source's φ.
    """

    fit: Fit
    surface: Surface | None
    close_up: Surface | None
    curves: dict[str, Curve]


def survey_evidence(
    obs: Observation,
    model: Model,
    free: Sequence[str],
    galactic_cut: float = 0.0,
    *,
    monitor: Monitor = UNWATCHED,
) -> Survey:
    """Fit, and map the evidence on grids that pass through the peak, which is too narrow to hit."""
    peak = fit(obs, model, free, galactic_cut, monitor=monitor)
    surface = close_up = None
    if {"synchrotron", "dust"} <= set(model.sources):
        xs, ys = (_grid_through(getattr(peak.model, name), *WIDE[name]) for name in WIDE)
        surface = peak.surface(xs=xs, ys=ys, monitor=monitor)
        if set(WIDE) <= set(peak.names):
            close_up = peak.surface(monitor=monitor)
    curves = {name: peak.curve(f"phi_{name}", monitor=monitor) for name in model.sources}
    return Survey(peak, surface, close_up, curves)


def _grid_through(value: float, low: float, high: float) -> np.ndarray:
    low, high = min(low, value), max(high, value)
    step = (high - low) / SURFACE_STEPS
    grid = value + step * np.arange(round((low - value) / step), round((high - value) / step) + 1)
    return grid[np.abs(grid) <= 10]  # the most that a model takes


def _seen(result: Result, values: np.ndarray) -> np.ndarray:
    finite = np.isfinite(values)
    return finite if result.used is None else finite & result.used
