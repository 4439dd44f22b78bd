"""Derive cmbexplorer/sky/bands.toml from the missions' measured bandpasses and beams.

    python scripts/make_band_table.py FOLDER

FOLDER holds Planck's HFI_RIMO_R3.00.fits and LFI_RIMO_R3.31.fits, and WMAP's ten files
wmap_ampl_bl_*_9yr_v5p1.txt.
"""

import sys
import textwrap
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy import constants

from cmbexplorer.sky.bandpass import Bandpass

TABLE = Path(__file__).resolve().parents[1] / "cmbexplorer" / "sky" / "bands.toml"
HEADER = """\
# Written by scripts/make_band_table.py.
# Bandpasses: quadrature points of Planck's instrument models HFI_RIMO_R3.00 and LFI_RIMO_R3.31
# (ESA / Planck Collaboration). The fields are those of Bandpass.
# Beams: samples of WMAP's nine-year transfer functions, version 5.1 (NASA / WMAP Science Team),
# averaged over each band's differencing assemblies.
"""
LFI = {30: 28.4, 44: 44.1, 70: 70.4}
HFI = (100, 143, 217, 353, 545, 857)
FAINTEST_BEAM = 0.01  # the measurements grow noisy below this


def bandpasses(folder: Path) -> Iterator[tuple[int, Bandpass]]:
    for name, centre in LFI.items():
        table = fits.getdata(folder / "LFI_RIMO_R3.31.fits", f"BANDPASS_{name:03}")
        columns = table["WAVENUMBER"], table["TRANSMISSION"]  # in GHz, despite the name
        yield name, Bandpass.from_table(centre, *columns, weighting="temperature")
    for name in HFI:
        table = fits.getdata(folder / "HFI_RIMO_R3.00.fits", f"BANDPASS_F{name}")
        ghz = table["WAVENUMBER"].astype(float) * constants.c / 1e7  # from cm⁻¹
        near = abs(ghz / name - 1) < 0.5  # with the far wings, 857 GHz misses its conversion by 1%
        yield name, Bandpass.from_table(name, ghz[near], table["TRANSMISSION"][near])


def beam(folder: Path, band: str) -> tuple[np.ndarray, np.ndarray]:
    files = sorted(folder.glob(f"wmap_ampl_bl_{band}[1-4]_9yr_v5p1.txt"))
    window = np.mean([np.loadtxt(file, usecols=1) for file in files], axis=0)
    ell = np.r_[1:10:3, 10:50:5, 50:200:15, 200 : np.flatnonzero(window > FAINTEST_BEAM)[-1] : 40]
    return ell, window[ell]


def entry(name: str, values: Iterable[float], digits: int) -> str:
    text = f"{name} = [{', '.join(f'{value:.{digits}g}' for value in values)}]"
    return textwrap.fill(text, 100, subsequent_indent="    ")


def main(folder: Path) -> None:
    lines = [HEADER]
    for name, band in bandpasses(folder):
        lines.append(f"[bandpass.planck-{name}]\nfrequency = {band.frequency}")
        lines += [entry("nodes", band.nodes, 8), entry("weights", band.weights, 14)]
        lines += [entry("lines", band.lines, 5), ""]
    for letter in ("K", "Ka", "Q", "V", "W"):
        ell, window = beam(folder, letter)
        lines += [f"[beam.wmap-{letter}]", entry("ell", ell, 4), entry("window", window, 5), ""]
    TABLE.write_text("\n".join(lines), "utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
