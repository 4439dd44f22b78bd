"""The units in which maps come, as people and archives spell them, and their worth in mK_CMB."""

import re
from dataclasses import dataclass
from unicodedata import normalize

from scipy import constants

from cmbexplorer.sky.instruments import Band
from cmbexplorer.sky.spectra import antenna_to_thermodynamic

EXAMPLES = "K_CMB, mK_CMB, uK_CMB, K_RJ, mK_RJ, uK_RJ or MJy/sr"
_PREFIXES = {"": "", "m": "m", "milli": "m", "u": "u", "μ": "u", "mu": "u", "micro": "u"}
_SCALES = {"K": 1e3, "mK": 1.0, "uK": 1e-3, "MJy/sr": 1.0, "kJy/sr": 1e-3, "Jy/sr": 1e-6}
_KINDS = {
    "": "",
    **dict.fromkeys(["cmb", "tcmb", "thermo", "thermodynamic", "thermodynamictemperature"], "CMB"),
    **dict.fromkeys(["rj", "rayleighjeans", "antenna", "antennatemperature", "ant", "b"], "RJ"),
}


@dataclass(frozen=True)
class Unit:
    """A `base` such as "mK" or "MJy/sr", and for a temperature its `kind`: "CMB", "RJ" or ""."""

    base: str
    kind: str = ""

    def __str__(self) -> str:
        return f"{self.base}_{self.kind}" if self.kind else self.base

    @property
    def is_intensity(self) -> bool:
        """Whether this is a flux per solid angle, not a temperature."""
        return self.base.endswith("/sr")

    def in_mk_cmb(self, frequency: float, band: Band | None) -> float:
        """Return one of this unit in mK_CMB. A temperature of no stated kind is thermodynamic.

        An intensity is converted over the band's bandpass if that is known, and all else at the
        one frequency, in GHz.
        """
        scale, conversion = _SCALES[self.base], float(antenna_to_thermodynamic(frequency))
        if not self.is_intensity:
            return scale * conversion if self.kind == "RJ" else scale
        if band and band.mjy_per_kelvin:
            return scale * 1e3 / band.mjy_per_kelvin
        mjy_per_kelvin_rj = 2 * constants.k * (1e9 * frequency / constants.c) ** 2 / 1e-20
        return scale * 1e3 * conversion / mjy_per_kelvin_rj


def parse_unit(text: str) -> Unit | None:
    """Return the unit that `text` spells in any letter case, or None."""
    plain = re.sub(r"[\s_,.()\[\]{}$\\-]", "", normalize("NFKC", text).lower())
    if match := re.fullmatch(r"([mk]?)jy(?:/sr|sr\^?1|persr|/steradian)", plain):
        if "mJy" in text:  # milli or mega: a factor of 1e9 is no matter for a guess
            return None
        return Unit({"m": "MJy/sr", "k": "kJy/sr", "": "Jy/sr"}[match[1]])
    match = re.fullmatch(r"(.*?)k(?:elvins?)?(.*)", plain)
    if match and match[1] in _PREFIXES and match[2] in _KINDS:
        return Unit(_PREFIXES[match[1]] + "K", _KINDS[match[2]])
    return None


def parse_squared_unit(text: str) -> Unit | None:
    """Return the unit whose square `text` spells, as in "Kcmb^2", "K^2_CMB" or "(MJy/sr)**2"."""
    root, count = re.subn(r"(?:\^|\*\*)?2", "", normalize("NFKC", text))
    return parse_unit(root) if count else None
