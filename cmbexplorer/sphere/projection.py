"""Flat pictures of the sphere, as astronomers draw it: north up, and longitude rising to the left.

The Mollweide ellipse spans |x| ≤ 2 and |y| ≤ 1 of the plane, and the globe's disc has radius 1.
Angles are in degrees.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from cmbexplorer.sphere import healpix

GRATICULE_STEP = 30.0


@dataclass(frozen=True)
class Window:
    """A picture of part of the plane.

    Attributes
    ----------
    width, height
        In picture pixels, which are square. Row 0 is the top.
    span
        The width on the plane.
    x, y
        The centre on the plane.
    globe
        The (l, b) that faces the viewer on a globe; None for Mollweide.
    """

    width: int = 720
    height: int = 360
    span: float = 4.0
    x: float = 0.0
    y: float = 0.0
    globe: tuple[float, float] | None = None

    def directions(self) -> tuple[np.ndarray, np.ndarray]:
        """Return l and b at each pixel's centre, (height, width), NaN off the sky."""
        step = self.span / self.width
        x = self.x + step * (np.arange(self.width) - (self.width - 1) / 2)
        y = self.y - step * (np.arange(self.height) - (self.height - 1) / 2)
        return to_sky(x, y[:, None], globe=self.globe)


def to_sky(
    x: ArrayLike, y: ArrayLike, *, globe: tuple[float, float] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return l (0 to 360) and b of points of the plane, NaN off the sky."""
    x, y = np.asarray(x, float), np.asarray(y, float)
    with np.errstate(invalid="ignore", divide="ignore"):
        if globe is None:
            theta = np.arcsin(y)
            longitude = -90 * x / np.cos(theta)
            longitude = np.where(abs(longitude) <= 180, longitude, np.nan)
            sine = (2 * theta + np.sin(2 * theta)) / np.pi
        else:
            towards, tilt = np.sqrt(1 - x**2 - y**2), np.radians(globe[1])
            sine = towards * np.sin(tilt) + y * np.cos(tilt)
            ahead = towards * np.cos(tilt) - y * np.sin(tilt)
            longitude = globe[0] + np.degrees(np.arctan2(-x, ahead))
        latitude = np.degrees(np.arcsin(np.clip(sine, -1, 1)))
    longitude = longitude - 360 * np.floor(longitude / 360)  # % is slow on NaN
    return longitude, np.where(np.isnan(longitude), np.nan, latitude)


def to_plane(
    longitude: ArrayLike, latitude: ArrayLike, *, globe: tuple[float, float] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return x and y of directions, NaN on the far side of a globe."""
    longitude, b = np.asarray(longitude, float), np.radians(latitude)
    if globe is None:
        # Solve 2θ + sin 2θ = π sin b by bisection: Newton's method crawls at the poles.
        theta = np.zeros_like(b)
        for halving in range(2, 42):
            theta += np.sign(np.pi * np.sin(b) - 2 * theta - np.sin(2 * theta)) * np.pi / 2**halving
        return (180 - (longitude + 180) % 360) / 90 * np.cos(theta), np.sin(theta)
    turn, tilt = np.radians(longitude - globe[0]), np.radians(globe[1])
    ahead = np.cos(b) * np.cos(turn)
    hidden = np.where(ahead * np.cos(tilt) + np.sin(b) * np.sin(tilt) < 0, np.nan, 0)
    y = np.sin(b) * np.cos(tilt) - ahead * np.sin(tilt)
    return hidden - np.cos(b) * np.sin(turn), hidden + y


@lru_cache(maxsize=8)
def pixel_index(window: Window, n: int) -> np.ndarray:
    """Return each picture pixel's index into flattened (12, n, n) faces, −1 off the sky."""
    longitude, latitude = window.directions()
    on_sky = ~np.isnan(longitude)
    index = np.full(on_sky.shape, -1, np.int32)
    index[on_sky] = healpix.face_index(n, longitude[on_sky], latitude[on_sky])
    index.flags.writeable = False
    return index


def project(faces: np.ndarray, window: Window) -> np.ndarray:
    """Return (12, n, n) faces as a float32 picture of the nearest pixels, NaN off the sky."""
    index = pixel_index(window, faces.shape[-1])
    picture = faces.take(index).astype(np.float32)
    picture[index < 0] = np.nan
    return picture


def borders(regions: np.ndarray) -> np.ndarray:
    """Return the pixels of a picture at which one region meets another. Negative is no region."""
    lines = np.zeros(regions.shape, bool)
    for mark, region in ((lines, regions), (lines.T, regions.T)):
        mark[1:] |= (region[1:] != region[:-1]) & (region[1:] >= 0) & (region[:-1] >= 0)
    return lines


@lru_cache(maxsize=4)
def graticule(window: Window) -> np.ndarray:
    """Return the pixels that lie on a meridian or a parallel, `GRATICULE_STEP` apart."""
    longitude, latitude = window.directions()
    cells = np.floor(longitude / GRATICULE_STEP) + 360 * np.floor((latitude + 90) / GRATICULE_STEP)
    return borders(np.nan_to_num(cells, nan=-1))


def face_outlines(window: Window) -> np.ndarray:
    """Return the pixels that lie on the border between two of the 12 faces."""
    return borders(pixel_index(window, 1))
