"""What the benchmark runs: skies, and the solves on each."""

from dataclasses import dataclass, replace

from cmbexplorer.runs.recipes import Masked, Recipe, Simulated
from cmbexplorer.runs.studies.contests import PAPER_MODEL, PAPER_SKY
from cmbexplorer.sky.model import Model

PHIS = (1.0, 1e2, 1e4, 1e6, 1e8)
REFERENCES = ("baseline", "floor")
LARGEST_FOR_CASES = 10  # the level at which the targets are set
FIT_LEVEL = 8


@dataclass(frozen=True)
class Case:
    """One row: a solver, one of `REFERENCES` or "fit", and how it is run.

    `where` is "threads", "one thread", "dask", or "app" for a page's slider.
    """

    solver: str = "auto"
    phi: float = 1.0
    geometry: str = "faces"
    where: str = "threads"


@dataclass(frozen=True)
class Group:
    """The cases on one sky. Each group gets a process of its own, so its memory is its own."""

    sky: str
    level: int
    cases: tuple[Case, ...]

    @property
    def model(self) -> Model:
        """The model that makes the sky, and that the cases vary."""
        return PAPER_MODEL if self.sky == "paper" else Model()

    @property
    def recipe(self) -> Recipe:
        """The paper's test; or a Galactic sky seen by Planck: as it is, scanned, or masked."""
        if self.sky == "paper":
            return replace(PAPER_SKY, level=self.level)
        made = Simulated(level=self.level, hits="scan" if self.sky == "scan" else "uniform")
        return Masked(made, 15.0) if self.sky == "mask" else made


def by_level(levels: list[int], solvers: list[str], direct_up_to: int) -> list[Group]:
    """Return each solver beside the references, in the paper's setting."""
    return [
        Group(
            "paper",
            level,
            tuple(
                Case(name)
                for name in (*solvers, *REFERENCES)
                if name != "sparse-dense" or level <= direct_up_to
            ),
        )
        for level in levels
    ]


def further(levels: list[int], *, dask: bool) -> list[Group]:
    """Return the other settings, at the highest of `levels` up to `LARGEST_FOR_CASES`."""
    level = max((level for level in levels if level <= LARGEST_FOR_CASES), default=levels[0])
    sweep = tuple(Case(phi=phi) for phi in PHIS)
    ends = tuple(Case(phi=phi) for phi in (PHIS[0], PHIS[-1]))
    spheres = tuple(Case(phi=case.phi, geometry="sphere") for case in ends)
    places = ("one thread", "dask") if dask else ("one thread",)
    elsewhere = tuple(Case(phi=PHIS[-1], where=where) for where in places)
    papers = tuple(Case(name, where="one thread") for name in ("auto", "lanczos-sylvester", "cg"))
    return [
        Group("paper", level, (*papers, *sweep[1:])),
        Group("planck", level, (*sweep, *elsewhere, Case(phi=1e2, where="app"), *spheres)),
        Group("scan", level, (*sweep, *elsewhere)),
        Group("mask", level, (*ends, spheres[-1])),
        Group("planck", FIT_LEVEL if FIT_LEVEL in levels else level, (Case("fit"),)),
    ]
