"""The needlet ILC: an internal linear combination whose weights change with place and scale.

It starts from the pixel ILC, and takes out of each band of ℓ, in ever smaller regions, what the
combinations without CMB explain there. Chance alone explains a share of the CMB, which is the
ILC's known bias, so each step is shrunk by that share (James and Stein). Q and U are cleaned
through E and B, except in the finest band, which is what the others leave of the pixels.
"""

import numpy as np

from cmbexplorer.blas import one_blas_thread
from cmbexplorer.inference.diagnostics import baselines
from cmbexplorer.progress import UNWATCHED, Monitor
from cmbexplorer.sky.observation import Observation
from cmbexplorer.sphere import harmonics, healpix

STAGE = "Needlet ILC"
FIRST_PEAK = 16  # the ℓ of the second band's peak; each next one doubles it
HIGHEST_ELL = 1024  # where the finest band takes over
LEAST_MODES = 8  # in a region, for each channel
CAUTION = 2.0  # times what chance explains


@one_blas_thread()
def needlet_ilc(obs: Observation, *, monitor: Monitor = UNWATCHED) -> np.ndarray:
    """Return the CMB's faces, ([Stokes,] 12, n, n), which are NaN where a channel is missing."""
    fields = baselines.fields_of(obs, None)
    return baselines.stacked([_clean(field, chosen, monitor) for field, _, chosen in fields])


def _clean(field: Observation, chosen: list[int], monitor: Monitor) -> np.ndarray:
    complete, rows = baselines.combinations(field, chosen, 0.0, monitor)
    cmb = np.einsum("c,c...->...", rows[0], field.faces)
    n = 2**field.level
    if n < 4 or len(rows) == 1:
        return np.where(complete, cmb, np.nan)
    lmax = min(2 * n, HIGHEST_ELL)
    ell, windows = harmonics.degrees(lmax), _windows(lmax)
    below = np.square(windows).sum(axis=0)

    finest, coefficients = np.empty((len(rows), *cmb.shape), np.float32), []
    for index, row in enumerate(rows):
        monitor.stage(STAGE, 0.6 * index / len(rows))
        values = np.einsum("c,c...->...", row, field.faces) if index else cmb
        finest[index] = (values - np.mean(values, where=complete)) * complete
        coefficients.append(harmonics.quadrature(finest[index], lmax, monitor=monitor))
        finest[index] -= harmonics.synthesise(coefficients[-1] * below[ell], lmax, n)
    counts = 2 * np.arange(lmax + 1) + 1
    cmb -= _explained(finest, complete, (12 * n * n - counts @ below) * len(field.stokes), monitor)
    del finest

    alm = np.array(coefficients).reshape(len(rows), -1, len(ell))  # T alone, or E and B
    removed = np.zeros_like(alm[0])
    for index, window in enumerate(windows):
        monitor.stage(STAGE, 0.7 + 0.3 * index / len(windows))
        top = int(np.flatnonzero(window)[-1])
        side, inside = min(n, 2 ** (top // 2).bit_length()), ell <= top
        share, gain = healpix.average(complete, side), window[ell[inside]]
        for mode in range(len(removed)):
            maps = [harmonics.synthesise(row[inside] * gain, top, side) for row in alm[:, mode]]
            found = _explained(np.array(maps), share, counts @ window**2, monitor)
            removed[mode, inside] += gain * harmonics.quadrature(found, top, monitor=monitor)
    cmb -= harmonics.synthesise(removed.reshape(coefficients[0].shape), lmax, n, monitor=monitor)
    return np.where(complete, cmb, np.nan)


def _windows(lmax: int) -> np.ndarray:
    """Return cosine needlets, whose squares sum to 1 up to `lmax` / 2 and to 0 at `lmax`."""
    first = min(FIRST_PEAK, lmax // 2)
    peaks = [0, *first * 2 ** np.arange((lmax // first).bit_length())]
    steps = np.interp(np.arange(lmax + 1), peaks, range(len(peaks)))
    distances = np.abs(steps - np.arange(len(peaks) - 1)[:, None])
    return np.where(distances < 1, np.cos(np.pi / 2 * distances), 0).astype(np.float32)


def _explained(maps: np.ndarray, share: np.ndarray, modes: float, monitor: Monitor) -> np.ndarray:
    """Return the part of the first map that the others explain locally, beyond chance.

    `share` is how much of each pixel has data, and `modes` how many the whole sky would hold.
    """
    count, side = len(maps), maps.shape[-1]
    cells = 1
    while 2 * cells <= min(side, 32) and modes / (12 * (2 * cells) ** 2) >= LEAST_MODES * count:
        cells *= 2
    products = np.empty((count, count, 12, cells, cells))
    for face in range(12):
        monitor.check()
        blocks = _blocks(maps[..., face, :, :] * np.sqrt(share[face], dtype=float), cells)
        products[:, :, face] = np.moveaxis(blocks @ blocks.swapaxes(-1, -2), (0, 1), (2, 3))
    seen = healpix.average(share, cells) * modes / (12 * cells**2)

    weights = np.zeros((count, 12, cells, cells))
    weights[0] = 1
    for size in (0, *(2**level for level in range(cells.bit_length()))):
        crossed = np.einsum("ab...,b...->a...", products, weights)
        variance = _pooled((weights * crossed).sum(axis=0), size)
        normal = np.moveaxis(_pooled(products[1:, 1:], size), (0, 1), (-2, -1))
        target = np.moveaxis(_pooled(crossed[1:], size), 0, -1)
        step = (np.linalg.pinv(normal, rcond=1e-10, hermitian=True) @ target[..., None])[..., 0]
        found = np.maximum((step * target).sum(axis=-1), 0) * _pooled(seen, size)
        chance = CAUTION * (count - 1) * variance
        trust = np.divide(found - chance, found, out=np.zeros_like(found), where=found > chance)
        weights[1:] -= healpix.repeat(np.moveaxis(step, -1, 0) * trust, cells)
    out = np.zeros_like(maps[0])
    for values, weight in zip(maps[1:], weights[1:].astype(maps.dtype), strict=True):
        out -= values * healpix.repeat(weight, side)
    return out


def _blocks(values: np.ndarray, cells: int) -> np.ndarray:
    """Turn one face of (maps, [2,] n, n) into (cells, cells, maps, the values in a cell)."""
    k = values.shape[-1] // cells
    split = values.reshape(len(values), -1, cells, k, cells, k)
    return split.transpose(2, 4, 0, 1, 3, 5).reshape(cells, cells, len(values), -1)


def _pooled(values: np.ndarray, size: int) -> np.ndarray:
    """Return the sum over each pixel of this nside and half its neighbours, or for 0 the sky."""
    if size == 0:
        return values.sum(axis=(-3, -2, -1), keepdims=True)
    sums = healpix.average(values, size) * (values.shape[-1] // size) ** 2
    padded = np.pad(sums, [(0, 0)] * (sums.ndim - 2) + [(1, 1)] * 2)
    across = sums.reshape(*sums.shape[:-3], -1)[..., healpix.border_neighbours(size)]
    rims = padded[..., 1:-1, 0], padded[..., 1:-1, -1], padded[..., 0, 1:-1], padded[..., -1, 1:-1]
    for side, rim in enumerate(rims):
        rim[...] = across[..., side, :]
    beside = padded[..., 1:-1, :-2] + padded[..., 1:-1, 2:]
    return sums + (beside + padded[..., :-2, 1:-1] + padded[..., 2:, 1:-1]) / 2
