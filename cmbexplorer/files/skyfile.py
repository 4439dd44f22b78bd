"""Sky files: the TOML that lists a sky's maps, and says what their headers do not."""

import codecs
import re
import tomllib
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from cmbexplorer import checks
from cmbexplorer.files import units
from cmbexplorer.files.access import Access
from cmbexplorer.sky.instruments import BANDS
from cmbexplorer.sky.model import MAX_FREQUENCY
from cmbexplorer.sphere.healpix import COORDINATES

FORMAT = 1
ORDERINGS = ("RING", "NESTED")
_MAX_BYTES = 2**20


@dataclass(frozen=True)
class Entry:
    """What the user says of one map. None leaves the matter to the header, or else the preset."""

    file: str
    band: str | None = None
    frequency: float | None = None
    unit: str | None = None
    sigma: float | None = None
    fwhm: float | None = None
    column: str | int | None = None
    ordering: str | None = None
    coordinates: str | None = None
    hits: str | None = None
    variance: str | None = None


@dataclass(frozen=True)
class SkyFile:
    """The contents of a sky file."""

    name: str | None
    channels: tuple[Entry, ...]
    mask: Entry | None = None

    def to_toml(self) -> str:
        """Return the text that reads back as this."""
        head = {"format": FORMAT, "name": self.name}
        tables = [("", head), *([("[mask]\n", asdict(self.mask))] if self.mask else [])]
        tables += [("[[channel]]\n", asdict(entry)) for entry in self.channels]
        return "\n".join(
            title + "".join(f"{line(key, v)}\n" for key, v in table.items() if v is not None)
            for title, table in tables
        )


def line(key: str, value: str | float) -> str:
    """Return the line of a sky file that gives `key` this value."""
    if not isinstance(value, str):
        return f"{key} = {value}"
    # Only \u escapes are safe: any other backslash in a path is read as a Windows separator.
    escaped = re.sub(r'["\\\x00-\x1f\x7f]', lambda match: rf"\u{ord(match[0]):04x}", value)
    return f'{key} = "{escaped}"'


def parse_ordering(text: str) -> str | None:
    """Return which of `ORDERINGS` a header or a person means, or None."""
    word = text.strip(" '\"").upper()
    return next((name for name in ORDERINGS if word.startswith(name[:4])), None)


def parse_coordinates(text: str) -> str | None:
    """Return which of `COORDINATES` a header or a person means, or None."""
    spellings = {
        "galactic": r"g|gal.*",
        "equatorial": r"c|q|eq.*|cel.*|icrs|fk5|j2000",
        "ecliptic": r"e|ecl.*",
    }
    word = text.strip(" '\"").lower()
    return next((name for name, form in spellings.items() if re.fullmatch(form, word)), None)


def read_sky_file(path: Path, access: Access) -> SkyFile:
    """Read a sky file, in UTF-8, UTF-16 or UTF-32, with its keys in any letter case."""
    try:
        document = _lower_keys(_document(path, access), ("format", "name", "mask", "channel"))
        if checks.integer("format", document.get("format", FORMAT), 1) > FORMAT:
            raise ValueError(f"format {document['format']} needs a newer cmbexplorer: upgrade it.")
        tables = document.get("channel")
        if not tables or not isinstance(tables, list):
            raise ValueError('it lists no maps. Give each the lines [[channel]] and file = "...".')
        channels = tuple(_entry(f"channel {k}", t, _CHECKS) for k, t in enumerate(tables, 1))
        mask = document.get("mask")
        if mask is not None:
            table = mask if isinstance(mask, dict) else {"file": mask}
            mask = _entry("mask", table, ("file", "column", "ordering", "coordinates"))
        return SkyFile(str(document.get("name", "")).strip() or None, channels, mask)
    except ValueError as error:
        raise type(error)(f"In the sky file {path.name}: {error}") from None


def has_channels(path: Path, access: Access) -> bool:
    """Whether a TOML file is meant as a sky file, sound or not."""
    with access.open(path) as file:
        return b"channel" in file.read(_MAX_BYTES).replace(b"\0", b"").lower()


def checked_values(table: Mapping[str, Any], keys: Iterable[str] | None = None) -> dict[str, Any]:
    """Return the values of an `Entry` in their usual spelling. A None stays None."""
    return {
        key: None if value is None else _CHECKS[key](key, value)
        for key, value in _lower_keys(table, keys or _CHECKS).items()
    }


def _entry(place: str, table: object, keys: Iterable[str]) -> Entry:
    try:
        values = checked_values(table if isinstance(table, dict) else {}, keys)
        if "file" not in values:
            raise ValueError('no file is named. Add the line file = "...".')
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None
    return Entry(**values)


def _lower_keys(table: Mapping[str, Any], known: Iterable[str]) -> dict[str, Any]:
    lowered: dict[str, Any] = {}
    for typed, value in table.items():
        key = typed.strip().lower()
        if key in ("name", "mask") and key not in known:
            raise ValueError(f"the key {typed!r} must stand above the first [[channel]].")
        if key in lowered:
            raise ValueError(f"the key {key!r} is given twice: keep one.")
        lowered[checks.choice("key", key, known)] = value
    return lowered


def _document(path: Path, access: Access) -> dict[str, Any]:
    with access.open(path) as file:
        data = file.read(_MAX_BYTES + 1)
    if len(data) > _MAX_BYTES:
        raise ValueError("it is over 1 MB, so it is neither a sky file nor a FITS map.")
    lines = [_mend(text) for text in re.split(r"\r*\n|\r", _decode(data))]
    try:
        return tomllib.loads("\n".join(lines))
    except RecursionError:
        raise ValueError("its brackets are nested too deeply.") from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        text = lines[int(place[1]) - 1 if place else -1].strip()
        raise ValueError(
            f"{error}: {text[:100]!r}. It must be TOML, with text in straight quotes and decimal "
            'points in numbers, as in unit = "mK_CMB" and sigma = 0.004.'
        ) from None


def _decode(data: bytes) -> str:
    marks = {
        "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
        "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    }
    encoding = next((name for name, mark in marks.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        return data.decode(encoding).replace("\ufeff", "").rstrip("\x1a\0")
    except UnicodeDecodeError as error:
        number = data[: error.start].count(b"\n") + 1
        raise ValueError(f"line {number} is not Unicode text. Save the file as UTF-8.") from None


def _mend(text: str) -> str:
    """Return a line as TOML needs it, where what was typed can mean one thing only."""
    # Text copied from a web page has no-break spaces around its keys and values.
    text = re.sub(r"^(\w+)\s*=\s*", r"\1 = ", text.strip())
    if text.startswith("["):
        return text.lower()  # so that [[Channel]] and [[channel]] are one list
    if path := re.match(r'(?i)((?:file|mask)\s*=\s*")([^"]*)(".*)', text):
        # TOML would read the \n of maps\new.fits as a newline.
        return path[1] + re.sub(r"\\\\|\\(?!u[0-9a-fA-F]{4})", "/", path[2]) + path[3]
    return text


def _text(key: str, value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError(f"{key} must be text in quotes, not {value!r}.")
    return value.strip()


def _number(key: str, value: object, low: float, high: float) -> float:
    if isinstance(value, str):
        with suppress(ValueError):
            value = float(value)
    return checks.number(key, checks.positive(key, value) if low else value, low, high)


def _band(key: str, value: object) -> str:
    def plain(name: str) -> str:
        return re.sub(r"[\s_–-]+0*|ghz$", "", name.lower())

    typed = _text(key, value)
    return checks.choice(key, next((b for b in BANDS if plain(b) == plain(typed)), typed), BANDS)


def _unit(key: str, value: object) -> str:
    if unit := units.parse_unit(_text(key, value)):
        return str(unit)
    raise ValueError(f"Unknown unit {value!r}: choose from {units.EXAMPLES}.")


_CHECKS: dict[str, Callable[[str, Any], object]] = {
    "file": lambda key, value: _text(key, value).replace("\\", "/"),
    "band": _band,
    "frequency": lambda key, value: _number("frequency (in GHz)", value, 1e-3, MAX_FREQUENCY),
    "unit": _unit,
    "sigma": lambda key, value: _number(key, value, 1e-30, 1e30),
    "fwhm": lambda key, value: _number("fwhm (in arcmin)", value, 0, 10800),
    "column": lambda key, v: _text(key, v) if isinstance(v, str) else checks.integer(key, v),
    "ordering": lambda key, v: checks.choice(key, parse_ordering(str(v)) or v, ORDERINGS),
    "coordinates": lambda key, v: checks.choice(key, parse_coordinates(str(v)) or v, COORDINATES),
    "hits": _text,
    "variance": _text,
}
