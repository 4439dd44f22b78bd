"""Telling what a file is from its header and its name, as the archives write them."""

import re

from cmbexplorer.files.mapfile import Header
from cmbexplorer.sky.instruments import BANDS
from cmbexplorer.sky.model import MAX_FREQUENCY
from cmbexplorer.sky.spectra import SOURCES

_BANDS = {name.lower(): name for name in BANDS}
_NAMES = {
    "planck": r"(?:[lh]fi_skymap|npipe\w*?)_0*(\d{2,3})(?!\d)",
    "wmap": r"wmap_band_\w*?_(k|ka|q|v|w)[_.]",
}
_FREQUENCY_KEYS = ("FREQ", "FREQUENC", "RESTFREQ", "RESTFRQ")


def band_of_name(name: str) -> str | None:
    """Return the band of an archive's file name, or None."""
    for mission, form in _NAMES.items():
        if match := re.search(form, name.lower()):
            return _BANDS.get(f"{mission}-{match[1]}")
    return None


def band_of(header: Header) -> str | None:
    """Return the band that the header names, or else the file's name; None if neither does."""
    signs = ("TELESCOP", "INSTRUME", "EXTNAME")
    origin = " ".join(header.card(key)[0] for key in signs).lower()
    letter = re.fullmatch(r"(k|ka|q|v|w)[ _-]?(band)?", header.card("FREQ")[0].lower())
    if letter and ("wmap" in origin or not header.card("TELESCOP")[0]):
        return _BANDS[f"wmap-{letter[1]}"]
    has_covariance = any(column.name.upper() == "II_COV" for column in header.columns)
    if has_covariance or re.search("planck|[lh]fi|freq-map", origin):
        for name in BANDS:
            if name.startswith("planck") and is_name_of(name, frequency_of(header)[0]):
                return name
    return band_of_name(header.path.name) or band_of_name(header.card("FILENAME")[0])


def is_name_of(band: str, frequency: float | None) -> bool:
    """Whether a frequency only names a band, as 30 does the one that is centred at 28.4 GHz."""
    return frequency is not None and band.endswith(f"-{frequency:g}")


def frequency_of(header: Header) -> tuple[float | None, bool]:
    """Return the header's frequency in GHz or None, and whether the header gives its unit."""
    value, comment = header.card(*_FREQUENCY_KEYS)
    number = re.fullmatch(r"(\d+\.?\d*(?:e[+-]?\d+)?)\s*([gm]?hz)?", value.lower())
    if not number:
        return None, False
    unit = re.search(
        r"\b([gm]?)hz\b", f"{number[2]} {comment} {header.card('UNITFREQ')[0]}".lower()
    )
    prefix = unit[1] if unit else "" if float(number[1]) > 1e7 else "g"
    frequency = float(number[1]) / {"g": 1, "m": 1e3, "": 1e9}[prefix]
    return (frequency if 1e-3 <= frequency <= MAX_FREQUENCY else None), bool(unit) or not prefix


def why_no_frequency_map(header: Header) -> str | None:
    """Return what else than a frequency map the file is, or None if it may be one."""
    name = header.path.name.lower()
    if header.columns[0].name.lower().replace("_", "-") in SOURCES:
        return "it holds separated sources (cmbexplorer.load_result reads a saved result)"
    if re.search(r"^com_(?!mask)|compmap|forered|wmap_ilc", name):
        return "it is a foreground-cleaned or component map"
    if re.search(r"mask(?!ed)", name) and not band_of_name(name):
        return f'it is a mask (a sky file uses it with the line mask = "{header.path.name}")'
    return None
