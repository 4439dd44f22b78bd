"""Load map files as an observation: one level, one beam, Galactic coordinates and mK_CMB."""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from cmbexplorer import checks
from cmbexplorer.files.access import Access
from cmbexplorer.files.description import (
    UNIDENTIFIED,
    Description,
    Name,
    Source,
    describe,
    grouped_notes,
)
from cmbexplorer.files.mapfile import Column, read_columns
from cmbexplorer.files.reading import Reading
from cmbexplorer.progress import UNWATCHED, Monitor
from cmbexplorer.sky.instruments import BANDS
from cmbexplorer.sky.observation import Observation
from cmbexplorer.sphere import healpix, resampling

_SAME_BEAM = 1e-3  # the relative difference below which two beams count as one


def load(
    source: Source,
    level: int | None = None,
    *,
    root: Name | None = None,
    max_bytes: int | None = None,
    monitor: Monitor = UNWATCHED,
) -> Observation:
    """Read HEALPix frequency maps, and bring them to one level and one beam.

    The channels come in order of frequency. ``obs.notes`` says what was assumed and done, and
    ``obs.passed_over`` which files were left out. Where something cannot be known, the error names
    the file and the line to add to a sky file.

    Parameters
    ----------
    source
        A sky file, a folder, or one or more FITS files. A folder that holds a sky file means that.
    level
        At most that of the coarsest channel, which is also the default, up to 10.
    root
        If given, nothing outside this folder is read, whether through a link, ".." or a path in a
        sky file. A relative `source` starts there.
    max_bytes
        If given, the most that the files may take together after decompression.
    monitor
        Hears of progress, and can cancel.
    """
    sky = describe(source, root=root, max_bytes=max_bytes)
    if sky.problems:
        raise ValueError("\n".join(sky.problems))
    if unknown := [name for name, reason in sky.passed_over if reason == UNIDENTIFIED]:
        warnings.warn(f"Passed over {', '.join(unknown)}: {UNIDENTIFIED}.", stacklevel=2)
    level = _checked_level(level, sky)
    beams = [channel.fwhm for channel in sky.channels if channel.fwhm is not None]
    target = _Target(2**level, max(beams, default=0.0), sky.access, monitor)
    keep = target.read_mask(sky.mask, 2**sky.max_level) if sky.mask else None

    faces = np.empty((len(sky.channels), 12, target.n, target.n))
    precision, weights = np.empty(len(faces)), None
    for index, channel in enumerate(sky.channels):
        monitor.stage(f"Reading {channel.label}", index / len(faces))
        faces[index], precision[index], pattern = target.read_channel(channel, keep)
        if pattern is not None:
            weights = np.ones(faces.shape) if weights is None else weights
            weights[index] = pattern
        del pattern  # or it is held through the next channel's peak of memory

    frequencies = [channel.frequency or 0.0 for channel in sky.channels]
    obs = Observation.from_faces(faces, frequencies, precision, weights)
    obs.name, obs.fwhm, obs.passed_over = sky.name, target.fwhm, sky.passed_over
    obs.notes = sky.notes + target.notes(sky)
    facts = ("label", "file", "unit", "nside", "fwhm")
    obs.label_channels([{key: getattr(c, key) for key in facts} for c in sky.channels])
    obs.origin = {
        "kind": "loaded",
        "level": level,
        "sky_file": sky.sky_file and str(sky.sky_file),
        "files": [str(path) for path in sky.files],
        "toml": sky.to_toml(),
    }
    return obs


def _checked_level(level: int | None, sky: Description) -> int:
    if level is None:
        return sky.default_level
    if checks.integer("level", level, 0, healpix.MAX_LEVEL) > sky.max_level:
        coarsest = min(sky.channels, key=lambda channel: channel.nside or 0)
        raise ValueError(
            f"Level {level} is finer than {coarsest.file}, which has nside {coarsest.nside}: ask "
            f"for level {sky.max_level} or lower, or leave that map out."
        )
    return int(level)


@dataclass
class _Target:
    """The nside and beam that every channel is brought to, and a record of what that took."""

    n: int
    fwhm: float
    access: Access
    monitor: Monitor

    def __post_init__(self) -> None:
        self._remarks: list[tuple[str, str]] = []

    def notes(self, sky: Description) -> tuple[str, ...]:
        """Return what has been done, in sentences."""
        return grouped_notes(self._remarks, [channel.label for channel in sky.channels])

    def read_mask(self, mask: Reading, finest: int) -> np.ndarray:
        """Return where the mask keeps the sky, at an nside no finer than any channel's."""
        (values,) = self._read(mask)
        keep = resampling.turn_pixels(values > 0.5, mask.coordinates or "", self.monitor)
        remarks = [f"{mask.file} keeps {keep.mean():.1%} of the sky"]
        if ((values != 0) & (values != 1) & ~np.isnan(values)).any():
            remarks.append("has values other than 0 and 1, and keeps those above 0.5")
        if mask.coordinates != "galactic":
            remarks.append(f"rotated from {mask.coordinates} to Galactic coordinates")
        if keep.shape[-1] > finest:
            keep = healpix.average(keep, finest) == 1
            remarks.append(f"at nside {finest} it keeps the pixels that are wholly kept")
        if not keep.any():
            raise ValueError(f"The mask {mask.file} keeps no pixel: it must be 1 where data count.")
        self._remarks += [("The mask", remark) for remark in remarks]
        return keep

    def read_channel(
        self, channel: Reading, keep: np.ndarray | None
    ) -> tuple[np.ndarray, float, np.ndarray | None]:
        """Return a channel's faces, its precision, and its weights unless they are all 1."""
        noise, coordinates = channel.noise_model, channel.coordinates or ""
        assert noise is not None
        values, weights = self._read_weighted(channel)
        native, kernel = values.shape[-1], self._kernel(channel)
        precision = noise.sigma**-2.0
        if weights is not None and noise.relative:
            precision /= _mean_weight(weights)
        self._remark_on(channel, kernel, 1 - np.isfinite(values).mean())

        # The mask comes after the smoothing: the widest beam, too, saw what is masked.
        resampling.transform(values, kernel, coordinates, self.monitor)
        precision /= resampling.variance_left(math.hypot(kernel, noise.smoothed), native, self.n)
        if weights is None and keep is None:
            faces = healpix.average(values, self.n) * channel.to_mk
            return faces, precision * (native // self.n) ** 2, None
        if weights is None:
            weights = np.ones_like(values)
        else:
            weights = resampling.turn_pixels(weights, coordinates, self.monitor)
            if kernel and noise.column:
                resampling.smooth_weights(weights, kernel, self.monitor)
        if keep is not None:
            weights *= healpix.repeat(keep, native)
        self.monitor.check()
        faces, weights = resampling.average_used(values, weights, self.n)
        if not weights.any():
            raise ValueError(f"The mask leaves no pixel of {channel.file}: mask less.")
        mean = _mean_weight(weights)
        faces *= channel.to_mk
        weights /= mean
        return faces, precision * mean, weights

    def _read(self, reading: Reading, *others: Column) -> list[np.ndarray]:
        assert reading.header and reading.values
        columns, nest = [reading.values, *others], reading.ordering == "NESTED"
        return read_columns(
            reading.header, columns, nest=nest, access=self.access, monitor=self.monitor
        )

    def _read_weighted(self, channel: Reading) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the map, NaN where it has no weight, and its weights unless they are all 1."""
        noise = channel.noise_model
        assert noise is not None
        values, *others = self._read(channel, *([noise.column] if noise.column else []))
        used = ~np.isnan(values)
        if not used.any():
            raise ValueError(f"Every pixel of {channel.file} is missing: leave it out.")
        if not noise.column:
            return values, None if used.all() else used.astype(values.dtype)
        weights = others[0]
        is_negative = (weights[used] < 0).any()
        used &= weights > 0
        if is_negative or not used.any():
            key = "variance" if noise.is_variance else "hits"
            raise ValueError(
                f"The column {noise.column.name} of {channel.file} is negative, or nowhere "
                f'positive. To ignore it, add the line {key} = "none" to its [[channel]] in a sky '
                "file."
            )
        if noise.is_variance:
            np.divide(1, weights, out=weights, where=used)
        values[~used], weights[~used] = np.nan, 0
        return values, weights

    def _kernel(self, channel: Reading) -> float:
        """Return the FWHM that takes a channel from its own beam to the common one."""
        if channel.fwhm is None or channel.fwhm >= (1 - _SAME_BEAM) * self.fwhm:
            return 0.0
        return math.sqrt(self.fwhm**2 - channel.fwhm**2)

    def _remark_on(self, channel: Reading, kernel: float, missing: float) -> None:
        remarks = []
        if channel.to_mk != 1:
            remarks.append(f"converted from {channel.unit} to mK_CMB, times {channel.to_mk:.6g}")
        if missing:
            remarks.append(f"{100 * missing:.3g}% of the pixels are missing")
        if channel.coordinates != "galactic":
            remarks.append(f"rotated from {channel.coordinates} to Galactic coordinates")
        if kernel:
            remarks.append(f"smoothed to the widest beam, {self.fwhm:g}′")
        elif channel.fwhm is None and self.fwhm:
            remarks.append(
                f"its beam is unknown (give fwhm), so taken as the others' {self.fwhm:g}′"
            )
        if kernel or (channel.band and (channel.fwhm or 0) > 1.01 * BANDS[channel.band].fwhm):
            remarks.append("smoothing has correlated the noise, which the model takes as white")
        if channel.nside != self.n:
            remarks.append(f"averaged from nside {channel.nside} to {self.n}, with the noise")
        self._remarks += [(channel.label, remark) for remark in remarks]


def _mean_weight(weights: np.ndarray) -> float:
    return float(weights.sum(dtype=float) / np.count_nonzero(weights))
