"""Compute cmbexplorer/sky/lcdm.csv, the spectra of lensed ΛCDM and of tensors, with CAMB.

    pip install camb && python scripts/make_cmb_table.py

CAMB is needed for this script only. The parameters are Planck's 2018 best fit.
"""

from pathlib import Path

import camb
import numpy as np

TABLE = Path(__file__).resolve().parents[1] / "cmbexplorer" / "sky" / "lcdm.csv"
LMAX = 6200  # just past 3 × nside at level 11
TENSOR_LMAX = 600  # by which tensors have died away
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
    lensed = camb.get_results(settings).get_lensed_scalar_cls(LMAX, CMB_unit="muK")
    settings = camb.set_params(r=1, nt=0, WantTensors=True, **PARAMETERS)
    settings.max_l_tensor, settings.max_eta_k_tensor = 1500, 6000
    tensor = np.zeros_like(lensed)
    tensor[: TENSOR_LMAX + 1] = camb.get_results(settings).get_tensor_cls(TENSOR_LMAX, "muK")
    ell = np.r_[2:30, 30:2500:10, 2500 : LMAX + 1 : 25]
    described = ", ".join(f"{name} = {value}" for name, value in PARAMETERS.items())
    header = (
        f"D_ell in uK^2 from CAMB {camb.__version__}: {described}\n"
        "ell; lensed TT, EE, BB, TE; the same of tensors with r = 1 at 0.05/Mpc and n_t = 0"
    )
    table = np.column_stack([ell, lensed[ell], tensor[ell]])
    np.savetxt(TABLE, table, ["%d", "%.6g", *["%.4g"] * 7], ",", header=header)
    print(f"{len(ell)} rows; D_2 = {lensed[2, 0]:.1f} and D_220 = {lensed[220, 0]:.1f} µK²")


if __name__ == "__main__":
    main()
