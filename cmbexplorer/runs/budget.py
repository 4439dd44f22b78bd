"""Estimate the memory of a separation before it runs, and refuse one that cannot fit."""

from dataclasses import dataclass, replace
from typing import Any

from cmbexplorer.runs import memory
from cmbexplorer.runs.dask import local
from cmbexplorer.runs.options import Settings, format_size
from cmbexplorer.runs.recipes import Outline
from cmbexplorer.sky.model import Model
from cmbexplorer.solvers import registry
from cmbexplorer.solvers.system import Traits
from cmbexplorer.threads import thread_count

INTERPRETER = 270e6  # bytes of Python with NumPy, SciPy, healpy and Numba at work
READING = 20  # bytes for each pixel of the file that is being read and smoothed
FRAMES = 40  # that a watched solve of a few thousand iterations emits


@dataclass(frozen=True)
class Estimate:
    """The bytes of the sky, and those that solving it, or before that reading it, adds."""

    sky: float
    solve: float
    reading: float = 0.0

    @property
    def growth(self) -> float:
        """What making and solving the sky add to a process."""
        return self.sky + max(self.solve, self.reading)

    @property
    def peak(self) -> float:
        """The peak of a process that does nothing else."""
        return INTERPRETER + self.growth


def sky_bytes(outline: Outline) -> int:
    """Return the bytes of a sky, with its truth and the sky from which it is masked."""
    maps = outline.channels + outline.weights + outline.truths + outline.originals
    return maps * 8 * 12 * 4**outline.level


def estimate(
    outline: Outline,
    model: Model,
    solver: str,
    *,
    watch: bool = False,
    cluster: object = None,
    results: int = 1,
) -> Estimate:
    """Estimate what a separation takes of this machine's memory, local workers included.

    `watch` solves in lockstep, and `results` is the number of solutions that are kept.
    """
    sources, coupled = len(model.sources), model.geometry == "sphere"
    traits = Traits(2**outline.level, outline.channels, sources, outline.noise, coupled)
    one_map = 8 * 12 * 4**outline.level
    data, solution = (outline.channels + outline.weights) * one_map, sources * one_map
    at_once = traits.parts if watch else min(thread_count(), traits.parts)
    # Files may turn out to have simpler noise than their headers suggest, which a solver may need.
    hoped = replace(traits, noise="uniform") if outline.read and solver != "auto" else traits
    workspace = registry.choose(solver, hoped).workspace(traits) * at_once
    if watch:
        workspace += FRAMES * solution / 2
    elif cluster is not None:
        in_transit = data / 12 + solution / traits.parts
        workers = local.worker_count() * INTERPRETER + data * (2 if coupled else 1) + workspace
        workspace = in_transit + (workers + 2 * in_transit if cluster == "local" else 0)
    return Estimate(sky_bytes(outline), results * solution + workspace, READING * outline.read)


def memory_limit(settings: Settings) -> int:
    """Return the bytes that this process may hold."""
    machine = memory.machine_limit()
    return min(settings.max_memory or machine, machine)


def admit(
    outline: Outline,
    model: Model,
    solver: str,
    settings: Settings,
    **options: Any,
) -> Estimate:
    """Return the `estimate` with these options, or raise `ValueError` if it is beyond a limit."""

    def at(level: int) -> Estimate:
        return estimate(replace(outline, level=level), model, solver, **options)

    if outline.level > settings.max_level:
        raise ValueError(
            f"Level {outline.level} is above the limit set by --max-level: "
            f"choose level {settings.max_level} or lower."
        )
    needed, limit = at(outline.level), memory_limit(settings)
    if needed.peak <= limit:
        return needed
    origin = "set by --max-memory" if limit == settings.max_memory else "of this machine"
    fitting = [level for level in range(outline.level) if at(level).peak <= limit]
    cure = (
        f"Level {fitting[-1]} would fit, in {format_size(at(fitting[-1]).peak)}."
        if fitting
        else "No level would fit: allow more memory."
    )
    raise ValueError(
        f"Level {outline.level} needs about {format_size(needed.peak)} of memory, above the limit "
        f"{origin}, {format_size(limit)}. {cure}"
    )
