"""The compiled algebra of single pixels. The last axis is a tile of pixels, which fills the lanes.

Everything is Gaussian elimination on one symmetric matrix, of which the lower triangle is held:

               channels   sources   data   marks
    channels      C
    sources       Aᵀ        −Λ
    data          yᵀ         0        0
    marks         0          I        0      0

Eliminating the channels leaves −(AᵀC⁻¹A + Λ), −AᵀC⁻¹y and −yᵀC⁻¹y, where C is the covariance of
noise and doubt and Λ the prior's precision. Eliminating the sources then leaves their posterior
covariance among the marks, and minus their mean beside it.
"""

import numpy as np

from cmbexplorer.compiled import bare_kernel

SIGMAS = 2.0  # by which noise, and the CMB's error, may hide a source from its bound
FIRMEST = 1e-3  # positivity pins no source closer to zero than this share of its bound

# What is held for each source. There is a mean for each Stokes parameter.
BOUND, BLUR, SQUARE, PRECISION, PULL, VARIANCE, MEAN = range(7)


@bare_kernel
def bound(
    data: np.ndarray,
    noise: np.ndarray,
    gains: np.ndarray,
    knees: np.ndarray,
    cmb: int,
    out: np.ndarray,
    work: np.ndarray,
) -> None:
    """Lower each source's `BOUND` to what its most telling channel allows, and set its prior.

    Parameters
    ----------
    data, noise
        (tiles, channels, stokes, lanes), and the variances as (tiles, channels, lanes).
    gains
        (channels, sources): 1 / A, and huge for the CMB.
    knees
        Above its knee, a bound grows as the square root of what the channels allow.
    out
        (tiles, rows, sources, lanes), with the estimates so far.
    work
        As for `condition`.
    """
    tiles, channels, stokes, lanes = data.shape
    slack, left, last = work[0, 0], work[0, 1], stokes - 1
    for t in range(tiles):
        own = out[t]
        for c in range(channels):
            for p in range(lanes):
                slack[p] = SIGMAS * (np.sqrt(noise[t, c, p]) + np.sqrt(own[VARIANCE, cmb, p]))
                q = data[t, c, 0, p] - own[MEAN, cmb, p]
                u = data[t, c, last, p] - own[MEAN + last, cmb, p]
                left[p] = np.sqrt(q * q + last * u * u) + slack[p]
            for k in range(len(knees)):
                gain, high, blur = gains[c, k], own[BOUND, k], own[BLUR, k]
                for p in range(lanes):
                    high[p], blur[p] = min(high[p], gain * left[p]), min(blur[p], gain * slack[p])
        for k in range(len(knees)):
            knee = knees[k]
            for p in range(lanes):
                b, q, u = own[BOUND, k, p], own[MEAN, k, p], own[MEAN + last, k, p]
                square = min(q * q + last * u * u + stokes * own[VARIANCE, k, p], b * b) / stokes
                b = min(b, np.sqrt(b * knee))
                own[BOUND, k, p], own[SQUARE, k, p], own[PRECISION, k, p] = b, square, 1 / (b * b)


@bare_kernel
def condition(
    data: np.ndarray,
    noise: np.ndarray,
    mixing: np.ndarray,
    doubts: np.ndarray,
    positive: np.ndarray,
    grams: np.ndarray,
    out: np.ndarray,
    matrix: np.ndarray,
) -> None:
    """Put the posterior of each pixel into `out`, whose prior `bound` has set.

    `doubts` is each source's covariance for unit brightness, and `grams` gets the lower triangle of
    [A y]ᵀC⁻¹[A y] by rows. The posterior is then multiplied by each source whose index is in
    `positive`, and kept Gaussian: near the product's mode s, that is an observation of 2s ± s.
    `matrix` is workspace, with a row to spare: (size + 1, size, lanes).
    """
    tiles, channels, stokes, lanes = data.shape
    m = mixing.shape[1]
    first = channels + m  # the first row of data
    marks = first + stokes
    size = marks + m
    column, pivot = matrix[size], matrix[0, 1]
    for t in range(tiles):
        own = out[t]
        for i in range(size):
            for j in range(i + 1):
                entry, constant = matrix[i, j], 0.0
                if j < channels and channels <= i and i < first:
                    constant = mixing[j, i - channels]
                elif i >= marks and i - marks == j - channels:
                    constant = 1.0
                for p in range(lanes):
                    entry[p] = constant
                if j < channels and (i == j or (first <= i and i < marks)):
                    values = noise[t, j] if i == j else data[t, j, i - first]
                    for p in range(lanes):
                        entry[p] = values[p]
                for k in range(m if i < channels else 0):
                    doubt, square = doubts[k, i, j], own[SQUARE, k]
                    for p in range(lanes if doubt else 0):
                        entry[p] += doubt * square[p]

        for step in range(first + len(positive)):
            if step == channels:
                row = 0
                for i in range(channels, marks):
                    for j in range(channels, i + 1):
                        for p in range(lanes):
                            grams[t, row, p] = -matrix[i, j, p]
                        row += 1
                for k in range(m):
                    for p in range(lanes):
                        matrix[channels + k, channels + k, p] -= own[PRECISION, k, p]
            j = step if step < first else marks + positive[step - first]
            start = min(step + 1, first)
            stop = marks + min(max(step + 1 - channels, 0), m)  # the other marks are untouched
            for i in range(min(step, first), stop):
                entry = matrix[max(i, j), min(i, j)]
                for p in range(lanes):
                    column[i, p] = entry[p]
            if step < first:
                for p in range(lanes):
                    pivot[p] = 1 / column[j, p]
            else:
                k = j - marks
                for p in range(lanes):
                    mean, variance = -column[first, p], abs(column[j, p])
                    mode = (mean + np.sqrt(mean * mean + 4 * variance)) / 2
                    mode = max(mode, FIRMEST * own[BOUND, k, p])
                    column[first, p] += 2 * mode
                    pivot[p], own[PULL, k, p] = 1 / (variance + mode * mode), 2 / mode
            for i in range(start, stop):
                for j in range(start, i + 1):
                    for p in range(lanes):
                        matrix[i, j, p] -= column[i, p] * pivot[p] * column[j, p]

        for k in range(m):
            for p in range(lanes):
                own[PRECISION, k, p] += own[PULL, k, p] * own[PULL, k, p] / 4
                own[VARIANCE, k, p] = abs(matrix[marks + k, marks + k, p])
            for s in range(stokes):
                for p in range(lanes):
                    own[MEAN + s, k, p] = -matrix[marks + k, first + s, p]


@bare_kernel
def steady(bounds: np.ndarray, blur: np.ndarray) -> None:
    """Turn `blur` into a face's `bounds` averaged over neighbours, save for steps above `blur`."""
    n = len(bounds)
    for y in range(n):
        row, below, above = bounds[y], bounds[max(y - 1, 0)], bounds[min(y + 1, n - 1)]
        for x in range(n):
            beside = row[max(x - 1, 0)] + row[min(x + 1, n - 1)]
            mean = (row[x] + beside + below[x] + above[x]) / 5
            step = row[x] - mean
            blur[y, x] = mean + step * step * step / (step * step + blur[y, x] * blur[y, x])
