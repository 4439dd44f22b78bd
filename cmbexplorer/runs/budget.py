"""Estimate the memory of a separation before it runs, and refuse one that cannot fit."""

from dataclasses import dataclass, replace

from cmbexplorer.runs import memory
from cmbexplorer.runs.recipes import Outline
from cmbexplorer.runs.settings import Settings, format_size
from cmbexplorer.sky.model import Model
from cmbexplorer.solvers import registry
from cmbexplorer.solvers.system import Traits
from cmbexplorer.threads import thread_count

INTERPRETER = 220e6  # bytes of Python with NumPy, SciPy, healpy and Numba at work
FRAMES = 40  # that a watched solve of a few thousand iterations emits


@dataclass(frozen=True)
class Estimate:
    """The bytes of the sky, and those that solving adds to it."""

    sky: float
    solve: float

    @property
    def peak(self) -> float:
        """The peak of a process that does nothing else."""
        return INTERPRETER + self.sky + self.solve


def estimate(
    outline: Outline, model: Model, solver: str, *, watch: bool = False, remote: bool = False
) -> Estimate:
    """Estimate a separation's memory. `watch` solves in lockstep, and `remote` on a cluster."""
    sources, coupled = len(model.sources), model.geometry == "sphere"
    traits = Traits(2**outline.level, outline.channels, sources, outline.noise, coupled)
    one_map = 8 * 12 * 4**outline.level
    weights = {"uniform": 0, "channels": outline.channels}.get(outline.noise, 1)
    at_once = traits.parts if watch else min(thread_count(), traits.parts)
    workspace = registry.choose(solver, traits).workspace(traits) * at_once
    solution = sources * one_map
    if watch:
        workspace += FRAMES * solution / 2
    elif remote:
        workspace = solution if coupled else solution / 4  # answers on their way in
    return Estimate((outline.channels + outline.truths + weights) * one_map, solution + workspace)


def memory_limit(settings: Settings) -> int:
    """Return the bytes that this process may hold."""
    machine = memory.machine_limit()
    return min(settings.max_memory or machine, machine)


def admit(
    outline: Outline,
    model: Model,
    solver: str,
    settings: Settings,
    *,
    watch: bool = False,
    remote: bool = False,
) -> Estimate:
    """Return the `estimate`, or raise `ValueError` if the run is beyond the limits."""

    def at(level: int) -> Estimate:
        return estimate(replace(outline, level=level), model, solver, watch=watch, remote=remote)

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
