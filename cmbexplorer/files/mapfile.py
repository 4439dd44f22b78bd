"""HEALPix FITS files: what the headers say, and the columns as faces.

Tables are streamed in pieces. A Planck file is 2 GB, of which two columns in ten are wanted, and
mapping it into memory or unpacking it whole would cost more than the sky that is made from it.
"""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from io import BufferedIOBase, BufferedReader
from pathlib import Path
from typing import Any

import numpy as np

from cmbexplorer.files.access import Access
from cmbexplorer.progress import Monitor
from cmbexplorer.sphere import healpix

MAX_NSIDE = 4096
BLOCK = 2880  # bytes, of which every part of a FITS file is a multiple
_PIECE = 2**24  # bytes read at once
_MAX_HEADER_BLOCKS, _MAX_EXTENSIONS = 1000, 20
_NUMBERS = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8", "L": "S1"}
_INDEX_NAMES = (
    r"(I|H|HP|HPX|HEAL|HEALPIX|RING|NEST)?[_ ]?(PIX|PIXELS?|INDEX|IDX)"
    r"([_ ]?(ID|NO|NUM|NUMBER|IDX|INDEX))?|HPX"
)
_WIDTHS = {"X": 1 / 8, "A": 1, "C": 8, "M": 16, "P": 8, "Q": 16}  # of the formats that hold no map


class NotAMapError(ValueError):
    """The file is something else than a HEALPix map."""


@dataclass(frozen=True)
class Column:
    """A column of numbers: `repeat` of them, `offset` bytes into each row."""

    name: str
    unit: str
    dtype: str
    repeat: int
    offset: int
    scale: float
    zero: float
    null: float | None


@dataclass(frozen=True)
class Header:
    """What the headers of a HEALPix file say.

    Attributes
    ----------
    path, stamp
        The file, and its size and time of change.
    cards
        (key, value, comment) of the table's header, and then of the primary one.
    columns, index
        The maps, and the column of pixel numbers in a partial-sky file.
    first_pixel
        The number of the first pixel where there is no index.
    start, rows, row_bytes
        Where the table lies in the file, after decompression.
    """

    path: Path
    stamp: tuple[int, int]
    nside: int
    cards: tuple[tuple[str, str, str], ...] = field(repr=False)
    columns: tuple[Column, ...] = field(repr=False)
    index: Column | None
    first_pixel: int
    start: int
    rows: int
    row_bytes: int

    @property
    def nbytes(self) -> int:
        """The size after decompression, or that of one full-sky map if that is larger."""
        return max(self.start + self.rows * self.row_bytes, 4 * 12 * self.nside**2)

    def card(self, *keys: str) -> tuple[str, str]:
        """Return the value and comment of the first of `keys` that has a value, or two ""."""
        found = (card[1:] for key in keys for card in self.cards if card[0] == key and card[1])
        return next(found, ("", ""))


def read_header(path: Path, access: Access, *, skip: int = 0) -> Header:
    """Read the headers of the first table after `skip` others, and check that it is a whole map."""
    with access.open(path) as file:
        if file.read(6) != b"SIMPLE":
            raise NotAMapError(f"{path.name} is not a FITS file: a map must be HEALPix FITS.")
        file.seek(0)
        try:
            primary, table = _find_table(file, path.name, access, skip)
            header = _interpret(path, primary, table, file)
        except (KeyError, TypeError, OverflowError) as error:
            raise ValueError(f"{path.name} has a damaged FITS header ({error}).") from None
        access.check_size(path.name, header.nbytes)
        end = header.start + header.rows * header.row_bytes
        if isinstance(file, BufferedReader) and header.stamp[0] < end:
            raise EOFError
    return header


def read_columns(
    header: Header, columns: Sequence[Column], *, nest: bool, access: Access, monitor: Monitor
) -> list[np.ndarray]:
    """Return columns as (12, n, n) faces, NaN where a pixel is missing.

    They are float64 up to nside 1024, and float32 above it.
    """
    name, pixels = header.path.name, 12 * header.nside**2
    dtype = np.float64 if header.nside <= 1024 else np.float32
    access.check_size(name, header.nbytes)
    maps = [np.full(pixels, np.nan, dtype) for _ in columns]
    listed = np.zeros(pixels if header.index else 0, bool)
    step = max(_PIECE // header.row_bytes, 1)
    with access.open(header.path) as file:
        if _stamp(header.path) != header.stamp:
            raise ValueError(f"{name} has changed since its header was read: load it again.")
        file.seek(header.start)
        for row in range(0, header.rows, step):
            monitor.check()
            piece = _exactly(file, min(step, header.rows - row) * header.row_bytes)
            where = _pixels_of(piece, header, row)
            listed[where] = True
            for target, column in zip(maps, columns, strict=True):
                target[where] = _values(piece, column, header)
        while not isinstance(file, BufferedReader) and file.read(_PIECE):  # on to gzip's checksum
            monitor.check()
            access.check_size(name, file.tell())
    if header.index and listed.sum() < header.rows * header.index.repeat:
        raise ValueError(f"{name} lists a pixel twice in its column {header.index.name}: keep one.")
    return [healpix.to_faces(maps.pop(0), nest=nest) for _ in columns]


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def _exactly(file: BufferedIOBase, size: int) -> bytes:
    data = file.read(size)
    if len(data) < size:
        raise EOFError
    return data


Cards = dict[str, tuple[Any, str]]  # each key's value and comment


def _read_cards(file: BufferedIOBase, name: str) -> Cards:
    from astropy.io import fits  # slow to import, and a simulated sky needs none of it

    cards: Cards = {}
    for _ in range(_MAX_HEADER_BLOCKS):
        text = re.sub(r"[^ -~]", "?", _exactly(file, BLOCK).decode("latin-1"))
        for start in range(0, BLOCK, 80):
            image = text[start : start + 80]
            if image.rstrip(" ?") == "END":
                return cards
            if image[8] == "=":
                with suppress(fits.VerifyError, ValueError):
                    card = fits.Card.fromstring(image)
                    if not isinstance(card.value, fits.Undefined):
                        cards.setdefault(card.keyword.upper(), (card.value, card.comment))
    raise ValueError(f"{name} has a damaged FITS header, with no end.")


def _count(cards: Cards, key: str, default: int | None = None) -> int:
    """Return a card that must be a whole number, as some writers give it in quotes."""
    if key not in cards and default is not None:
        return default
    text = str(cards[key][0]).strip().removesuffix(".0")
    if not text.isdecimal():
        raise TypeError(f"{key} = {text}")
    return int(text)


def _find_table(file: BufferedIOBase, name: str, access: Access, skip: int) -> tuple[Cards, Cards]:
    primary = cards = _read_cards(file, name)
    for _ in range(_MAX_EXTENSIONS):
        axes = [_count(cards, f"NAXIS{axis + 1}") for axis in range(_count(cards, "NAXIS"))]
        size = abs(cards["BITPIX"][0]) // 8 * (math.prod(axes) + _count(cards, "PCOUNT", 0))
        start = file.tell() + (BLOCK * math.ceil(size / BLOCK) if axes else 0)
        access.check_size(name, start)
        file.seek(start)
        if not file.peek(1):  # type: ignore[attr-defined]
            if cards is primary and not axes:
                raise EOFError
            break
        cards = _read_cards(file, name)
        if cards.get("XTENSION", [""])[0] == "BINTABLE":
            if not skip:
                return primary, cards
            skip -= 1
    raise NotAMapError(f"{name} is not a HEALPix map: it is a FITS file with no binary table.")


def _columns(table: Cards) -> list[Column]:
    def value(key: str, default: Any) -> Any:
        return table.get(key, [default])[0]

    columns, offset = [], 0
    for k in range(1, _count(table, "TFIELDS") + 1):
        form = re.match(r"\s*(\d*)([BIJKEDLXACMPQ])", str(table[f"TFORM{k}"][0]).upper())
        if not form:
            raise TypeError(f"TFORM{k} = {table[f'TFORM{k}'][0]}")
        repeat, code = int(form[1] or 1), form[2]
        if code in _NUMBERS and repeat:
            name = str(value(f"TTYPE{k}", f"COLUMN{k}")).strip()
            unit = str(value(f"TUNIT{k}", "")).strip()
            scale, zero = 1.0 * value(f"TSCAL{k}", 1), 1.0 * value(f"TZERO{k}", 0)
            null = value(f"TNULL{k}", None) if code in "BIJK" else None
            columns.append(Column(name, unit, _NUMBERS[code], repeat, offset, scale, zero, null))
        offset += math.ceil(repeat * (_WIDTHS.get(code) or np.dtype(_NUMBERS[code]).itemsize))
    if offset != _count(table, "NAXIS1"):
        raise TypeError("its columns do not add up to NAXIS1")
    return columns


def _interpret(path: Path, primary: Cards, table: Cards, file: BufferedIOBase) -> Header:
    name, cards, start = path.name, primary | table, file.tell()

    def word(key: str) -> str:
        return str(cards.get(key, [""])[0]).strip().upper()

    columns, rows, row_bytes = _columns(table), _count(table, "NAXIS2"), _count(table, "NAXIS1")
    index = _index_among(
        columns, word("INDXSCHM"), _count(cards, "NSIDE", 0), rows, row_bytes, file
    )
    columns = [column for column in columns if column is not index]
    if word("PIXTYPE") not in ("HEALPIX", "") or not columns or not rows:
        raise NotAMapError(f"{name} is not a HEALPix map: its table holds something else.")
    repeat = (index or columns[0]).repeat
    count = rows * repeat
    nside = _count(cards, "NSIDE", 0 if index else math.isqrt(count // 12))
    if "NSIDE" not in cards and count != 12 * nside**2:
        raise NotAMapError(
            f"{name} is not a HEALPix map: it has no NSIDE, and {count} values are no full sky."
        )
    if nside > MAX_NSIDE:
        raise ValueError(
            f"{name} has nside {nside}, above the limit of {MAX_NSIDE}: degrade it first."
        )
    if nside.bit_count() != 1:
        raise ValueError(f"{name} has nside {nside}, which is no power of two: regrade it first.")
    first = 0
    if count != 12 * nside**2 and not index:
        first = _count(cards, "FIRSTPIX", 0)
        if word("OBJECT") != "PARTIAL" or first + count > 12 * nside**2:
            raise ValueError(
                f"{name} has {count} pixels, but NSIDE = {nside} needs {12 * nside**2}: the "
                "header is wrong, or the file is truncated."
            )
    maps = tuple(column for column in columns if column.repeat == repeat)
    if not maps:
        raise TypeError("no column is as long as the index")
    texts = [(key, str(v).strip(), note) for c in (table, primary) for key, (v, note) in c.items()]
    return Header(
        path, _stamp(path), nside, tuple(texts), maps, index, first, start, rows, row_bytes
    )


def _index_among(
    columns: list[Column], scheme: str, nside: int, rows: int, row_bytes: int, file: BufferedIOBase
) -> Column | None:
    """Return the column of pixel numbers, which a header may not announce. `file` is at row 0."""
    named = [column for column in columns if re.fullmatch(_INDEX_NAMES, column.name.upper())]
    if len(columns) < 2 or not rows:
        return None
    if scheme == "EXPLICIT":
        return (named or columns)[0]
    others = [c for c in columns if not re.search("HIT|OBS", c.name.upper())]
    if rows * columns[0].repeat == 12 * nside**2:  # a whole sky needs none, so be slow to see one
        others = [c for c in others[:1] if scheme != "IMPLICIT" and "i" in c.dtype and not c.unit]
    if not (named or others):
        return None
    piece = _exactly(file, min(rows, max(2**16 // row_bytes, 1)) * row_bytes)
    for column in named + others:
        numbers = _stored(piece, column, row_bytes) + np.float64(column.zero)
        is_inside = numbers.min() >= 0 and numbers.max() < 12 * nside**2
        is_like = column in named or (is_inside and len(np.unique(numbers)) == len(numbers))
        if is_like and (numbers == numbers.round()).all():
            return column
    return None


def _stored(piece: bytes, column: Column, row_bytes: int) -> np.ndarray:
    dtype = np.dtype(column.dtype)
    shape = (len(piece) // row_bytes, column.repeat)
    view = np.ndarray(shape, dtype, piece, column.offset, (row_bytes, dtype.itemsize))
    return (view == b"T" if dtype.kind == "S" else view.astype(dtype.newbyteorder("="))).ravel()


def _values(piece: bytes, column: Column, header: Header) -> np.ndarray:
    stored = _stored(piece, column, header.row_bytes)
    values = stored.astype(float) * column.scale + column.zero
    missing = healpix.is_missing(values) | np.isinf(values)
    if column.null is not None:
        missing |= stored == column.null
    with suppress(ValueError):
        bad = float(header.card("BAD_DATA")[0].upper().replace("D", "E"))
        missing |= np.abs(values - bad) <= 1e-6 * abs(bad)
    values[missing] = np.nan
    return values


def _pixels_of(piece: bytes, header: Header, row: int) -> slice | np.ndarray:
    if header.index is None:
        repeat = header.columns[0].repeat
        first = header.first_pixel + row * repeat
        return slice(first, first + len(piece) // header.row_bytes * repeat)
    pixels = _stored(piece, header.index, header.row_bytes) + np.float64(header.index.zero)
    if not ((pixels >= 0) & (pixels < 12 * header.nside**2)).all():
        raise ValueError(
            f"{header.path.name} lists pixels that nside {header.nside} does not have: its NSIDE "
            f"or its column {header.index.name} is wrong."
        )
    return pixels.astype(np.int64)
