"""Measure the time from a cancel until the work has stopped, for each solver at its largest level.

    python scripts/measure_cancel.py [--max-level 11] [--solvers cg ...] [--cases uniform ...]

Each solve is cancelled at several moments, from its set-up to its iterations. Level 11 on the
sphere needs up to 20 GB, and a case that does not fit is run at the largest level that does.
"""

import argparse
import time
from functools import lru_cache

import cmbexplorer as cx
from cmbexplorer.runs import budget, service
from cmbexplorer.runs.options import read_settings
from cmbexplorer.runs.recipes import Masked, Simulated
from cmbexplorer.sky.observation import Observation
from cmbexplorer.solvers.registry import SOLVERS

CASES = {  # hits, Galactic cut, geometry
    "uniform": ("uniform", 0, "faces"),
    "scan": ("scan", 0, "faces"),
    "masked": ("uniform", 15, "faces"),
    "sphere": ("scan", 0, "sphere"),
}
MOMENTS = (0.05, 0.3, 0.8, 1.5, 2.5, 4.0, 7.0)  # seconds from the start of a solve


def recipe(level: int, case: str) -> Masked:
    hits, cut, _ = CASES[case]
    return Masked(Simulated(level=level, sky="white", hits=hits, noise=0), cut)


@lru_cache(maxsize=1)
def sky(masked: Masked) -> Observation:
    sky.cache_clear()
    obs = cx.simulate(**vars(masked.sky)).masked(masked.galactic_cut)
    obs.truth = None
    return obs


def largest_level(solver: str, case: str, model: cx.Model) -> int | None:
    settings = service.shared().settings
    for level in range(settings.max_level, -1, -1):
        try:
            budget.admit(recipe(level, case).outline(), model, solver, settings)
        except ValueError:
            continue
        return level
    return None


def delays(obs: Observation, model: cx.Model, solver: str) -> list[float]:
    seconds = []
    for moment in MOMENTS:
        job = cx.submit(obs, model, solver, rtol=1e-12)
        time.sleep(moment)
        asked = time.perf_counter()
        if not job.cancel():
            job.result()  # it finished first, or failed
            break
        while not job.done():
            time.sleep(0.002)
        seconds.append(time.perf_counter() - asked)
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--max-level")
    parser.add_argument("--max-memory")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    arguments = parser.parse_args()
    service.configure(read_settings(**vars(arguments)))
    print("| Solver | Case | Level | Cancels | Worst (s) |\n" + "|---" * 5 + "|")
    for case in arguments.cases:
        model = cx.Model(phi=1e10, geometry=CASES[case][2])
        for solver in arguments.solvers:
            if (level := largest_level(solver, case, model)) is None:
                continue
            small = recipe(3, case)
            service.shared().open_page().separate(small, model, solver).result()  # compiles
            seconds = delays(sky(recipe(level, case)), model, solver)
            worst = f"{max(seconds):.2f}" if seconds else "finished first"
            print(f"| {solver} | {case} | {level} | {len(seconds)} | {worst} |", flush=True)


if __name__ == "__main__":
    main()
