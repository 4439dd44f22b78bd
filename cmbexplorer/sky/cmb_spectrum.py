"""The CMB's power spectra, from the table that scripts/make_cmb_table.py computes."""

from functools import cache
from importlib.resources import files

import numpy as np
import scipy  # whose `interpolate` is slow to import, and so waits for its first use

KINDS = ("TT", "EE", "BB", "TE")


def lcdm(lmax: int, kind: str = "TT") -> np.ndarray:
    """Return lensed ΛCDM's C_ℓ in mK² for ℓ = 0 to `lmax`: zero below ℓ = 2 and above 6200."""
    return _column(KINDS.index(kind), lmax)


def tensors(lmax: int, kind: str) -> np.ndarray:
    """Return the C_ℓ in mK² that gravitational waves with r = 1 add: zero above ℓ = 600."""
    return _column(len(KINDS) + KINDS.index(kind), lmax)


@cache
def _table() -> np.ndarray:
    rows = files("cmbexplorer.sky").joinpath("lcdm.csv").read_text("utf-8").splitlines()
    return np.loadtxt(rows, delimiter=",", unpack=True)


def _column(index: int, lmax: int) -> np.ndarray:
    known, values = _table()[[0, index + 1]]
    known, values = known[values != 0], values[values != 0]
    ell = np.arange(lmax + 1.0)
    if values.min() > 0:
        power = np.exp(scipy.interpolate.CubicSpline(known, np.log(values), extrapolate=False)(ell))
    else:
        power = scipy.interpolate.CubicSpline(known, values, extrapolate=False)(ell)
    return 1e-6 * 2 * np.pi * np.nan_to_num(power) / np.maximum(ell * (ell + 1), 1)  # from D_ℓ, µK²
