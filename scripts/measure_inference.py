"""Print the figures of docs/uncertainty.md: how well a fit learns, and what `std` costs."""

from collections.abc import Callable
from time import perf_counter

import numpy as np

import cmbexplorer as cx
from cmbexplorer.progress import Monitor

TRUTH = cx.Model(kappa_s=-3.0, kappa_d=1.6)
START = cx.Model(kappa_s=-2.3, kappa_d=1.2)
SMOOTH = (30, 3e4, 150, 300)
SEEDS = range(5)


def learning() -> None:
    print("Sky | worst miss of κs | its largest error | worst miss of κd | its largest error")
    for options in ({}, {"hits": "scan"}, {"noise": 10}, {"instrument": "wmap"}):
        skies = (cx.simulate(7, TRUTH, seed=seed, **options) for seed in SEEDS)
        fits = [cx.fit(sky, START, monitor=Monitor()) for sky in skies]
        figures = []
        for name in ("kappa_s", "kappa_d"):
            figures.append(max(abs(fit.values[name] - getattr(TRUTH, name)) for fit in fits))
            figures.append(max(fit.std[name] for fit in fits))
        print(options or "default", *(f"{figure:.1g}" for figure in figures), sep=" | ")
    obs = cx.simulate(7, noise=10)
    results = cx.separate(obs), cx.fit(obs, free="phi").separate()
    plain, learned = (1e3 * np.std(result.faces[0] - obs.truth.faces[0]) for result in results)
    print(f"CMB error at noise=10: {plain:.1f} µK with φ = 1, {learned:.1f} µK with φ learned")


def seconds(work: Callable[[], object]) -> float:
    started = perf_counter()
    work()
    return perf_counter() - started


def cost(label: str, obs: cx.Observation, model: cx.Model) -> None:
    result = cx.separate(obs, model)  # which also compiles
    solve, std = seconds(lambda: cx.separate(obs, model)), seconds(result.estimate_std)
    error = max(result.std_error.values())
    print(f"{label} | {std:.2g} s | {std / solve:.2g} separations | error {error:.1g}")


if __name__ == "__main__":
    learning()
    scan = cx.simulate(7, hits="scan")
    cost("uniform hits", cx.simulate(7), cx.Model())
    cost("scan hits", scan, cx.Model())
    cost("scan hits, smoothing φ", scan, cx.Model(phi=SMOOTH))
    cost("masked", scan.masked(15), cx.Model())
    cost("masked, sphere", scan.masked(15), cx.Model(geometry="sphere"))
