"""Find the peak of the log evidence within bounds, and its shape there.

The peak can be a million times narrower along one parameter than along another, and is flat towards
large φ, where a source is switched off. Newton's method copes with the first, and scans along each
parameter with the second.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cmbexplorer.inference import parameters
from cmbexplorer.inference.evidence import Evidence

SCAN_POINTS = 13
GAIN = 1e-4  # the climb ends when the log evidence can rise by less than this
MAX_STEPS = 100
MAX_SCANS = 5


@dataclass(frozen=True)
class Peak:
    """Where the climb ended, in coordinates, with the covariance of the Laplace approximation."""

    names: tuple[str, ...]
    point: np.ndarray
    value: float
    covariance: np.ndarray
    converged: bool

    @property
    def values(self) -> dict[str, float]:
        """The parameters at the peak, by name."""
        return parameters.from_point(self.names, self.point)


class Landscape:
    """The log evidence over the coordinates of some parameters. It calls `check` as it is used."""

    def __init__(
        self, evidence: Evidence, names: tuple[str, ...], check: Callable[[], None]
    ) -> None:
        self.evidence, self.names, self._check = evidence, names, check
        self.low, self.high = parameters.limits(names)
        self.scales = np.array([parameters.is_scale(name) for name in names], bool)

    def value(self, point: np.ndarray) -> float:
        """Return the log evidence."""
        self._check()
        return self.evidence(parameters.from_point(self.names, point))

    def gradient(self, point: np.ndarray) -> np.ndarray:
        """Return its derivatives."""
        self._check()
        return self.evidence.with_gradient(parameters.from_point(self.names, point), self.names)[1]

    def clip(self, point: np.ndarray) -> np.ndarray:
        """Return the nearest point within the bounds."""
        return np.clip(point, self.low, self.high)


def climb(land: Landscape, start: np.ndarray) -> Peak:
    """Return the peak above `start`, from which no scan along one parameter leads higher."""
    peak = _newton(land, _scan(land, land.clip(start)))
    for _ in range(MAX_SCANS):
        point = _scan(land, peak.point)
        if (point == peak.point).all():
            break
        peak = _newton(land, point)
    return peak


def _scan(land: Landscape, point: np.ndarray) -> np.ndarray:
    """Move each scale in turn to the best of a few values across its range."""
    best = land.value(point)
    for axis in np.flatnonzero(land.scales):
        for coordinate in np.linspace(land.low[axis], land.high[axis], SCAN_POINTS):
            trial = point.copy()
            trial[axis] = coordinate
            if (value := land.value(trial)) > best + 0.1:
                point, best = trial, value
    return point


def _newton(land: Landscape, point: np.ndarray) -> Peak:
    value = land.value(point)
    reach = np.where(land.scales, 4.0, (land.high - land.low) / 5)
    for _ in range(MAX_STEPS):
        gradient = land.gradient(point)
        held = np.where(gradient > 0, point == land.high, point == land.low)
        covariance = _covariance(land, point, gradient, held)
        step = np.where(held, 0, covariance @ gradient)
        promised = gradient @ step / 2
        if promised < GAIN:
            break
        step /= max(np.abs(step / reach).max(), 1)
        higher = _line_search(land, point, value, step)
        if higher is None:
            break
        point, value = higher
    # Rounding in a sum over millions of modes can hide a last small rise.
    return Peak(land.names, point, value, covariance, bool(promised < 0.05))


def _line_search(
    land: Landscape, point: np.ndarray, value: float, step: np.ndarray
) -> tuple[np.ndarray, float] | None:
    """Halve the step until it rises, or double it while it does."""
    for halvings in range(30):
        trial = land.clip(point + step / 2**halvings)
        if (reached := land.value(trial)) > value:
            break
    else:
        return None
    for doublings in range(1, 1 if halvings else 4):
        farther = land.clip(point + step * 2**doublings)
        if not (beyond := land.value(farther)) > reached + GAIN:
            break
        trial, reached = farther, beyond
    return trial, reached


def _covariance(
    land: Landscape, point: np.ndarray, gradient: np.ndarray, held: np.ndarray
) -> np.ndarray:
    """Return the inverse of the curvature, made positive definite.

    A parameter that is `held` at a bound falls off exponentially, and independently of the rest.
    None is less certain than a uniform distribution between its bounds.
    """
    widths = land.high - land.low
    steps = 1e-7 * widths
    slopes = np.array([land.gradient(point + step) for step in np.diag(steps)])
    curvature = (gradient - slopes) / steps[:, None]
    curvature = (curvature + curvature.T) / 2
    curvature[held], curvature[:, held] = 0, 0
    floor = 12 / widths**2 + held * gradient**2
    scale = (np.abs(curvature.diagonal()) + floor) ** -0.5
    sizes, axes = np.linalg.eigh(curvature * np.outer(scale, scale))
    positive = (axes * np.abs(sizes)) @ axes.T + np.diag(floor * scale**2)
    return np.linalg.inv(positive) * np.outer(scale, scale)
