"""How to read one map: the sky file wins over the header, and the header over the band's preset."""

import math
import re
from dataclasses import dataclass, field
from typing import Any

from cmbexplorer import checks
from cmbexplorer.files import products, units
from cmbexplorer.files.mapfile import Column, Header
from cmbexplorer.files.skyfile import Entry, line, parse_coordinates, parse_ordering
from cmbexplorer.sky.instruments import BANDS

_TEMPERATURES = ("I_STOKES", "TEMPERATURE", "I", "T", "SIGNAL", "INTENSITY")
_HITS = ("HITS", "N_OBS", "NOBS", "N_HITS", "NHITS")
_VARIANCES = ("II_COV", "I_COV", "VARIANCE")


@dataclass(frozen=True)
class Noise:
    """Where a map's noise comes from.

    Attributes
    ----------
    sigma
        In mK_CMB: of a pixel of mean weight if `relative`, and else of a pixel of weight 1.
    column, is_variance
        The column that gives the weights, if any: hits, or the inverse of a variance.
    smoothed
        The FWHM in arcmin of a kernel that has smoothed the map, and that `sigma` ignores.
    """

    sigma: float
    relative: bool = True
    column: Column | None = None
    is_variance: bool = False
    smoothed: float = 0.0


@dataclass(frozen=True)
class Reading:
    """What was understood of one map. A field that could not be known is None.

    Attributes
    ----------
    entry, header
        What the user said, and what the file says.
    band, frequency, unit, fwhm, column, ordering, coordinates
        As in a sky file, from whichever source won.
    noise
        In words, where the noise comes from.
    problem
        Why the map cannot be loaded, and the cure; None if it can.
    assumptions
        What was taken for granted, each as the end of a sentence about the channel.
    values, to_mk, noise_model
        The column to read, the worth of its unit in mK_CMB, and its noise.
    """

    entry: Entry
    header: Header | None = field(default=None, repr=False)
    band: str | None = None
    frequency: float | None = None
    unit: str | None = None
    fwhm: float | None = None
    column: str | None = None
    ordering: str | None = None
    coordinates: str | None = None
    noise: str | None = None
    problem: str | None = None
    assumptions: tuple[str, ...] = field(default=(), repr=False)
    values: Column | None = field(default=None, repr=False)
    to_mk: float = field(default=1.0, repr=False)
    noise_model: Noise | None = field(default=None, repr=False)

    @property
    def file(self) -> str:
        """The file's name, without its folder."""
        return self.header.path.name if self.header else self.entry.file.rpartition("/")[2]

    @property
    def label(self) -> str:
        """A name for people."""
        if self.band:
            return BANDS[self.band].label
        return f"{self.frequency:g} GHz" if self.frequency else self.file

    @property
    def sigma(self) -> float | None:
        """The noise that the user gave, in the map's unit."""
        return self.entry.sigma

    @property
    def nside(self) -> int | None:
        """The nside of the file."""
        return self.header.nside if self.header else None


def read_channel(entry: Entry, header: Header) -> Reading:
    """Return how to read a frequency map."""
    reader = _Reader(entry, header, "[[channel]]")
    reader.settle_layout()
    reader.settle_band()
    reader.settle_beam()
    reader.settle_noise(reader.settle_unit())
    return reader.reading()


def read_mask(entry: Entry, header: Header) -> Reading:
    """Return how to read a mask."""
    reader = _Reader(entry, header, "[mask] table")
    reader.settle_layout()
    return reader.reading()


class _Reader:
    """Gathers the fields of a `Reading`, and goes on past a problem so as to report them all."""

    def __init__(self, entry: Entry, header: Header, table: str) -> None:
        self.entry, self.header, self.table = entry, header, table
        self.found: dict[str, Any] = {}
        self.problems: list[str] = []
        self.assumptions: list[str] = []

    def reading(self) -> Reading:
        problem = f"{self.header.path.name}: {' '.join(self.problems)}" if self.problems else None
        assumptions = tuple(self.assumptions)
        return Reading(
            self.entry, self.header, problem=problem, assumptions=assumptions, **self.found
        )

    def ask(self, cause: str, key: str, example: str | float, others: str) -> None:
        self.problems.append(
            f"{cause}. Add the line {line(key, example)} ({others}) to its {self.table} in a "
            "sky file."
        )

    def usual_column(self, names: tuple[str, ...]) -> Column | None:
        columns = self.header.columns
        return next((c for name in names for c in columns if c.name.upper() == name), None)

    def named_column(self, key: str, wanted: str | int) -> Column | None:
        columns = self.header.columns
        for number, column in enumerate(columns):
            if str(wanted).upper() in (column.name.upper(), str(number)):
                return column
        names = [column.name for column in columns]
        self.problems.append(
            f"{line(key, wanted)} is none of its columns, which are {', '.join(names)} (counted "
            f"from 0).{checks.suggestion(wanted, names)}"
        )
        return None

    def settle_layout(self) -> None:
        entry, header = self.entry, self.header
        if entry.column is not None:
            values = self.named_column("column", entry.column)
        elif not (values := self.usual_column(_TEMPERATURES)):
            maps = [c for c in header.columns if c.name.upper() not in _HITS + _VARIANCES]
            values = (maps or header.columns)[0]
            if len(maps) > 1:
                self.assumptions.append(f"read the column {values.name}, the first of several")
        self.found |= {"values": values, "column": values and values.name}

        written = header.card("ORDERING", "ORDER")[0]
        self.found["ordering"] = entry.ordering or parse_ordering(written)
        if not self.found["ordering"]:
            self.ask(_unknown("ordering", written), "ordering", "RING", 'or "NESTED"')

        written = header.card("COORDSYS", "SKYCOORD", "COORD")[0]
        coordinates = entry.coordinates or parse_coordinates(written)
        if not coordinates and written.lower() in ("", "unknown", "none"):
            coordinates = "galactic"
            self.assumptions.append("no coordinate system is stated, so taken as Galactic")
        elif not coordinates:
            cause = _unknown("coordinate system", written)
            self.ask(cause, "coordinates", "galactic", 'or "equatorial" or "ecliptic"')
        self.found["coordinates"] = coordinates

    def settle_band(self) -> None:
        recognised = products.band_of(self.header)
        band = self.entry.band or recognised
        written, has_unit = products.frequency_of(self.header)
        if recognised not in (None, band):
            self.assumptions.append(f"read as the sky file says, though it looks like {recognised}")
            written = None
        if band and products.is_name_of(band, written):
            written = None
        frequency = self.entry.frequency or written or (band and BANDS[band].frequency)
        if not frequency:
            others = f"in GHz; or a preset such as {line('band', 'planck-100')}"
            self.ask("Neither its header nor its name gives a frequency", "frequency", 100, others)
        elif written and not self.entry.frequency and not has_unit:
            self.assumptions.append("the header's frequency has no unit, so taken as GHz")
        self.found |= {"band": band, "frequency": frequency}

    def settle_beam(self) -> None:
        fwhm, band = self.entry.fwhm, self.found["band"]
        written, comment = self.header.card("FWHM")
        if fwhm is None and written:
            fwhm = self.header_beam(written, comment)
        if fwhm is None and re.search(r"wmap_band_smth_", self.header.path.name.lower()):
            fwhm = 60.0
            self.assumptions.append("taken to have a 60′ beam, as WMAP's smoothed maps do")
        self.found["fwhm"] = BANDS[band].fwhm if fwhm is None and band else fwhm

    def header_beam(self, written: str, comment: str) -> float | None:
        number = re.match(r"\d*\.?\d+(?:e[+-]?\d+)?", written.lower())
        unit = re.search(r"arcmin|arcsec|deg|\brad", f"{written} {comment}".lower())
        if number and float(number[0]) == 0:
            return None  # what HEALPix's tools write when they have not smoothed
        if number and (unit or float(number[0]) > 20):
            if not unit:
                self.assumptions.append("the header's FWHM has no unit, so taken as arcmin")
            arcmin = {"arcmin": 1, "arcsec": 1 / 60, "deg": 60, "rad": 10800 / math.pi}
            fwhm = float(number[0]) * arcmin[unit[0] if unit else "arcmin"]
            if fwhm <= 10800:
                return fwhm
        self.ask(f"The unit of its header's FWHM = {written} is unclear", "fwhm", 60, "in arcmin")
        return None

    def settle_unit(self) -> units.Unit | None:
        values, frequency = self.found["values"], self.found["frequency"]
        if not values:
            return None
        written = self.entry.unit or values.unit or self.header.card("BUNIT", "TUNIT", "UNITS")[0]
        unit = units.parse_unit(written)
        if not unit:
            self.ask(_unknown("unit", written), "unit", "mK_CMB", f"one of {units.EXAMPLES}")
            return None
        band = BANDS.get(self.found["band"])
        if unit.is_intensity and not (band and band.mjy_per_kelvin):
            self.assumptions.append(
                f"converted from {unit} at one frequency, as no bandpass is known (a Planck HFI "
                "map needs its band)"
            )
        elif not unit.is_intensity and not unit.kind:
            self.assumptions.append(f"{unit} taken as thermodynamic ({unit}_CMB, not {unit}_RJ)")
        self.found["unit"] = str(unit)
        if frequency:
            self.found["to_mk"] = unit.in_mk_cmb(frequency, band)
        return unit

    def noise_column(self, key: str, usual: tuple[str, ...]) -> Column | None:
        if wanted := getattr(self.entry, key):
            return None if wanted.lower() == "none" else self.named_column(key, wanted)
        # The usual columns describe the temperature, and not whichever other map was asked for.
        is_temperature = self.usual_column(_TEMPERATURES) in (None, self.found["values"])
        return self.usual_column(usual) if is_temperature else None

    def settle_noise(self, unit: units.Unit | None) -> None:
        entry, band = self.entry, BANDS.get(self.found["band"])
        hits, variance = self.noise_column("hits", _HITS), self.noise_column("variance", _VARIANCES)
        if hits and entry.hits and not entry.variance:
            variance = None
        column = variance or hits
        varying = f", varying as the column {column.name}" if column else ""
        if entry.sigma is not None:
            noise = Noise(entry.sigma * self.found.get("to_mk", 1), True, column, bool(variance))
            source = f"the given sigma{varying}"
        elif variance:
            noise = Noise(self.variance_scale(variance, unit), False, variance, True)
            source = f"the column {variance.name}"
        elif band:
            smoothed = math.sqrt(max(self.found["fwhm"] ** 2 - band.fwhm**2, 0))
            if hits and band.sigma_per_hit:
                noise = Noise(band.sigma_per_hit, False, hits, smoothed=smoothed)
                source = f"the band's σ0 and the column {hits.name}"
            else:
                level = self.header.nside.bit_length() - 1
                noise = Noise(band.sigma(level), True, hits, smoothed=smoothed)
                source = f"the mission's mean depth (a preset){varying}"
        else:
            others = "the noise of one pixel, in the map's unit"
            self.ask(
                "It has no variance column and no band to give its noise", "sigma", 0.01, others
            )
            return
        if noise.column or entry.sigma is None:
            self.assumptions.append(f"noise from {source}")
        self.found |= {"noise": source, "noise_model": noise}

    def variance_scale(self, variance: Column, unit: units.Unit | None) -> float:
        """Return the worth in mK_CMB of the root of the variance's unit."""
        frequency = self.found["frequency"]
        if not unit or not frequency:
            return 1.0  # a problem is reported already
        root = units.parse_squared_unit(variance.unit)
        written = units.parse_unit(self.found["values"].unit)
        # A sky file that corrects the map's unit corrects that of a variance which followed it.
        if variance.unit.lower() in ("", "unknown") or (root and root == written):
            return self.found["to_mk"]
        if not root:
            cause = f"The unit {variance.unit!r} of its column {variance.name} is no known square"
            self.ask(cause, "sigma", 0.01, "the noise of one pixel, in the map's unit")
            return 1.0
        if not root.kind and not root.is_intensity:
            root = units.Unit(root.base, unit.kind)
        return root.in_mk_cmb(frequency, BANDS.get(self.found["band"]))


def _unknown(what: str, written: str) -> str:
    if not written:
        return f"Its header gives no {what}"
    return f"The {what} {written!r} in its header is not understood"
