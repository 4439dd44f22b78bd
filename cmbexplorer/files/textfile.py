"""Small text files as people save them: their encoding, and tables of a bandpass."""

import codecs
import re
import tempfile
from pathlib import Path

from cmbexplorer.files.access import Access

MAX_BYTES = 2**20
# The worth in GHz of each unit of frequency
GIGAHERTZ = {"thz": 1e3, "ghz": 1.0, "mhz": 1e-3, "khz": 1e-6, "hz": 1e-9}
_WAVENUMBER = 29.9792458  # GHz for each cm⁻¹
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"

Table = tuple[tuple[float, float], ...]


def read_lines(path: Path, access: Access, limit: int = MAX_BYTES) -> list[str]:
    """Return the lines of a file in UTF-8, UTF-16 or UTF-32, with any line ends."""
    with access.open(path) as file:
        data = file.read(limit + 1)
    if len(data) > limit:
        raise ValueError(f"it is over {limit >> 20} MB, which is too long for such a text file.")
    marks = {
        "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
        "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    }
    encoding = next((name for name, mark in marks.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    text = data.decode(encoding, "replace").replace("\ufeff", "").rstrip("\x1a\0")
    return re.split(r"\r*\n|\r", text)


def write_whole(path: Path, text: str) -> None:
    """Write a file as UTF-8, so that a failure leaves no part of it."""
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        (Path(scratch) / path.name).write_text(text, "utf-8", "replace")
        (Path(scratch) / path.name).replace(path)


def read_bandpass(path: Path, access: Access) -> Table:
    """Return the first two columns of a table of numbers, as rows of GHz and transmission.

    Text above the numbers is a heading, and the last line of it that names a unit gives that of
    the first column. After # comes a comment.
    """
    rows: list[tuple[float, float]] = []
    scale, width = 1.0, 0
    for number, line in enumerate(read_lines(path, access, 16 * MAX_BYTES), 1):
        cells = _cells(line)
        if len(cells) > 1 and all(re.fullmatch(_NUMBER, cell) for cell in cells[:2]):
            if width not in (0, len(cells)):
                raise ValueError(f"line {number} has {len(cells)} columns, and others {width}.")
            rows.append((scale * float(cells[0]), float(cells[1])))
            width = len(cells)
        elif not rows and not (cells and re.fullmatch(_NUMBER, cells[0]) and len(cells) == 2):
            scale = _unit_named(line) or scale
        elif cells:
            raise ValueError(f"line {number} is not a frequency and a transmission: {line[:60]!r}.")
    if len(rows) < 2:
        raise ValueError("it must be text with two columns of numbers, GHz and transmission.")
    return tuple(rows)


def _cells(line: str) -> list[str]:
    text = re.sub(r"[\"']", "", line.partition("#")[0]).replace("−", "-").lower().strip()
    # Where something else parts the cells, a comma between digits is a decimal one.
    if re.search(r"[;|\t]|\d\s+[\d+-]", text):
        text = re.sub(r"(?<=\d),(?=\d)", ".", text)
    cells = re.split(r"\s*[;,|\t]\s*|\s+", re.sub(r"(?<=[\d.])d(?=[+-]?\d)", "e", text))
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _unit_named(line: str) -> float | None:
    """Return the worth in GHz of a unit that a heading names. One after a number is a title's."""
    text = re.sub(r"\d\s*[tgmk]?hz", "", line.lower())
    if re.search(r"cm\s*\^?\(?-1|cm⁻¹|1/cm|invcm", text):
        return _WAVENUMBER
    unit = re.search(r"(?<![a-z])[tgmk]?hz\b", text)
    return GIGAHERTZ[unit[0]] if unit else None
