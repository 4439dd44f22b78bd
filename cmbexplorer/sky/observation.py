"""Maps of the sky at several frequencies, with their noise."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cmbexplorer import checks
from cmbexplorer.sky.model import checked_frequencies
from cmbexplorer.sphere import healpix


@dataclass(frozen=True)
class Channel:
    """One map of an observation, and where it came from.

    Attributes
    ----------
    label, frequency
        Its name for people, and its frequency in GHz.
    sigma
        The noise in mK_CMB of a used pixel of mean weight, as the observation holds it.
    file, unit, nside
        The name of its file, and its unit and nside there.
    fwhm
        Its beam in arcmin before any smoothing on loading; None if that is not known.
    """

    label: str
    frequency: float
    sigma: float
    file: str | None = None
    unit: str = "mK_CMB"
    nside: int | None = None
    fwhm: float | None = None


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
    name, channels
        A title, and a `Channel` for each map.
    fwhm
        The beam that the channels share, in arcmin; 0 if there is none, or it is not known.
    notes, passed_over
        Sentences on what was assumed and done, and each file that was left out, as (name, reason).
    origin
        How it was made, as JSON would hold it. Its "kind" is "arrays", "simulated" or "loaded".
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
        self.fwhm = 0.0
        self.notes: tuple[str, ...] = ()
        self.passed_over: tuple[tuple[str, str], ...] = ()
        self.origin: dict[str, Any] = {"kind": "arrays"}
        self.label_channels([{"label": f"{nu:g} GHz"} for nu in frequencies])

    def label_channels(self, facts: Sequence[Mapping[str, Any]]) -> None:
        """Give each `Channel` its fields, but for the frequency and sigma. Internal."""
        self._facts = facts
        vars(self).pop("channels", None)

    @cached_property
    def channels(self) -> tuple[Channel, ...]:
        """A record of each map."""
        weight = np.ones(1)
        if self.weights is not None:
            weight = np.array([w.sum() / max(np.count_nonzero(w), 1) for w in self.weights])
        with np.errstate(divide="ignore"):
            sigmas = (self.precision * weight) ** -0.5
        return tuple(
            Channel(frequency=float(nu), sigma=float(sigma), **facts)
            for nu, sigma, facts in zip(self.frequencies, sigmas, self._facts, strict=True)
        )

    @property
    def nbytes(self) -> int:
        """The memory that the faces, weights and truth take."""
        arrays = [self.faces, self.weights, None if self.truth is None else self.truth.faces]
        return sum(array.nbytes for array in arrays if array is not None)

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
        used = np.asarray(self.weights.any(axis=0))
        return None if used.all() else used

    def masked(self, galactic_cut: float) -> "Observation":
        """Return a copy without the pixels at |b| < `galactic_cut` degrees; itself for 0."""
        cut = checks.number("galactic_cut", galactic_cut, 0, 90)
        if cut == 0:
            return self
        keep = np.abs(healpix.latitudes(2**self.level)) >= cut
        weights = keep[None].astype(float) if self.weights is None else self.weights * keep
        if not weights.any():
            raise ValueError(f"A Galactic cut of {cut:g}° leaves no pixel: cut less.")
        obs = self._derived(self.faces * keep, self.precision, weights)
        obs.truth = self.truth
        obs.notes += (f"Masked |b| < {cut:g}°.",)
        obs.origin["galactic_cut"] = max(cut, self.origin.get("galactic_cut", 0))
        return obs

    def at_level(self, level: int) -> "Observation":
        """Return a copy averaged down to a coarser level, with its noise; itself for its own."""
        if checks.integer("level", level, 0, self.level) == self.level:
            return self
        n = 2**level
        faces = np.empty((len(self.faces), 12, n, n))
        if self.weights is None:
            for channel, values in enumerate(self.faces):
                faces[channel] = healpix.average(values, n)
            obs = self._derived(faces, self.precision * 4 ** (self.level - level), None)
        else:
            weights = np.empty((len(self.weights), 12, n, n))
            for channel, values in enumerate(self.faces):
                row = channel % len(weights)
                faces[channel], weights[row] = average_used(values, self.weights[row], n)
            obs = self._derived(faces, self.precision, weights)
        if self.truth is not None:
            truth = healpix.average(self.truth.faces, n)
            obs.truth = healpix.NamedMaps(list(self.truth), truth, nest=self.nest)
        obs.notes += (f"Averaged from level {self.level} to level {level}.",)
        obs.origin["averaged_to_level"] = level
        return obs

    def with_noise_scale(self, factor: float) -> "Observation":
        """Return an observation of the same arrays, whose stated noise is `factor` times this."""
        factor = checks.number("factor", factor, 1e-30, 1e30)
        obs = self._derived(self.faces, self.precision / factor**2, self.weights)
        obs.truth = self.truth
        obs.notes += (f"Multiplied the stated noise by {factor:.4g}.",)
        obs.origin["noise_scale"] = factor * self.origin.get("noise_scale", 1)
        return obs

    def _derived(
        self, faces: np.ndarray, precision: np.ndarray, weights: np.ndarray | None
    ) -> "Observation":
        obs = Observation.from_faces(faces, self.frequencies, precision, weights, nest=self.nest)
        obs.name, obs.fwhm, obs.origin = self.name, self.fwhm, dict(self.origin)
        obs.notes, obs.passed_over = self.notes, self.passed_over
        obs.label_channels(self._facts)
        return obs

    def __repr__(self) -> str:
        bands = ", ".join(f"{nu:g}" for nu in self.frequencies)
        lines = [f"<Observation {self.name!r}: level {self.level}, {bands} GHz>", *self.notes]
        lines += [f"Passed over {name}: {reason}" for name, reason in self.passed_over]
        return "\n  ".join(lines)


def average_used(values: np.ndarray, weights: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of the used pixels inside each pixel of nside `n`, and that mean's weight.

    The mean is plain, not weighted, so that channels with different hits see the same sky.
    """
    means, totals = np.zeros((2, 12, n, n))
    children = (values.shape[-1] // n) ** 2
    for face in range(12):
        used = weights[face] > 0
        share = healpix.average(used, n)
        variances = np.divide(1.0, weights[face], out=np.zeros(used.shape), where=used)
        summed = healpix.average(np.where(used, values[face], 0), n)
        np.divide(summed, share, out=means[face], where=share > 0)
        np.divide(children * share**2, healpix.average(variances, n), totals[face], where=share > 0)
    return means, totals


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
    converted[healpix.is_missing(converted)] = 0
    if converted.min() < 0 or not np.isfinite(converted.max()):
        raise ValueError(f"{name} must be finite and not negative: use 0 for a missing pixel.")
    return converted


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
        if (missing := healpix.is_missing(faces[channel, face])).any():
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
        sigma[healpix.is_missing(sigma) | (weights == 0)] = np.inf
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
