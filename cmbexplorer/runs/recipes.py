"""Hashable recipes for skies, whose size is known before any map is made."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from cmbexplorer import checks
from cmbexplorer.progress import Monitor
from cmbexplorer.sky.healpix import MAX_LEVEL
from cmbexplorer.sky.model import Model
from cmbexplorer.sky.observation import Observation
from cmbexplorer.solvers.system import noise_kind


@dataclass(frozen=True)
class Outline:
    """The size of a sky. `noise` is as in `Traits`, and `truths` counts its true sources."""

    level: int
    channels: int
    noise: str = "uniform"
    truths: int = 0


def outline_of(obs: Observation) -> Outline:
    """Return the size of a sky that exists."""
    return Outline(obs.level, len(obs.frequencies), noise_kind(obs.weights), len(obs.truth or ()))


@dataclass(frozen=True, kw_only=True)
class Simulated:
    """The arguments of `simulate`. `model` holds the true indices and the convention."""

    level: int = 7
    model: Model = field(default_factory=Model)
    instrument: str = "planck"
    sky: str = "galactic"
    noise: float = 1.0
    hits: str = "uniform"
    seed: int = 0

    shared = True

    def outline(self) -> Outline:
        from cmbexplorer.sky.instruments import INSTRUMENTS

        instrument = INSTRUMENTS[checks.choice("instrument", self.instrument, INSTRUMENTS)]
        return Outline(
            checks.integer("level", self.level, 0, MAX_LEVEL),
            len(instrument.frequencies),
            "uniform" if self.hits == "uniform" else "hits",
            len(self.model.sources),
        )

    def key(self) -> Hashable:
        if self.sky == "prior":
            return self
        return replace(self, model=replace(self.model, phi=1.0, geometry="faces"))

    def make(self, monitor: Monitor) -> Observation:
        from cmbexplorer.sky.simulation import simulate

        return simulate(**vars(self), monitor=monitor)


@dataclass(frozen=True)
class Loaded:
    """Files to `load`.

    Attributes
    ----------
    source
        A sky file, a folder, a tuple of FITS files, or a description from `describe`.
    level
        None leaves the choice to `load`.
    root, max_bytes
        The folder to which reading is confined, and the limit on size after decompression.
    shared
        Whether other pages may get the same maps. Leave it false for uploads.
    """

    source: Any
    level: int | None = None
    root: Path | None = field(default=None, kw_only=True)
    max_bytes: int | None = field(default=None, kw_only=True)
    shared: bool = field(default=False, kw_only=True)

    def outline(self) -> Outline:
        raise ValueError("Reading files is not available yet.")

    def key(self) -> Hashable:
        return self

    def make(self, monitor: Monitor) -> Observation:
        raise ValueError("Reading files is not available yet.")


@dataclass(frozen=True)
class Given:
    """An observation that exists, at its own level or a lower one."""

    obs: Observation
    level: int | None = None

    shared = False

    def outline(self) -> Outline:
        outline = outline_of(self.obs)
        return outline if self.level is None else replace(outline, level=self.level)

    def key(self) -> Hashable:
        return self

    def make(self, monitor: Monitor) -> Observation:
        return self.obs if self.level in (None, self.obs.level) else self.obs.at_level(self.level)


@dataclass(frozen=True)
class Masked:
    """Another sky with |b| < `galactic_cut` degrees masked. A cut of 0 leaves it as it is."""

    sky: Simulated | Loaded | Given
    galactic_cut: float

    @property
    def shared(self) -> bool:
        return self.sky.shared

    def outline(self) -> Outline:
        outline = self.sky.outline()
        if checks.number("galactic_cut", self.galactic_cut, 0, 90) and outline.noise != "channels":
            return replace(outline, noise="mask")
        return outline

    def key(self) -> Hashable:
        return (self.sky.key(), self.galactic_cut) if self.galactic_cut else self.sky.key()


Recipe = Simulated | Loaded | Given | Masked
