"""Maps of the sky at several frequencies, with their noise."""

from collections.abc import Sequence
from functools import cached_property

import healpy as hp
import numpy as np
from numpy.typing import ArrayLike

from cmbexplorer.sky import healpix
from cmbexplorer.sky.model import checked_frequencies


class Observation:
    """Full-sky maps in mK_CMB, and how far each pixel can be trusted.

    Parameters
    ----------
    maps
        (channels, pixels). A pixel that is NaN or UNSEEN is missing from that channel.
    frequencies
        (channels,), in GHz.
    sigma
        Noise in mK_CMB: (channels,) or (channels, pixels). The variance is sigma**2 / hits.
    hits
        (pixels,) or (channels, pixels). A pixel with no hits is missing.
    mask
        (pixels,) or (channels, pixels): true where the pixel is used.
    nest
        Whether these arrays are NESTED. The maps of the observation and its results then are too.

    Attributes
    ----------
    faces
        The maps as (channels, 12, n, n) float64, zero where a pixel is missing.
    precision, weights
        The inverse variance of channel c is ``precision[c] * weights[c]``. `weights` is None where
        that is the same in every pixel, (1, 12, n, n) where all channels share one pattern, and
        (channels, 12, n, n) otherwise. Zero marks a missing pixel.
    truth
        The sources that made a simulated sky, by name; None for any other.
    """

    def __init__(
        self,
        maps: ArrayLike,
        frequencies: ArrayLike,
        sigma: ArrayLike,
        hits: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        nest: bool = False,
    ) -> None:
        frequencies = checked_frequencies(frequencies)
        maps = _numbers("maps", maps)
        if maps.ndim != 2 or len(maps) != len(frequencies):
            raise ValueError(
                f"maps must have the shape (channels, pixels), with one row for each of the "
                f"{len(frequencies)} frequencies, not {maps.shape}."
            )
        faces = healpix.to_faces(maps, nest=nest, dtype=float)
        precision, weights = _noise(faces, sigma, hits, mask, nest)
        self._hold(faces, frequencies, precision, weights, nest)

    @classmethod
    def from_faces(
        cls,
        faces: np.ndarray,
        frequencies: ArrayLike,
        precision: np.ndarray,
        weights: np.ndarray | None = None,
        *,
        nest: bool = False,
    ) -> "Observation":
        """Wrap arrays that already have the form of the attributes, without a copy. Internal."""
        obs = cls.__new__(cls)
        obs._hold(faces, checked_frequencies(frequencies), precision, weights, nest)
        return obs

    def _hold(
        self,
        faces: np.ndarray,
        frequencies: np.ndarray,
        precision: np.ndarray,
        weights: np.ndarray | None,
        nest: bool,
    ) -> None:
        self.faces = faces
        self.frequencies = frequencies
        self.precision, self.weights = _simplest_form(precision, weights)
        self.nest = bool(nest)
        self.level = faces.shape[-1].bit_length() - 1
        self.name = "Sky"
        self.truth: healpix.NamedMaps | None = None

    @cached_property
    def maps(self) -> np.ndarray:
        """A read-only copy of the maps, (channels, pixels), NaN where a pixel is missing."""
        maps = healpix.from_faces(self.faces, nest=self.nest)
        if self.weights is not None:
            np.copyto(maps, np.nan, where=healpix.from_faces(self.weights == 0, nest=self.nest))
        maps.flags.writeable = False
        return maps

    @cached_property
    def used(self) -> np.ndarray | None:
        """Where any channel has data, (12, n, n); None if that is everywhere."""
        if self.weights is None:
            return None
        used = self.weights.any(axis=0)
        return None if used.all() else used

    def __repr__(self) -> str:
        bands = ", ".join(f"{nu:g}" for nu in self.frequencies)
        return f"<Observation {self.name!r}: level {self.level}, {bands} GHz>"


def _numbers(name: str, values: ArrayLike) -> np.ndarray:
    try:
        rows: Sequence[object] = values if isinstance(values, list | tuple) else [values]
        if any(isinstance(row, np.ma.MaskedArray) for row in rows):
            return np.ma.filled(np.ma.array(values, dtype=float), np.nan)
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"The rows of {name} differ in length: bring them to one nside.") from None
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}.")
    return array


def _pixel_values(name: str, values: ArrayLike, faces: np.ndarray, nest: bool) -> np.ndarray:
    """Return one map or one for each channel as faces, zero where NaN or UNSEEN."""
    array = _numbers(name, values)
    channels, pixels = len(faces), faces[0].size
    if array.shape not in ((pixels,), (channels, pixels)):
        raise ValueError(
            f"{name} must have the shape ({pixels},) or ({channels}, {pixels}) to match the maps, "
            f"not {array.shape}."
        )
    converted = healpix.to_faces(np.atleast_2d(array), nest=nest, dtype=float)
    converted[_missing(converted)] = 0
    if converted.min() < 0 or not np.isfinite(converted.max()):
        raise ValueError(f"{name} must be finite and not negative: use 0 for a missing pixel.")
    return converted


def _missing(values: np.ndarray) -> np.ndarray:
    return np.isnan(values) | hp.mask_bad(values)


def _noise(
    faces: np.ndarray, sigma: ArrayLike, hits: ArrayLike | None, mask: ArrayLike | None, nest: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return precision and weights, and zero `faces` where its pixels are missing."""
    channels, pixels = len(faces), faces[0].size
    weights = np.ones((1, 1, 1, 1))
    if hits is not None:
        weights = _pixel_values("hits", hits, faces, nest)
    if mask is not None:
        keep = _pixel_values("mask", mask, faces, nest)
        if not ((keep == 0) | (keep == 1)).all():
            raise ValueError("mask must hold only true and false, or 1 and 0: try mask > 0.5.")
        weights = weights * keep
    for channel, face in np.ndindex(channels, 12):
        if (missing := _missing(faces[channel, face])).any():
            if weights.shape != faces.shape:
                weights = np.broadcast_to(weights, faces.shape).copy()
            weights[channel, face, missing] = 0

    sigma = _numbers("sigma", sigma).astype(float)
    if sigma.shape in ((), (channels,)):
        if not ((sigma > 1e-100) & (sigma < 1e100)).all():
            raise ValueError(f"sigma must be positive and finite, not {sigma.tolist()}.")
        precision = np.full(channels, sigma**-2.0)
    elif sigma.shape == (channels, pixels):
        sigma = healpix.to_faces(sigma, nest=nest)
        sigma[_missing(sigma) | (weights == 0)] = np.inf
        if sigma.min() <= 1e-100:
            raise ValueError("sigma must be positive in every pixel that is used.")
        precision, weights = np.ones(channels), weights / sigma**2
    else:
        raise ValueError(
            f"sigma must have the shape ({channels},) or ({channels}, {pixels}) to match the "
            f"maps, not {sigma.shape}."
        )

    if weights.size > 1:
        np.copyto(faces, 0.0, where=weights == 0)
    if not np.isfinite([faces.min(), faces.max()]).all():
        raise ValueError("maps hold infinite values: use NaN or the mask for a missing pixel.")
    return precision, weights if weights.size > 1 else None


def _simplest_form(
    precision: np.ndarray, weights: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Move into `precision` whatever of `weights` is constant, which opens the faster solvers."""
    if weights is None:
        return precision, None
    largest = weights.max(axis=(1, 2, 3))
    if not largest.any():
        raise ValueError("No pixel is left to use: the mask is true, and hits are positive, "
                         "where a pixel is used.")  # fmt: skip
    if len(weights) > 1:
        if not largest.all() or not all(
            np.allclose(weights[c, f] / largest[c], weights[0, f] / largest[0], rtol=1e-12, atol=0)
            for c, f in np.ndindex(weights.shape[:2])
        ):
            return precision, weights
        precision, weights = precision * largest / largest[0], weights[:1].copy()
    if weights.min() == largest[0]:
        return precision * largest[0], None
    return precision, weights
