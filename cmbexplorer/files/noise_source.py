"""Where a map's noise comes from: the sky file, a column, a file beside it, or its preset."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePath

import numpy as np

from cmbexplorer.files import products
from cmbexplorer.files.access import Access, ForbiddenError
from cmbexplorer.files.findings import Findings
from cmbexplorer.files.mapfile import Column, Header, read_header
from cmbexplorer.files.skyfile import Entry
from cmbexplorer.sky.instruments import Band
from cmbexplorer.sky.preparation import units
from cmbexplorer.sky.preparation.noise import joint_weights
from cmbexplorer.sky.preparation.presets import POLARISED_SIGMA_PER_HIT

_SIGMA = "the noise of one pixel, in the map's unit"
_IGNORED = "the covariance of Q with U is ignored"
# The places of I's variance, and of Q's and U's, in a file of so many columns of covariances
_PLACES = {1: ([0], []), 2: ([], [0, 1]), 3: ([0], [1, 2]), 6: ([0], [3, 5])}


@dataclass(frozen=True)
class Pattern:
    """Columns that say how the noise varies.

    Attributes
    ----------
    kind
        "hits"; "variance" or "rms", of one map or of Q and of U; or "matrix", the QQ, QU and UU
        of WMAP's inverse covariance.
    table
        Where they are: the map's own table, its file's second one, or another file.
    """

    kind: str
    table: Header = field(repr=False)
    columns: tuple[Column, ...]

    def weights(self, maps: list[np.ndarray]) -> tuple[np.ndarray, bool]:
        """Turn the columns into inverse variances, 0 in gaps, and say if Q's and U's differ."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            if self.kind == "matrix":
                qq, qu, uu = maps
                maps = [qq - qu**2 / uu, uu - qu**2 / qq]
            for values in maps:
                if self.kind in ("variance", "rms"):
                    np.divide(1, values if self.kind == "variance" else values**2, out=values)
                values[~((values > 0) & (values < np.inf))] = 0
        return joint_weights(*maps) if len(maps) == 2 else (maps[0], False)


@dataclass(frozen=True)
class NoiseSource:
    """The noise of one field of a map.

    Attributes
    ----------
    words
        Where it comes from, for people.
    sigma
        In mK_CMB: of a pixel of mean weight if `relative`, and else of a pixel of weight 1.
    is_unsmoothed
        Whether `sigma` is that of the band's own beam, though the map may have a wider one.
    """

    words: str
    sigma: float
    pattern: Pattern | None = None
    relative: bool = True
    is_unsmoothed: bool = False

    @property
    def column(self) -> Column | None:
        """The first column of the pattern."""
        return self.pattern.columns[0] if self.pattern else None

    @property
    def is_variance(self) -> bool:
        """Whether the pattern is one of variances, not of hits."""
        return self.pattern is not None and self.pattern.kind != "hits"


@dataclass
class NoiseFinder:
    """Finds the noise of a map's temperature, or of its Q and U, whose first column is `values`.

    `unit` is the map's, and `worth` gives that of any unit in mK_CMB at this channel. File names in
    `entry` start from `folder`.
    """

    entry: Entry
    header: Header
    folder: Path
    access: Access
    findings: Findings
    band: Band | None
    values: Column
    unit: units.Unit | None
    worth: Callable[[units.Unit | None], float]
    polarised: bool

    def find(self) -> NoiseSource | None:
        """Return the first source that there is, or ask for one."""
        entry, band = self.entry, self.band
        prefers_hits = entry.hits and not entry.variance and self._hits()
        variance = None if prefers_hits else self._variance()
        pattern = variance or self._hits()
        varying = f", varying as {self._words(pattern)}" if pattern else ""
        # Without columns of their own, Q and U each get half of the observations.
        shared = self.polarised and not (pattern and len(pattern.columns) > 1)
        factor, half = (math.sqrt(2), "√2 times ") if shared else (1.0, "")
        sigma = (entry.sigma_p if self.polarised else None) or entry.sigma
        if sigma:
            source = NoiseSource(
                f"the given sigma{varying}", sigma * self.worth(self.unit), pattern
            )
            if self.polarised and not entry.sigma_p and products.column_of(self.header, "I"):
                self.findings.assume("Q and U take the given sigma (sigma_p gives their own)")
        elif variance:
            sigma = factor * self._scale(variance)
            source = NoiseSource(half + self._words(variance), sigma, variance, relative=False)
        elif band and band.sigma_per_hit and pattern:
            sigma = band.sigma_per_hit * factor * (POLARISED_SIGMA_PER_HIT if self.polarised else 1)
            words = f"{half}the preset's σ0 and {self._words(pattern)}"
            source = NoiseSource(words, sigma, pattern, relative=False, is_unsmoothed=True)
        elif band:
            sigma = band.sigma(self.header.nside.bit_length() - 1) * math.sqrt(1 + self.polarised)
            words = f"{'√2 times ' * self.polarised}the mission's mean depth (a preset){varying}"
            source = NoiseSource(words, sigma, pattern, is_unsmoothed=True)
        else:
            cause = "It has no variance column and no band to give its noise"
            self.findings.ask("sigma", cause, 0.01, _SIGMA)
            return None
        if pattern or not (entry.sigma or entry.sigma_p):
            self.findings.assume(f"noise{' of Q and U' * self.polarised} from {source.words}")
        tables = [self.header, pattern.table] if pattern else [self.header]
        if self.polarised and any(map(_has_covariance, tables)):
            self.findings.assume(_IGNORED)
        return source

    def _words(self, pattern: Pattern) -> str:
        names = [column.name for column in pattern.columns]
        words = f"the column{'s' * (len(names) > 1)} {', '.join(names)}"
        if pattern.table.path != self.header.path:
            return f"{words} of its file of {'hits' if pattern.kind == 'hits' else 'covariances'}"
        return words if pattern.table is self.header else f"{words} of its second table"

    def _hits(self) -> Pattern | None:
        pattern = self._pattern("hits", _hits_in)
        is_wmap = self.band and self.band.sigma_per_hit
        if self.polarised and is_wmap and not self.entry.hits:
            return self._wmap_weights() or pattern
        return pattern

    def _variance(self) -> Pattern | None:
        return self._pattern(
            "variance", lambda table, own: _variance_in(table, own, self.polarised)
        )

    def _pattern(self, key: str, pick: Callable[[Header, bool], Pattern | None]) -> Pattern | None:
        """Return what the sky file names, or else the usual columns, or else the usual file."""
        wanted = getattr(self.entry, key)
        if wanted and wanted.lower() == "none":
            return None
        if wanted and products.is_fits(PurePath(wanted)):
            return self._in_file(key, wanted, self.folder, pick)
        if wanted:
            usual = pick(self.header, True)
            if self.polarised and usual and len(usual.columns) > 1:
                return usual
            column = self.findings.column(self.header, key, wanted)
            return Pattern(_kind(key, column), self.header, (column,)) if column else None
        # The usual columns describe the temperature, and not whichever other map was asked for.
        if not self.polarised and products.column_of(self.header, "I") not in (None, self.values):
            return None
        beside = self.header.path.parent
        names = products.companion_names(self.header.path.name, key)
        name = next((name for name in names if (beside / name).exists()), None)
        return pick(self.header, True) or (self._in_file(key, name, beside, pick) if name else None)

    def _in_file(
        self, key: str, name: str, folder: Path, pick: Callable[[Header, bool], Pattern | None]
    ) -> Pattern | None:
        try:
            table = read_header(self.access.locate(name, folder), self.access)
            pattern = pick(table, False)
            if table.nside != self.header.nside:
                raise ValueError(f"{name} has nside {table.nside}, unlike the map.")
            if not pattern:
                raise ValueError(f"No column of {name} is known to hold its {key}.")
        except ForbiddenError:
            raise
        except ValueError as error:
            self.findings.ask(key, str(error).rstrip("."), "none", "to do without that file")
            return None
        return pattern

    def _wmap_weights(self) -> Pattern | None:
        try:
            table = read_header(self.header.path, self.access, skip=1)
        except ForbiddenError:
            raise
        except ValueError:
            return None
        found = [products.column_of(table, f"{pair} weight") for pair in ("QQ", "QU", "UU")]
        columns = tuple(filter(None, found))
        is_whole = len(columns) == 3 and table.nside == self.header.nside
        return Pattern("matrix", table, columns) if is_whole else None

    def _scale(self, pattern: Pattern) -> float:
        """Return the worth in mK_CMB of the unit of an rms, or of the root of a variance's."""
        column = pattern.columns[0]
        root = units.parse_squared_unit(column.unit)
        if pattern.kind == "rms" or pattern.table is not self.header:
            root = root or units.parse_unit(column.unit)
        # A sky file that corrects the map's unit corrects that of a column which followed it.
        follows = root and root == units.parse_unit(self.values.unit)
        if not self.unit or follows or column.unit.lower() in ("", "unknown"):
            return self.worth(self.unit)
        if not root:
            kind = "unit" if pattern.kind == "rms" else "square"
            cause = f"The unit {column.unit!r} of its column {column.name} is no known {kind}"
            self.findings.ask("sigma", cause, 0.01, _SIGMA)
            return 1.0
        is_bare = not root.kind and not root.is_intensity
        return self.worth(replace(root, kind=self.unit.kind) if is_bare else root)


def _kind(key: str, column: Column) -> str:
    name = column.name.upper()
    is_squared = re.search("VAR|COV|SQ|2", name) or units.parse_squared_unit(column.unit)
    is_rms = re.search("RMS|STD|SIGMA|ERR", name) and not is_squared
    return "rms" if key == "variance" and is_rms else key


def _hits_in(table: Header, own: bool) -> Pattern | None:
    """Return the hits in the map's `own` table, or in a file that holds nothing else."""
    column = products.column_of(table, "hits") or (None if own else table.columns[0])
    return Pattern("hits", table, (column,)) if column else None


def _variance_in(table: Header, own: bool, polarised: bool) -> Pattern | None:
    """Return the variances of Q and U if they are wanted and there, and else that of I."""
    for stokes in ("QU", "I") if polarised else ("I",):
        for kind in ("variance", "rms"):
            columns = tuple(
                filter(None, (products.column_of(table, f"{s} {kind}") for s in stokes))
            )
            if len(columns) == len(stokes):
                return Pattern(kind, table, columns)
        if not own and (places := _PLACES.get(len(table.columns), ([], []))[stokes == "QU"]):
            kind = "rms" if "rms" in table.path.name.lower() else "variance"
            return Pattern(kind, table, tuple(table.columns[place] for place in places))
    return None


def _has_covariance(table: Header) -> bool:
    named = any(products.column_of(table, role) for role in ("QU covariance", "QU weight"))
    return named or ("wcov" in table.path.name.lower() and len(table.columns) == 6)
