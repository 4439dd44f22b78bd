"""Smoothing and rotating maps, and what that does to their noise."""

import math

import ducc0
import numpy as np
from scipy.spatial.transform import Rotation

from cmbexplorer.progress import Monitor
from cmbexplorer.sky import harmonics, healpix
from cmbexplorer.threads import thread_count

_MAX_DEGREE = 4096
_SMALLEST_WINDOW = 1e-5  # scales that a kernel damps more than this are not transformed


def transform(faces: np.ndarray, fwhm: float, coordinates: str, monitor: Monitor) -> np.ndarray:
    """Return faces smoothed by a Gaussian of `fwhm` arcmin, and turned to Galactic coordinates.

    NaN pixels stay NaN, and take their neighbours' mean meanwhile, so that nothing sags beside
    them. What the harmonics cannot hold, near the pixel scale, is carried over from the nearest
    pixel and damped as the last harmonic is. So a kernel narrower than a pixel causes no ringing.
    """
    if not fwhm and coordinates == "galactic":
        return faces
    n = faces.shape[-1]
    missing = np.isnan(faces)
    if missing.any():
        faces = _filled(faces)
    window = harmonics.beam_window(fwhm, min(3 * n - 1, _MAX_DEGREE))
    window = window[window >= _SMALLEST_WINDOW]
    lmax = len(window) - 1
    tolerance = 1e-6 if n <= 512 else 1e-4
    alm = harmonics.analyse(faces, lmax, tolerance=tolerance, monitor=monitor)
    rest = None
    if window[-1] > 10 * _SMALLEST_WINDOW and lmax == min(3 * n - 1, _MAX_DEGREE):
        rest = turn_pixels(faces - harmonics.synthesise(alm, lmax, n), coordinates, monitor)
        rest *= window[-1]
    alm *= window[harmonics.degrees(lmax)]
    if coordinates != "galactic":
        monitor.check()
        psi, theta, phi = Rotation.from_matrix(healpix.rotation(coordinates)).as_euler("zyz")
        alm = ducc0.sht.rotate_alm(alm, lmax, psi, theta, phi, nthreads=thread_count())
    monitor.check()
    out = harmonics.synthesise(alm, lmax, n)
    if rest is not None:
        out += rest
    if missing.any():
        out[turn_pixels(missing, coordinates, monitor)] = np.nan
    return out


def turn_pixels(faces: np.ndarray, coordinates: str, monitor: Monitor) -> np.ndarray:
    """Return faces in Galactic coordinates, each pixel taken from the nearest of the original."""
    if coordinates == "galactic":
        return faces
    n, back = faces.shape[-1], healpix.rotation(coordinates).T
    out = np.empty_like(faces)
    for face in range(12):
        monitor.check()
        x, y, z = np.einsum("ab,byx->ayx", back, healpix.directions(n, face))
        longitude, latitude = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        out[face] = faces.ravel()[healpix.face_index(n, longitude, latitude)]
    return out


def variance_left(fwhm: float, n: int, coarse: int) -> float:
    """Return the share of white noise's variance that smoothing at nside `n` leaves.

    The variance is that of a pixel after averaging down to the nside `coarse`. Pixels are taken as
    squares, so that the answer is the square of an integral along one side.
    """
    if not fwhm:
        return 1.0
    width = harmonics.beam_sigma(fwhm) / math.radians(healpix.pixel_arcmin(n) / 60)
    side, reach = n // coarse, min(math.pi, 6 / width)
    steps = 200 * side
    k = (np.arange(steps) + 0.5) * reach / steps
    averaging = np.sin(side * k / 2) ** 2 / (side * np.sin(k / 2) ** 2)
    return float(np.mean(np.exp(-((k * width) ** 2)) * averaging) * reach / math.pi) ** 2


def smooth_weights(weights: np.ndarray, fwhm: float, monitor: Monitor) -> np.ndarray:
    """Return the pattern of weights after smoothing: variances mix by the kernel's square."""
    used = weights > 0
    variances = np.divide(1, weights, out=np.full(weights.shape, np.nan), where=used)
    low, high = np.nanmin(variances), np.nanmax(variances)
    if low == high:
        return weights
    smooth = transform(variances, fwhm / math.sqrt(2), "galactic", monitor)
    return np.where(used, 1 / smooth.clip(low, high), 0)


def _filled(faces: np.ndarray) -> np.ndarray:
    """Return a copy with each NaN replaced by the mean of the smallest parent that has data."""
    missing, n = np.isnan(faces), faces.shape[-1]
    if not missing.any():
        return faces
    if n == 1:
        return np.where(missing, np.nanmean(faces), faces)
    with np.errstate(invalid="ignore"):
        parents = healpix.average(np.nan_to_num(faces), n // 2) / healpix.average(~missing, n // 2)
    return np.where(missing, healpix.repeat(_filled(parents).astype(faces.dtype), n), faces)
