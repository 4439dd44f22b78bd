"""Find each channel's zero level and dipole.

The part of them that no source's spectrum can mimic is fixed by generalised least squares. The
rest is the sources' own mean level, which no data can fix. It stays as it came, unless that would
leave the faintest sky negative, or brighter than a Galaxy's faintest part can be.
"""

from dataclasses import replace

import numpy as np

from cmbexplorer.inference.adaptive.pixels import PixelModel, is_seen
from cmbexplorer.inference.adaptive.survey import Survey

PIXELS = 4000
FITTED = 1500  # the faintest of them
REGIONS = 10  # the spectra vary smoothly: the faint sky holds about this many of them
FAINT, MIDDLE = (0.0, 0.05), (0.4, 0.6)  # shares of the sky, from its faintest pixel up
# The faint sky's foregrounds, over their rise from there to the middle: for a slab seen from
# inside this is at most 1, and clumps lower it.
USUAL_FLOOR, HIGHEST_FLOOR = 0.25, 0.7
LEEWAY = 0.003  # mK: what a calibrated map's zero level and dipole are good to
LEAKAGE = 0.15  # of the CMB's rms: what a mask mixes into its monopole
DIVIDE = 80.0  # GHz: dust rules above, and the other foregrounds below


def find(survey: Survey, model: PixelModel, frequencies: np.ndarray) -> np.ndarray:
    """Return the zero level and the dipole's vector of each channel, in mK_CMB: (channels, 4)."""
    sample = survey.take(slice(PIXELS))
    offsets = np.zeros((len(frequencies), 4))
    if not model.positive:  # with no faint sky to go by, only a level far from zero is plain
        low, middle, high = sample.quantiles([0.1, 0.5, 0.9])
        offsets[:, 0] = np.where(abs(middle) > high - low, middle, 0)
        return offsets
    for _ in range(2):  # a strong dipole hides the faint sky from the first turn
        offsets[:, 0] = 0
        expected = np.zeros_like(offsets)
        expected[:, 0], rises = _from_faint_sky(sample.less(offsets), model, frequencies)
        offsets[:, 0] = expected[:, 0]
        widths = LEEWAY + rises[:, None] * [USUAL_FLOOR, 0.02, 0.02, 0.02]
        offsets = _least_squares(sample, model, offsets, expected, widths)
    whole = None if survey.multipoles is None else survey.multipoles - offsets
    shared = _in_the_cmb(sample.less(offsets), model, whole)
    # The Galaxy's centre leaves the CMB a slight dipole of its own, which is no channel's fault.
    shared[1:] *= offsets[:, 1:].any() or np.linalg.norm(shared[1:]) > LEEWAY
    return offsets + shared


def _in_the_cmb(sample: Survey, model: PixelModel, whole: np.ndarray | None) -> np.ndarray:
    """Return the monopole and dipole that all channels share, of which the CMB has none: (4,).

    `whole` has each channel's own over the whole sky. Regression on those makes up for the
    sample's luck. On a part of the sky the CMB's other multipoles can pass for these, so only
    what is far larger counts.
    """
    cmb, shapes = model.posterior(sample.data, sample.noise).mean[model.cmb, 0], sample.shapes
    if whole is None:
        spread = np.linalg.inv(shapes @ shapes.T / len(cmb) + 1e-9 * np.eye(4))
        found, errors = (
            spread @ shapes @ cmb / len(cmb),
            LEAKAGE * model.rms * np.diag(spread) ** 0.5,
        )
    else:
        sizes = sample.data.std(axis=(1, 2)) + 1e-30
        design = np.vstack([sample.data[:, 0] / sizes[:, None], shapes]).T
        slopes = np.linalg.lstsq(design, cmb)[0]
        found = slopes[:-4] / sizes @ whole + slopes[-4:]
        errors = np.full(4, (cmb - design @ slopes).std() * np.sqrt(3 / len(cmb)))
    significance = (found / np.maximum(errors, 1e-30)) ** 2
    return found * np.repeat([significance[0] > 4, significance[1:].sum() > 9], [1, 3])


def _from_faint_sky(
    sample: Survey, model: PixelModel, frequencies: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the zero levels that the faint sky calls for, and the foregrounds' rise above it."""
    seen, (low, high) = is_seen(sample.noise), sample.quantiles([0.1, 0.9])
    levels, rises = np.zeros(len(seen)), np.zeros(len(seen))
    free = replace(model, positive=False).posterior(sample.data - low[:, None, None], sample.noise)
    cmb = free.mean[model.cmb, 0]
    calm = free.variance[model.cmb] <= np.quantile(free.variance[model.cmb], 0.9)
    foregrounds = sample.data[:, 0] - (cmb - cmb[calm].mean())
    sigmas = np.sqrt(
        [np.median(v[s]) if s.any() else np.inf for v, s in zip(sample.noise, seen, strict=True)]
    )
    # The CMB's mean over a part of the sky is not zero, and its estimate has errors.
    leeway = 3 * LEEWAY + model.rms * np.sum(sample.shapes[1:].mean(axis=1) ** 2)
    leeway += 2 * np.sqrt(np.median(free.variance[model.cmb]))
    for group in (frequencies < DIVIDE, frequencies >= DIVIDE):
        tracer = np.argmax(np.where(group, (high - low) / (sigmas + model.rms), -1))
        for c in np.flatnonzero(group):
            both = seen[c] & seen[tracer]
            ranked = foregrounds[c, both][np.argsort(foregrounds[tracer, both])]
            if len(ranked) < 40:
                continue
            faint, usual = (
                ranked[int(a * len(ranked)) : int(b * len(ranked))] for a, b in (FAINT, MIDDLE)
            )
            floor, rises[c] = faint.mean(), max(usual.mean() - faint.mean(), 0)
            doubt = leeway + sigmas[c] * (2 if c == tracer else 3 / np.sqrt(len(faint)))
            if not -doubt <= floor <= HIGHEST_FLOOR * rises[c] + doubt:
                levels[c] = floor - USUAL_FLOOR * rises[c]
    return levels, rises


def _least_squares(
    sample: Survey, model: PixelModel, offsets: np.ndarray, expected: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """Return better offsets than these, under a Cauchy prior of these widths about `expected`."""
    sample = sample.less(offsets)
    found = model.posterior(sample.data, sample.noise)
    faint = np.argsort((found.square / np.median(found.square, axis=1)[:, None]).max(axis=0))[
        :FITTED
    ]
    sample = sample.take(faint)
    # Sources are correlated over the sky, so all pixels together know their level as one does.
    variance = len(faint) * found.bound[:, faint] ** 2
    covariance = model.covariance(
        sample.noise, len(faint) / REGIONS * found.square[:, faint], variance
    )
    sizes = np.sqrt(np.einsum("pcc->pc", covariance))
    sizes = sizes[:, :, None] * sizes[:, None]
    inverse = np.linalg.inv(covariance / sizes + 1e-15 * np.eye(len(offsets))) / sizes
    left = sample.data[:, 0] - model.mixing @ found.mean[:, 0, faint]
    t = sample.shapes
    normal = np.tensordot(inverse, t[:, None] * t, (0, 2)).swapaxes(1, 2).reshape(offsets.size, -1)
    pull = (np.einsum("pcd,dp->cp", inverse, left) @ t.T).ravel() + normal @ (
        offsets - expected
    ).ravel()
    spread = widths
    for _ in range(20):  # the heavy tails lay a fault on the one channel that has it
        s = spread.ravel()
        step = (s * np.linalg.solve(normal * np.outer(s, s) + np.eye(len(s)), s * pull)).reshape(
            -1, 4
        )
        squares = np.column_stack([step[:, 0] ** 2, *[(step[:, 1:] ** 2).mean(axis=1)] * 3])
        spread = np.sqrt(widths**2 + squares)
    gains = step * pull.reshape(-1, 4)  # in χ²
    for own in (np.s_[:, :1], np.s_[:, 1:]):
        step[own] *= expected[own].any() or gains[own].sum() > 10 + step[own].size
    return expected + step
