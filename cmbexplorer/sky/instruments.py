"""Frequency bands of WMAP and Planck, and the instruments that can be simulated.

A new band takes one entry in `BANDS`, and a new instrument one in `INSTRUMENTS`.
"""

import math
from dataclasses import dataclass

from cmbexplorer.sphere import healpix


@dataclass(frozen=True)
class Band:
    """What is known of a frequency band without its map.

    Attributes
    ----------
    label
        Its name for people.
    frequency, fwhm
        The band's centre in GHz, and its beam in arcmin.
    depth
        The mission's mean white noise, in µK_CMB·arcmin.
    sigma_per_hit
        The noise of one observation in mK_CMB, where the mission publishes it.
    mjy_per_kelvin
        MJy/sr for each K_CMB, integrated over the bandpass, where the mission publishes it.
    """

    label: str
    frequency: float
    fwhm: float
    depth: float
    sigma_per_hit: float | None = None
    mjy_per_kelvin: float | None = None

    def sigma(self, level: int) -> float:
        """Return the white noise of one pixel at this level, in mK_CMB."""
        return 1e-3 * self.depth / healpix.pixel_arcmin(2**level)


def _wmap(name: str, frequency: float, degrees: float, sigma: float, rate: float) -> Band:
    """Return a WMAP band, its depth estimated from nine years of `rate` samples a second."""
    hits = 2 * rate * 9 * 365.25 * 86400  # each sample sees the sky through two horns
    depth = 1e3 * sigma * healpix.pixel_arcmin(1) * math.sqrt(12 / hits)
    return Band(f"WMAP {name}", frequency, round(60 * degrees, 1), depth, sigma_per_hit=sigma)


BANDS = {
    # A rate is the band's count of differencing assemblies over its sampling time in seconds.
    "wmap-K": _wmap("K", 22.8, 0.88, 1.429, rate=1 / 0.128),
    "wmap-Ka": _wmap("Ka", 33.0, 0.66, 1.466, rate=1 / 0.128),
    "wmap-Q": _wmap("Q", 40.7, 0.51, 2.188, rate=2 / 0.1024),
    "wmap-V": _wmap("V", 60.8, 0.35, 3.131, rate=2 / 0.0768),
    "wmap-W": _wmap("W", 93.5, 0.22, 6.544, rate=4 / 0.0512),
    "planck-30": Band("Planck 30", 28.4, 32.29, 150.0),
    "planck-44": Band("Planck 44", 44.1, 27.00, 162.0),
    "planck-70": Band("Planck 70", 70.4, 13.22, 210.0),
    "planck-100": Band("Planck 100", 100.0, 9.68, 77.4, mjy_per_kelvin=244.1),
    "planck-143": Band("Planck 143", 143.0, 7.30, 33.0, mjy_per_kelvin=371.74),
    "planck-217": Band("Planck 217", 217.0, 5.02, 46.8, mjy_per_kelvin=483.69),
    "planck-353": Band("Planck 353", 353.0, 4.94, 153.6, mjy_per_kelvin=287.45),
    "planck-545": Band("Planck 545", 545.0, 4.83, 806.0, mjy_per_kelvin=58.04),
    "planck-857": Band("Planck 857", 857.0, 4.64, 19050.0, mjy_per_kelvin=2.268),
}


@dataclass(frozen=True)
class Instrument:
    """Channels to simulate.

    Attributes
    ----------
    label, labels
        Names for people, of the instrument and of each channel.
    frequencies
        In GHz.
    noise
        Each channel's noise in one pixel at level 0, in mK_CMB.
    growth
        What the noise of a pixel is multiplied by from one level to the next.
    """

    label: str
    labels: tuple[str, ...]
    frequencies: tuple[float, ...]
    noise: tuple[float, ...]
    growth: float = 2.0

    def sigma(self, level: int) -> list[float]:
        """Return each channel's noise in one pixel at this level, in mK_CMB."""
        return [sigma * self.growth**level for sigma in self.noise]


def _mission(label: str) -> Instrument:
    bands = [band for band in BANDS.values() if band.label.startswith(label)]
    return Instrument(
        label,
        labels=tuple(band.label for band in bands),
        frequencies=tuple(band.frequency for band in bands),
        noise=tuple(band.sigma(0) for band in bands),
    )


_PAPER_FREQUENCIES = (30.0, 44.0, 70.0, 100.0, 143.0, 217.0, 353.0, 545.0, 857.0)
_PAPER_PRECISION = (629881.6, 694444.4, 783146.7, 12755102.0, *[30864197.5] * 5)  # its T

INSTRUMENTS = {
    "planck": _mission("Planck"),
    "wmap": _mission("WMAP"),
    "paper": Instrument(
        "The paper's Planck",
        labels=tuple(f"{nu:g} GHz" for nu in _PAPER_FREQUENCIES),
        frequencies=_PAPER_FREQUENCIES,
        noise=tuple(precision**-0.5 for precision in _PAPER_PRECISION),
        growth=1.0,
    ),
}
