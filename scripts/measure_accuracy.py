"""Print the accuracy figures of docs/paper.md: python -m scripts.measure_accuracy DATA_FOLDER

The folder is the tests' folder of observed maps, with sky/ in it.
"""

import sys
from pathlib import Path

import numpy as np

import cmbexplorer as cx
from cmbexplorer.runs.studies.contests import PAPER_MODEL
from tests.reference import real_sky_score


def margins() -> None:
    print("Level | largest error over the mean absolute source")
    for level in range(1, 11):
        obs = cx.simulate(level, PAPER_MODEL, "paper", "white")
        errors = cx.separate(obs, PAPER_MODEL, "cg").faces - obs.truth.faces
        print(f"{level} | {np.abs(errors).max() / np.abs(obs.truth.faces).mean():.2%}")


def scores(folder: Path) -> None:
    obs = cx.load(folder / "sky" / "wmap-planck.toml")
    known = cx.Model(kappa_s=-3.0, kappa_d=1.55, dust_temperature=19.6)
    models = {
        "the paper's matrix": PAPER_MODEL,
        "the default model": cx.Model(),
        "measured spectra": known,
        "measured spectra, φ learned": cx.fit(obs, known, "phi", galactic_cut=20).model,
    }
    maps = {name: cx.separate(obs, model).maps["cmb"] for name, model in models.items()}
    for cut in (0, 20):
        maps[f"ILC from |b| > {cut}°"] = cx.separate(obs).ilc(channels=range(5), galactic_cut=cut)
    maps["W band"] = obs.maps[4]
    print("Method | score, µK")
    for name, cmb in maps.items():
        print(f"{name} | {real_sky_score(cmb, folder):.4g}")


if __name__ == "__main__":
    margins()
    scores(Path(sys.argv[1]))
