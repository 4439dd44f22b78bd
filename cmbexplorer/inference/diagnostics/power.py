"""Angular power spectra, with the coupling that a mask causes undone (the MASTER method)."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.special import roots_legendre

from cmbexplorer import checks
from cmbexplorer.blas import one_blas_thread
from cmbexplorer.inference.diagnostics.estimate import Estimate
from cmbexplorer.progress import UNWATCHED, Monitor
from cmbexplorer.sky.cmb_spectrum import lcdm
from cmbexplorer.sphere import harmonics, healpix

STAGE = "Power spectra"
BAND_GROWTH = 16  # a band is at least ℓ / this wide
LEAST_SKY = 0.02


@dataclass(frozen=True)
class Spectra:
    """Band powers of one source: the mean of D_ℓ = ℓ(ℓ + 1) C_ℓ / 2π in each band, in µK².

    Attributes
    ----------
    ell
        The centre of each band.
    estimate, truth, error
        Of the posterior mean, the true map and their difference. The last two need a simulation.
    lcdm
        For the CMB, the ΛCDM spectrum as seen through the observation's beam and pixels.
    sky_fraction
        The share of the sky that was used.
    """

    source: str
    ell: np.ndarray
    estimate: np.ndarray
    truth: np.ndarray | None
    error: np.ndarray | None
    lcdm: np.ndarray | None
    sky_fraction: float


def power_spectra(
    result: Estimate,
    source: str = "cmb",
    *,
    kind: str = "TT",
    lmax: int | None = None,
    galactic_cut: float = 0.0,
    monitor: Monitor = UNWATCHED,
) -> Spectra:
    """Return the spectra of one source, over the observed pixels at |b| ≥ `galactic_cut` degrees.

    `lmax` is 2 nside by default.
    """
    row = result.model.sources.index(checks.choice("source", source, result.model.sources))
    maps, n = [result.faces[row]], result.faces.shape[-1]
    truths = None if result.obs is None else result.obs.truth
    if truths is not None and source in truths:
        true = truths.faces[list(truths).index(source)]
        maps += [true, maps[0] - true]
    used = np.isfinite(maps[0])
    if result.used is not None:
        used &= result.used
    if cut := checks.number("galactic_cut", galactic_cut, 0, 90):
        used &= np.abs(healpix.latitudes(n)) >= cut

    bands, powers = _band_powers(np.array(maps), used, lmax, monitor)
    ell, theory = np.arange(bands.shape[1]), None
    if source == "cmb":
        top = len(ell) - 1
        fwhm = result.fwhm if isinstance(result, Estimate) else result.inputs["fwhm"]
        window = harmonics.beam_window(fwhm, top) * harmonics.pixel_window(n, top)
        theory = bands @ (_to_power(ell) * lcdm(top) * window**2)
    truth, error = powers[1:] if len(powers) > 1 else (None, None)
    return Spectra(source, bands @ ell, powers[0], truth, error, theory, float(used.mean()))


def band_powers(
    maps: np.ndarray,
    used: np.ndarray | None,
    *,
    lmax: int | None = None,
    monitor: Monitor = UNWATCHED,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the bands' centres, and the (k, bands) D_ℓ in µK² of (k, 12, n, n) maps in mK.

    Only pixels that are `used`, and finite in every map, count. Under a mask a band with little
    power can come out negative.
    """
    finite = np.isfinite(maps).all(axis=0)
    bands, powers = _band_powers(maps, finite if used is None else finite & used, lmax, monitor)
    return bands @ np.arange(bands.shape[1]), powers


@one_blas_thread()
def _band_powers(
    maps: np.ndarray, used: np.ndarray, lmax: int | None, monitor: Monitor
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (bands, ℓ) matrix that averages over each band, and the band powers."""
    n, fraction = used.shape[-1], used.mean()
    if n < 4:
        raise ValueError("A power spectrum needs a level of at least 2.")
    if fraction < LEAST_SKY:
        raise ValueError(
            f"Only {fraction:.1%} of the sky is left, and a power spectrum needs "
            f"{LEAST_SKY:.0%}: mask or cut less."
        )
    top = 3 * n - 1  # power above lmax leaks down through a mask, so it is solved for too
    lmax = 2 * n if lmax is None else checks.integer("lmax", lmax, 2, top)
    edges = _edges(lmax, top, 1 if fraction == 1 else math.ceil(2 / fraction))
    ell = np.arange(top + 1)
    members = (edges[:-1, None] <= ell) & (ell < edges[1:, None])
    bands = members / members.sum(axis=1, keepdims=True)

    spectra = []
    for index, values in enumerate(_without_dipole(maps, used, monitor)):
        monitor.stage(STAGE, index / (len(maps) + 1))
        spectra.append(_spectrum(values, top, monitor))
    powers = (bands * _to_power(ell)) @ np.transpose(spectra)
    if fraction < 1:
        monitor.stage(STAGE, len(maps) / (len(maps) + 1))
        shapes = members / _to_power(np.maximum(ell, 1))
        mask = _spectrum(used.astype(float), top, monitor)
        coupling = _coupling(mask, bands * _to_power(ell), shapes)
        powers = np.linalg.solve(coupling, powers)
    wanted = edges[:-1] <= lmax
    return bands[wanted], powers[wanted].T


def _to_power(ell: np.ndarray) -> np.ndarray:
    """Return the factor from C_ℓ in mK² to D_ℓ in µK²."""
    return 1e6 * ell * (ell + 1) / (2 * np.pi)


def _edges(lmax: int, top: int, least: int) -> np.ndarray:
    """Return the first ℓ of each band, and the end. One band ends at `lmax`."""
    edges = [2]
    for end in (lmax + 1, top + 1):
        while edges[-1] < end:
            width = max(least, edges[-1] // BAND_GROWTH)
            edges.append(edges[-1] + width if edges[-1] + 2 * width <= end else end)
    return np.array(edges)


def _without_dipole(maps: np.ndarray, used: np.ndarray, monitor: Monitor) -> np.ndarray:
    """Return the maps less the monopole and dipole of the used pixels, and zero elsewhere."""
    n = used.shape[-1]
    shapes = np.ones((4, 12, n, n))
    for face in range(12):
        monitor.check()
        shapes[1:, face] = healpix.directions(n, face)
    shapes *= used
    design, flat = shapes.reshape(4, -1), np.where(used, maps, 0).reshape(len(maps), -1)
    flat -= np.linalg.lstsq(design @ design.T, design @ flat.T)[0].T @ design
    return flat.reshape(maps.shape)


def _spectrum(faces: np.ndarray, lmax: int, monitor: Monitor) -> np.ndarray:
    squares = np.abs(harmonics.quadrature(faces, lmax, monitor=monitor)) ** 2
    squares[lmax + 1 :] *= 2  # each m > 0 stands for −m too
    return np.bincount(harmonics.degrees(lmax), squares) / (2 * np.arange(lmax + 1) + 1)


def _coupling(mask_spectrum: np.ndarray, bands: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """Return what each of `bands` measures of each of the spectra `shapes`, under the mask.

    A mask multiplies the correlation function by its own, and Gauss-Legendre quadrature takes that
    product back to a spectrum exactly.
    """
    top = len(mask_spectrum) - 1
    nodes, weights = roots_legendre(3 * top // 2 + 1)
    legendre, counts = legvander(nodes, top), (2 * np.arange(top + 1) + 1) / (4 * np.pi)
    weights *= 2 * np.pi * (legendre @ (counts * mask_spectrum))
    return (bands @ legendre.T * weights) @ (legendre @ (counts * shapes).T)
