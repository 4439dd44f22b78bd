"""The ΛCDM temperature spectrum, from the table that scripts/make_cmb_table.py computes."""

from functools import cache
from importlib.resources import files

import numpy as np
from scipy.interpolate import CubicSpline


@cache
def _log_spectrum() -> CubicSpline:
    rows = files("cmbexplorer.sky").joinpath("lcdm.csv").read_text("utf-8").splitlines()
    ell, power = np.loadtxt(rows, delimiter=",", unpack=True)
    return CubicSpline(ell, np.log(power), extrapolate=False)


def lcdm(lmax: int) -> np.ndarray:
    """Return C_ℓ in mK² for ℓ = 0 to `lmax`. It is zero below ℓ = 2 and above ℓ = 6200."""
    ell = np.arange(lmax + 1.0)
    power = np.nan_to_num(np.exp(_log_spectrum()(ell)))  # D_ℓ in µK²
    return 1e-6 * 2 * np.pi * power / np.maximum(ell * (ell + 1), 1)
