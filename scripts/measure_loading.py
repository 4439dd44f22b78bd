"""Measure the time and peak memory of loading nine maps with Planck's layout to level 10.

    python scripts/measure_loading.py

It writes 12 GB of random maps to a temporary folder, loads them in a fresh process, and deletes
them. The exit status is 1 if the peak is over 4 GB.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits

from cmbexplorer.sky.instruments import BANDS

LIMIT_GB = 4.0
COLUMNS = ["I_STOKES", "Q_STOKES", "U_STOKES", "HITS"]
COLUMNS += [f"{pair}_COV" for pair in ("II", "IQ", "IU", "QQ", "QU", "UU")]
LOAD = """
import re, sys, time
import cmbexplorer as cx
started = time.perf_counter()
obs = cx.load(sys.argv[1], level=10)
print(obs)
print(f"{time.perf_counter() - started:.0f} s; the observation holds {obs.nbytes / 1e9:.2f} GB")
print(1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]))
"""


def write_map(folder: Path, name: int) -> None:
    """Write one band as the archive does: NESTED, ten float32 columns, one pixel a row."""
    band = BANDS[f"planck-{name}"]
    instrument, level = ("LFI", 10) if name < 100 else ("HFI", 11)
    unit, scale = ("MJy/sr", band.mjy_per_kelvin or 0) if name > 500 else ("K_CMB", 1.0)
    units = [unit] * 3 + [""] + [f"({unit})^2"] * 6
    table = fits.BinTableHDU.from_columns(
        [fits.Column(column, "E", u) for column, u in zip(COLUMNS, units, strict=True)]
    )
    header = table.header
    header.update(NAXIS2=12 * 4**level, PIXTYPE="HEALPIX", ORDERING="NESTED", NSIDE=2**level)
    header.update(COORDSYS="GALACTIC", EXTNAME="FREQ-MAP", FREQ=str(name), BAD_DATA=-1.6375e30)
    rng = np.random.default_rng(name)
    with (folder / f"{instrument}_SkyMap_{name:03}_{2**level}_R3.00_full.fits").open("wb") as file:
        file.write((fits.PrimaryHDU().header.tostring() + header.tostring()).encode())
        rows = np.zeros((4**level, len(COLUMNS)), ">f4")
        for _ in range(12):
            hits = rng.integers(50, 150, len(rows))
            sigma = 1e-3 * scale * band.sigma(level) * np.sqrt(100 / hits)
            rows[:, 0], rows[:, 3], rows[:, 4] = rng.normal(0, sigma), hits, sigma**2
            rows[rng.integers(len(rows), size=3), 0] = -1.6375e30
            rows.tofile(file)
        file.write(bytes(-file.tell() % 2880))


def main() -> int:
    with tempfile.TemporaryDirectory() as folder:
        for name in (30, 44, 70, 100, 143, 217, 353, 545, 857):
            write_map(Path(folder), name)
        output = subprocess.check_output([sys.executable, "-c", LOAD, folder], text=True)
    *report, peak = output.splitlines()
    print(*report, f"Peak memory of the process: {int(peak) / 1e9:.2f} GB", sep="\n")
    return int(int(peak) > LIMIT_GB * 1e9)


if __name__ == "__main__":
    sys.exit(main())
