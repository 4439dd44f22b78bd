"""A seeded sample of a field's pixels, on which all is learned at a cost that no level changes."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from cmbexplorer.inference.adaptive.pixels import is_seen, variances
from cmbexplorer.sky.observation import Observation
from cmbexplorer.sphere import healpix

PIXELS = 50_000

_surveys: "WeakKeyDictionary[Observation, Survey]" = WeakKeyDictionary()


@dataclass(frozen=True)
class Survey:
    """Observed pixels in random order.

    Attributes
    ----------
    data, noise
        (channels, stokes, pixels), and the variances as (channels, pixels).
    shapes
        1, and the direction's x, y and z: (4, pixels).
    multipoles
        Each channel's monopole and dipole, (channels, 4), for a whole sky's temperature.
    """

    data: np.ndarray
    noise: np.ndarray
    shapes: np.ndarray
    multipoles: np.ndarray | None = None

    def take(self, pixels: slice | np.ndarray) -> "Survey":
        """Return some of the pixels."""
        return Survey(self.data[..., pixels], self.noise[:, pixels], self.shapes[:, pixels])

    def less(self, offsets: np.ndarray) -> "Survey":
        """Return the pixels without each channel's zero level and dipole: (channels, 4)."""
        return Survey(self.data - (offsets @ self.shapes)[:, None], self.noise, self.shapes)

    def quantiles(self, shares: list[float]) -> np.ndarray:
        """Return those of each channel's values, (shares, channels); zero where it has none."""
        rows = [y[:, seen] for y, seen in zip(self.data, is_seen(self.noise), strict=True)]
        return np.transpose([np.quantile(row if row.size else 0.0, shares) for row in rows])


def survey_of(field: Observation) -> Survey:
    """Return the sample of a field, which is drawn once."""
    if field not in _surveys:
        n = 2**field.level
        used = np.array([]) if field.used is None else np.flatnonzero(field.used)
        total = len(used) or 12 * n * n
        index = np.random.default_rng(0).choice(total, min(total, PIXELS), replace=False)
        index = used[index] if len(used) else index
        face, y, x = np.unravel_index(index, (12, n, n))
        data = field.faces[..., face, y, x].reshape(len(field.faces), -1, len(index))
        weights = None if field.weights is None else field.weights[:, face, y, x]
        noise = variances(field.precision, weights, len(index))
        _surveys[field] = Survey(data, noise, _shapes(n, index), _multipoles(field))
    return _surveys[field]


def _shapes(n: int, index: np.ndarray) -> np.ndarray:
    return np.vstack([np.ones(len(index)), healpix.vectors(n, index)])


def _multipoles(field: Observation) -> np.ndarray | None:
    if field.stokes != "I" or not (field.weights is None or field.weights.all()):
        return None
    n = min(2**field.level, 64)
    maps = np.array([healpix.average(each, n).ravel() for each in field.faces])
    return np.linalg.lstsq(_shapes(n, np.arange(12 * n * n)).T, maps.T)[0].T
