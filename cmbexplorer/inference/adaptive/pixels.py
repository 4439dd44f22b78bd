"""The adaptive model in single pixels, with no spatial prior: bounds, doubt and positivity."""

from dataclasses import dataclass

import numpy as np

from cmbexplorer.inference.adaptive import kernels
from cmbexplorer.inference.adaptive.starting import omissions, shares
from cmbexplorer.sky.adaptive import AdaptiveModel
from cmbexplorer.sky.observation import Observation

LANES = 128
CLOUD = 0.1  # mK_RJ of dust at 353 GHz, about 10²¹ atoms a cm²: thinner gas holds little CO
UNSEEN = 1e24  # mK²: the variance of a missing value
BRIGHTEST = 1e7  # mK_RJ: the bound on a source that no channel sees


@dataclass(frozen=True)
class Posterior:
    """What the data of each pixel say alone. The last axis of every array is the pixels.

    Attributes
    ----------
    gram
        The lower triangle, by rows, of [A y]ᵀC⁻¹[A y], where C holds the noise and the doubt.
    bound, blur
        How bright each source can be, and how much of that is noise.
    square
        The squared brightness by which each source's doubt is multiplied.
    precision, pull
        The prior of a source s is exp(pull s − precision s² / 2).
    variance, mean
        Of each source; the mean is (sources, stokes, pixels).
    """

    gram: np.ndarray
    bound: np.ndarray
    blur: np.ndarray
    square: np.ndarray
    precision: np.ndarray
    pull: np.ndarray
    variance: np.ndarray
    mean: np.ndarray

    def matrices(self) -> np.ndarray:
        """Return `gram` whole: (pixels, sources + stokes, sources + stokes)."""
        size = sum(self.mean.shape[:2])
        rows, columns = np.tril_indices(size)
        whole = np.empty((self.gram.shape[1], size, size))
        whole[:, rows, columns] = whole[:, columns, rows] = self.gram.T
        return whole

    def chi_square(self, sources: np.ndarray) -> np.ndarray:
        """Return (y − As)ᵀC⁻¹(y − As) for (sources, stokes, pixels)."""
        _, stokes, count = sources.shape
        picks = np.broadcast_to(-np.eye(stokes)[..., None], (stokes, stokes, count))
        v = np.concatenate([sources, picks])
        total = np.zeros(count)
        for entry, i, j in zip(self.gram, *np.tril_indices(len(v)), strict=True):
            total += (1 if i == j else 2) * entry * (v[i] * v[j]).sum(axis=0)
        return np.maximum(total, 0)


@dataclass(frozen=True)
class PixelModel:
    """A model as one field's channels see it.

    Attributes
    ----------
    mixing, doubts
        A, and each source's covariance for unit brightness: (sources, channels, channels).
    knees
        Above its knee, the bound on a source grows as the root of what the channels allow.
    cmb, rms
        Which source is the CMB, and its rms in mK.
    positive
        Whether foregrounds are held to be positive.
    co
        Which sources are CO and dust, and the model's `co_per_dust`, if it has both.
    shares
        The width of each source's prior, as a share of its bound.
    """

    mixing: np.ndarray
    doubts: np.ndarray
    knees: np.ndarray
    cmb: int
    rms: float
    positive: bool
    co: tuple[int, int, float] | None
    shares: np.ndarray

    def posterior(self, data: np.ndarray, noise: np.ndarray) -> Posterior:
        """Return the posterior of (channels, stokes, pixels), whose variances are `noise`."""
        (channels, stokes, count), m = data.shape, self.mixing.shape[1]
        data, noise, is_cmb = _tiled(data), _tiled(noise), np.arange(m) == self.cmb
        ceilings = np.where(is_cmb, self.rms, BRIGHTEST)[:, None]
        gains = 1 / np.maximum(self.mixing * ~is_cmb, 1e-30)
        grams = np.empty((len(data), (m + stokes) * (m + stokes + 1) // 2, LANES))
        outs = np.zeros((len(data), kernels.MEAN + stokes, m, LANES))
        size = channels + stokes + 2 * m
        work = np.empty((size + 1, size, LANES))
        outs[:, kernels.VARIANCE] = ceilings**2
        # Where the channels are few, the first bounds are loose and take longer to tighten.
        for left in reversed(range(2 if channels > m else 4)):
            outs[:, : kernels.BLUR + 1] = ceilings
            knees = np.full(m, BRIGHTEST) if left else self.knees  # the doubt is to know no knee
            kernels.bound(data, noise, gains, knees, self.cmb, outs, work)
            if not left:
                outs[:, : kernels.BLUR + 1] *= self.shares[:, None]
                outs[:, kernels.PRECISION] /= self.shares[:, None] ** 2
            if self.co:
                _bound_by_dust(outs, *self.co)
            positive = np.flatnonzero(~is_cmb & (self.positive and not left))
            kernels.condition(data, noise, self.mixing, self.doubts, positive, grams, outs, work)
        rows = _untiled(outs, count)
        means = rows[kernels.MEAN :].swapaxes(0, 1)
        return Posterior(*[_untiled(grams, count), *rows[: kernels.MEAN], means])

    def covariance(self, noise: np.ndarray, square: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Return that of the data, (pixels, channels, channels), for sources of this variance."""
        total = np.tensordot(np.vstack([square, variance]).T, self.bases(), 1)
        each = np.arange(len(noise))
        total[:, each, each] += noise.T
        return total

    def bases(self) -> np.ndarray:
        """Return what `covariance` sums: each source's doubt, and then each one's aaᵀ."""
        return np.concatenate([self.doubts, self.mixing.T[:, :, None] * self.mixing.T[:, None]])


def pixel_model(field: Observation, model: AdaptiveModel, rms: float, positive: bool) -> PixelModel:
    """Return the model as the channels of a field see it."""
    bands = field.bandpasses
    means, doubts = zip(*(model.moments(name, bands) for name in model.sources), strict=True)
    index, knees, co = model.sources.index, np.full(len(means), BRIGHTEST), None
    if {"co", "dust"} <= set(model.sources):
        co = index("co"), index("dust"), model.co_per_dust
    return PixelModel(
        np.array(means).T.copy(),
        doubts + omissions(model, bands, field.stokes),
        knees,
        index("cmb"),
        rms,
        positive,
        co,
        shares(model, bands, field.stokes),
    )


def variances(precision: np.ndarray, weights: np.ndarray | None, count: int) -> np.ndarray:
    """Return the noise's variance, (channels, count). `weights` is (1 or channels, count)."""
    inverse = precision[:, None] * (1.0 if weights is None else weights)
    return np.broadcast_to(1 / np.maximum(inverse, 1 / UNSEEN), (len(precision), count))


def is_seen(noise: np.ndarray) -> np.ndarray:
    """Return where these `variances` are not those of a missing value."""
    return noise < UNSEEN / 2


def _bound_by_dust(outs: np.ndarray, co: int, dust: int, ratio: float) -> None:
    """Lower CO's bound to what its dust allows. Its own channels alone would leave it loose."""
    thickness, own = outs[:, kernels.BOUND, dust], outs[:, :, co].swapaxes(0, 1)
    bound = np.minimum(own[kernels.BOUND], ratio * thickness**2 / (thickness + CLOUD))
    own[kernels.BLUR] *= bound / own[kernels.BOUND]
    own[kernels.BOUND], own[kernels.PRECISION] = bound, bound**-2.0
    np.minimum(own[kernels.SQUARE], bound**2, out=own[kernels.SQUARE])


def _tiled(rows: np.ndarray) -> np.ndarray:
    if short := -rows.shape[-1] % LANES:
        rows = np.concatenate([rows, rows[..., -1:].repeat(short, axis=-1)], axis=-1)
    return np.array(np.moveaxis(rows.reshape(*rows.shape[:-1], -1, LANES), -2, 0), order="C")


def _untiled(tiles: np.ndarray, count: int) -> np.ndarray:
    return np.moveaxis(tiles, 0, -2).reshape(*tiles.shape[1:-1], -1)[..., :count]
