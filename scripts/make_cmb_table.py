"""Compute cmbexplorer/sky/lcdm.csv, the lensed ΛCDM temperature spectrum, with CAMB.

    pip install camb && python scripts/make_cmb_table.py

CAMB is needed for this script only. The parameters are Planck's 2018 best fit.
"""

from pathlib import Path

import camb
import numpy as np

TABLE = Path(__file__).resolve().parents[1] / "cmbexplorer" / "sky" / "lcdm.csv"
LMAX = 6200  # just past 3 × nside at level 11
PARAMETERS = {
    "H0": 67.32117,
    "ombh2": 0.0223828,
    "omch2": 0.1201075,
    "tau": 0.05430842,
    "As": 2.100549e-9,
    "ns": 0.9660499,
    "mnu": 0.06,
}


def main() -> None:
    settings = camb.set_params(lmax=LMAX + 500, lens_potential_accuracy=2, **PARAMETERS)
    spectrum = camb.get_results(settings).get_lensed_scalar_cls(LMAX, CMB_unit="muK")[:, 0]
    ell = np.r_[2:30, 30:2500:10, 2500 : LMAX + 1 : 25]
    described = ", ".join(f"{name} = {value}" for name, value in PARAMETERS.items())
    header = f"Lensed TT spectrum from CAMB {camb.__version__}: {described}\nell, D_ell in uK^2"
    np.savetxt(TABLE, np.column_stack([ell, spectrum[ell]]), ["%d", "%.6g"], ",", header=header)
    print(f"{len(ell)} rows; D_2 = {spectrum[2]:.1f} and D_220 = {spectrum[220]:.1f} µK²")


if __name__ == "__main__":
    main()
