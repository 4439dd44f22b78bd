"""The adaptive model's terms of the linear system, formed face by face where they are solved."""

import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from cmbexplorer.blas import one_blas_thread
from cmbexplorer.inference.adaptive import cmb_prior, kernels, remarks, zero_levels
from cmbexplorer.inference.adaptive.pixels import (
    PixelModel,
    Posterior,
    is_seen,
    pixel_model,
    variances,
)
from cmbexplorer.inference.adaptive.survey import Survey, survey_of
from cmbexplorer.progress import UNWATCHED
from cmbexplorer.sky.adaptive import AdaptiveModel
from cmbexplorer.sky.observation import Observation
from cmbexplorer.solvers.system import Check
from cmbexplorer.sphere import healpix

STRIP = 8192  # pixels that are worked on at a time, so that they stay in the cache
JUDGED = 4000  # pixels
# The Galaxy's brightest places are H II regions, and synchrotron has far less contrast than they.
# These are the knees of the bounds, in units of each one's median.
KNEES = {"synchrotron": 5.0, "spinning-dust": 20.0}
REMEMBERED = 8  # models, for each field

_lock = threading.Lock()
_made: "WeakKeyDictionary[Observation, dict[AdaptiveModel, LocalModel]]" = WeakKeyDictionary()


@dataclass(frozen=True)
class LocalModel:
    """What turns one face's data into its terms: a `System.local`, small enough to send anywhere.

    The methods take a face's data as (channels, [2,] n, n), its weights, and its HEALPix number.

    Attributes
    ----------
    precision
        The field's.
    offsets
        Each channel's zero level and the vector of its dipole, in mK_CMB: (channels, 4).
    typical
        The scale of each source in a pixel that has no data, and of the CMB everywhere.
    usual_excess
        The median of `_excess` over the sky.
    notes
        What was removed, and what the channels cannot tell.
    """

    pixels: PixelModel
    precision: np.ndarray
    offsets: np.ndarray
    typical: np.ndarray
    usual_excess: float
    notes: tuple[str, ...]

    def corrected(self, data: np.ndarray, face: int) -> np.ndarray:
        """Return a face's data less the zero levels and dipoles."""
        strips = [y for _, y, _ in self._strips(data, None, face)]
        return np.concatenate(strips, axis=-1).reshape(data.shape)

    def form(
        self,
        data: np.ndarray,
        weights: np.ndarray | None,
        face: int,
        check: Check = UNWATCHED.check,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a face's blocks, right-hand side and scale, as `solvers.system.Local` has them."""
        m, n, cmb = len(self.typical), data.shape[-1], self.pixels.cmb
        rows, columns = np.tril_indices(m)
        diagonal = np.flatnonzero(rows == columns)
        blocks, rhs = np.zeros((len(rows), n * n)), np.zeros((m, data[0].size // n**2, n * n))
        bound, scale = np.empty((2, m, n * n))
        for own, y, noise in self._strips(data, weights, face):
            check()
            seen = is_seen(noise).any(axis=0)
            pixels: slice | np.ndarray = own
            if not seen.all():
                typical = self.typical[:, None]
                bound[:, own], scale[:, own] = typical, 1e-3 * typical
                blocks[diagonal, own] = typical**-2.0
                if not seen.any():
                    continue
                pixels, y, noise = own.start + np.flatnonzero(seen), y[..., seen], noise[:, seen]
            found = self.pixels.posterior(y, noise)
            # Doubt is alike in neighbouring pixels, and does not average away as noise does. So
            # where it rules, the CMB's prior holds each pixel on its own, and not only its detail.
            doubted = 1 - self.usual_excess / _excess(found, noise, cmb)
            found.precision[cmb] = np.maximum(
                doubted * found.precision[cmb], self.typical[cmb] ** -2
            )
            found.gram[diagonal] += found.precision
            blocks[:, pixels] = found.gram[: len(rows)]
            bound[:, pixels], scale[:, pixels] = found.bound, found.blur
            for s in range(rhs.shape[1]):
                start = (m + s) * (m + s + 1) // 2
                rhs[:, s, pixels] = found.gram[start : start + m] + found.pull
        for k in range(m):
            kernels.steady(bound[k].reshape(n, n), scale[k].reshape(n, n))
        scale[cmb] = self.typical[cmb]
        for start in range(0, n * n, STRIP):
            own = slice(start, start + STRIP)
            for block, i, j in zip(blocks[:, own], rows, columns, strict=True):
                block *= scale[i, own] * scale[j, own]
        rhs *= scale[:, None]
        return blocks.reshape(-1, n, n), rhs.reshape(m, *data.shape[1:]), scale.reshape(m, n, n)

    def chi_square(
        self, data: np.ndarray, weights: np.ndarray | None, face: int, sources: np.ndarray
    ) -> np.ndarray:
        """Return χ² of a face's sources in each pixel, with the doubt counted as noise."""
        flat = sources.reshape(len(sources), -1, data.shape[-1] ** 2)
        strips = [
            self.pixels.posterior(y, noise).chi_square(flat[..., own])
            for own, y, noise in self._strips(data, weights, face)
        ]
        return np.concatenate(strips).reshape(data.shape[-2:])

    def distrust(self, data: np.ndarray, weights: np.ndarray | None, face: int) -> np.ndarray:
        """Return what the doubt about the spectra multiplies the CMB's error by in each pixel."""
        doubting = replace(self.pixels, positive=False)
        trusting, strips = replace(doubting, doubts=0 * doubting.doubts), []
        for _, y, noise in self._strips(data, weights, face):
            a, b = (each.posterior(y, noise).variance[each.cmb] for each in (doubting, trusting))
            strips.append(np.sqrt(np.maximum(a / b, 1)))
        return np.concatenate(strips).reshape(data.shape[-2:])

    def goodness(self, field: Observation) -> tuple[float, float]:
        """Return χ² and its degrees of freedom, summed over sampled pixels taken one by one."""
        sample = survey_of(field).take(slice(JUDGED)).less(self.offsets)
        found = self.pixels.posterior(sample.data, sample.noise)
        # The data fix each source by the share of its prior's variance that they remove.
        fixed = (1 - found.variance * found.precision).sum()
        freedom = sample.data.shape[1] * (is_seen(sample.noise).sum() - fixed)
        return float(found.chi_square(found.mean).sum()), float(freedom)

    def _strips(
        self, data: np.ndarray, weights: np.ndarray | None, face: int
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Yield each strip's pixels, its data less the offsets, and its noise's variance."""
        n = data.shape[-1]
        data = data.reshape(len(data), -1, n * n)
        weights = None if weights is None else weights.reshape(-1, n * n)
        directions = healpix.directions(n, face).reshape(3, -1) if self.offsets.any() else None
        for start in range(0, n * n, STRIP):
            own = slice(start, start + STRIP)
            y = data[..., own]
            if directions is not None:
                y = y - (self.offsets[:, :1] + self.offsets[:, 1:] @ directions[:, own])[:, None]
            here = None if weights is None else weights[:, own]
            yield own, y, variances(self.precision, here, y.shape[-1])


def local_model(field: Observation, model: AdaptiveModel) -> LocalModel:
    """Return the `System.local` of one field under that field's model."""
    key = replace(model, phi=1.0, geometry="faces")
    with _lock:
        made = _made.setdefault(field, {})
        local = made.get(key)
    if local is None:
        local = _make(field, model)
        with _lock:
            made[key] = local
            if len(made) > REMEMBERED:
                del made[next(iter(made))]
    return local


@one_blas_thread()
def _make(field: Observation, model: AdaptiveModel) -> LocalModel:
    pixels, offsets = attune(field, model)
    sample = survey_of(field).take(slice(JUDGED)).less(offsets)
    found = pixels.posterior(sample.data, sample.noise)
    typical = np.quantile(found.bound, 0.9, axis=1)
    typical[pixels.cmb] /= np.sqrt(cmb_prior.marginal_variance(model.phi_cmb))
    excess = float(np.median(_excess(found, sample.noise, pixels.cmb)))
    notes = (*remarks.on_offsets(field, offsets), *remarks.on_sources(field, model, found))
    return LocalModel(pixels, field.precision, offsets, typical, excess, notes)


def _excess(found: Posterior, noise: np.ndarray, cmb: int) -> np.ndarray:
    """Return the CMB's variance over what it would be on a sky with no foregrounds."""
    return found.variance[cmb] * (1 / noise).sum(axis=0)


def attune(field: Observation, model: AdaptiveModel) -> tuple[PixelModel, np.ndarray]:
    """Return the model as a field sees it, and the zero levels and dipoles of the channels."""
    sample = survey_of(field).take(slice(JUDGED))
    positive = field.stokes == "I" and _is_one_sided(sample)
    pixels = pixel_model(field, model, cmb_prior.expected_rms(field), positive)
    pixels = replace(pixels, rms=_cmb_rms(sample, pixels))
    if field.stokes != "I":
        return pixels, np.zeros((len(field.frequencies), 4))
    offsets = zero_levels.find(survey_of(field), pixels, field.frequencies)
    if positive and "free-free" in model.sources and field.frequencies.min() > 10:
        usual = np.median(pixels.posterior(sample.less(offsets).data, sample.noise).bound, axis=1)
        pixels = replace(pixels, knees=usual * [KNEES.get(name, 1e9) for name in model.sources])
    return pixels, offsets


def _is_one_sided(sample: Survey) -> bool:
    """Whether foregrounds can be positive: not if every map scatters evenly about zero."""
    low, middle, high = sample.quantiles([0.01, 0.5, 0.99])
    return bool(((high - middle > 2 * (middle - low)) | (low > 0)).any())


def _cmb_rms(sample: Survey, pixels: PixelModel) -> float:
    """Return ΛCDM's rms, unless the pixels that show the CMB best have clearly more."""
    middle = sample.quantiles([0.5])[0]
    loose = replace(pixels, rms=10 * pixels.rms, positive=False)
    found = loose.posterior(sample.data - middle[:, None, None], sample.noise)
    best = np.argsort(found.variance[pixels.cmb])[: max(sample.noise.shape[1] // 2, 1)]
    excess = found.mean[pixels.cmb][:, best].var() - found.variance[pixels.cmb, best].mean()
    return float(np.sqrt(excess)) if excess > (1.5 * pixels.rms) ** 2 else pixels.rms
