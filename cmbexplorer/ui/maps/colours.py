"""Colour scales: their ranges, their ticks, and values as one byte a pixel."""

import math
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from bokeh import palettes

SHADES = 250  # the bytes from 0 to SHADES − 1 are a palette's colours, and the rest these marks
HATCH, MISSING, OUTLINE, GRATICULE, OFF_SKY = range(251, 256)
_MARKS = ("#00000000", "#9aa1acff", "#808791ff", "#19e3b1ff", "#aeb4bdff", "#00000000")

PALETTES = {
    "diverging": palettes.RdYlBu11,
    "difference": palettes.RdBu11,
    "inferno": palettes.Inferno256,
    "viridis": palettes.Viridis256,
}
_SIGNED = ("diverging", "difference")
_DROPPED = 15  # bits of a float32; the rest place a value to within half a shade
_ROUND = np.array([1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10])


@dataclass(frozen=True)
class Scale:
    """Values from `low` to `high`, stretched: "linear", "log", or "asinh" with a knee at `soft`."""

    low: float
    high: float
    stretch: str = "linear"
    soft: float = 1.0

    def position(self, values: np.ndarray) -> np.ndarray:
        """Return where values lie along the colour bar, from 0 to 1. NaN stays NaN."""
        start, end = self._stretched(np.array([self.low, self.high])).tolist()
        return (self._stretched(np.clip(values, self.low, self.high)) - start) / (end - start)

    def shades(self, values: np.ndarray) -> np.ndarray:
        """Return the palette's colour for each value, or `MISSING`."""
        values = values.astype(np.float32)
        if self.stretch == "linear":
            return _nearest_shades(self, values)
        return _shade_table(self).take(values.view(np.uint32) >> _DROPPED)

    def ticks(self) -> list[tuple[float, float]]:
        """Return (position, value) of both ends, and of round values that have room between."""
        top = math.floor(math.log10(max(abs(self.low), abs(self.high))))
        if self.stretch == "linear":
            inner = [(self.low + self.high) / 2]
        else:
            inner = [0.0] + [sign * 10.0**k for k in range(top, top - 8, -1) for sign in (1, -1)]
        ticks = [(0.0, self.low), (1.0, self.high)]
        for value, at in zip(inner, self.position(np.array(inner)).tolist(), strict=True):
            if all(abs(at - other) > 0.17 for other, _ in ticks):
                ticks.append((at, value))
        return sorted(ticks)

    def _stretched(self, values: np.ndarray) -> np.ndarray:
        if self.stretch == "asinh":
            return np.arcsinh(values / self.soft)
        return np.log(values) if self.stretch == "log" else values


def _nearest_shades(scale: Scale, values: np.ndarray) -> np.ndarray:
    shades = scale.position(values) * (SHADES - 1) + 0.5
    shades[np.isnan(shades)] = MISSING
    return shades.astype(np.uint8)


@lru_cache(maxsize=64)
def _shade_table(scale: Scale) -> np.ndarray:
    """Return the shade of every float32, by its leading bits: far quicker than a logarithm each."""
    middles = np.arange(2 ** (32 - _DROPPED), dtype=np.uint32) << _DROPPED | 1 << (_DROPPED - 1)
    with np.errstate(invalid="ignore"):
        return _nearest_shades(scale, middles.view(np.float32))


def fit_scale(values: np.ndarray, palette: str, stretch: str) -> Scale:
    """Return a scale for all but the extremes of `values`. Its round ends seldom change."""
    values = values[np.isfinite(values)].astype(np.float32)
    if not values.size or abs(values).max() < 1e-30:
        return Scale(-1e-3, 1e-3)
    typical, large, largest = _quantiles(abs(values), 0.5, 0.99, 1)
    large = max(large, 1e-6 * largest)
    soft = _round_up(max(typical, 1e-4 * large))
    if palette in _SIGNED:
        # The CMB is Gaussian, and what leaks into it from the plane must not wash it out.
        is_cmb = (palette, stretch) == ("diverging", "linear") and typical > 1e-4 * large
        high = _round_up(min(large, 4 * typical) if is_cmb else large)
        return Scale(-high, high, "linear" if stretch == "linear" else "asinh", soft)
    low, high = _quantiles(values, 0.02, 0.997)
    high = _round_up(high) if high > 0 else soft
    if stretch == "log":
        low = low if low > 0 else soft
        return Scale(min(10.0 ** math.floor(math.log10(low)), high / 10), high, "log")
    # A little noise below zero is left black; a sky of both signs is not.
    low = -_round_up(-low) if low < -0.2 * high else 0.0
    return Scale(low, max(high, -low), stretch, soft)


@cache
def palette_bytes(name: str) -> bytes:
    """Return the RGBA of each of the 256 bytes that a picture may hold."""
    shades = palettes.interp_palette(PALETTES[name], SHADES)
    return bytes.fromhex("".join(colour[1:].ljust(8, "f") for colour in (*shades, *_MARKS)))


def _quantiles(values: np.ndarray, *shares: float) -> list[float]:
    ordered = np.sort(values)
    return [float(ordered[int(share * (len(values) - 1))]) for share in shares]


def _round_up(value: float) -> float:
    decade = 10.0 ** math.floor(math.log10(value))
    return float(
        _ROUND[min(int(np.searchsorted(_ROUND, value / decade)), len(_ROUND) - 1)] * decade
    )
