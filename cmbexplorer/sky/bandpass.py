"""What a channel sees of a spectrum: its bandpass, held as a few quadrature points."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import constants
from scipy.linalg import eigh_tridiagonal

from cmbexplorer import checks
from cmbexplorer.sky.spectra import antenna_to_thermodynamic

CO_LINES = (115.2712, 230.538, 345.796)  # GHz: J = 1→0, 2→1 and 3→2
WEIGHTINGS = ("intensity", "temperature")
_POINTS = 6
_FAINTEST = 1e-6  # of the peak transmission; the wings of a table beyond that are dropped


@dataclass(frozen=True)
class Bandpass:
    """A channel in mK_CMB is the sum of `weights` times the sky in mK_CMB at the `nodes`.

    Attributes
    ----------
    frequency
        The nominal frequency in GHz, at which an intensity is quoted.
    nodes, weights
        In GHz, and with a sum of 1.
    lines
        The response to each of `CO_LINES`, in mK_CMB for 1 K_RJ km/s.
    """

    frequency: float
    nodes: tuple[float, ...]
    weights: tuple[float, ...]
    lines: tuple[float, ...] = (0.0,) * len(CO_LINES)

    def __post_init__(self) -> None:
        object.__setattr__(self, "frequency", float(self.frequency))
        for name in ("nodes", "weights", "lines"):  # lists, if they come from JSON or TOML
            object.__setattr__(self, name, tuple(map(float, getattr(self, name))))

    @classmethod
    def single(cls, frequency: float) -> "Bandpass":
        """Return the band that passes one frequency, in GHz."""
        return cls(frequency, (frequency,), (1.0,))

    @classmethod
    def top_hat(cls, frequency: float, width: float, *, weighting: str = "intensity") -> "Bandpass":
        """Return the band that passes a full `width` about `frequency` evenly. Both are in GHz."""
        width = checks.number("A band's width in GHz", width, 0, 1.9 * frequency)
        if width < 1e-6 * frequency:
            return cls.single(frequency)
        edges = [frequency - width / 2, frequency + width / 2]
        return cls.from_table(frequency, edges, [1.0, 1.0], weighting=weighting)

    @classmethod
    def from_table(
        cls,
        frequency: float | None,
        frequencies: ArrayLike,
        transmission: ArrayLike,
        *,
        weighting: str = "intensity",
    ) -> "Bandpass":
        """Return the band with this transmission, which is linear between the rows of the table.

        Parameters
        ----------
        frequency
            The nominal frequency in GHz; None for the transmission's centre of mass.
        frequencies, transmission
            The table: GHz in any order, and numbers on any scale.
        weighting
            Whether the transmission weights "intensity", as a bolometer's does, or brightness
            "temperature", as a radiometer's does.
        """
        checks.choice("weighting", weighting, WEIGHTINGS)
        rows, passed = _checked_table(frequencies, transmission)
        power = 2 if weighting == "intensity" else 0

        def response(nu: np.ndarray) -> np.ndarray:  # to brightness temperature, for each GHz
            return np.interp(nu, rows, passed, left=0, right=0) * nu**power

        cuts = np.union1d(rows, np.linspace(rows[0], rows[-1], 2001))
        nu, steps = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts)
        masses = response(nu) * steps
        if frequency is None:
            frequency = float(np.average(nu, weights=masses / nu**power))
        elif not rows[0] <= frequency <= rows[-1]:
            raise ValueError(
                f"The bandpass runs from {rows[0]:g} to {rows[-1]:g} GHz, which does not hold the "
                f"channel's {frequency:g} GHz: give the table's first column in GHz."
            )
        logs, weights = _gauss_rule(np.log(nu), masses)
        nodes, lines = np.exp(logs), np.array(CO_LINES)
        weights /= antenna_to_thermodynamic(nodes)
        # 1 K km/s is 1000 mK over a width of ν × (1 km/s) / c.
        seen = 1e3 * response(lines) * lines * 1e3 / constants.c / weights.sum()
        return cls(frequency, tuple(nodes), tuple(weights / weights.sum()), tuple(seen))

    @property
    def is_single(self) -> bool:
        """Whether the band is one frequency."""
        return len(self.nodes) == 1

    @property
    def mjy_per_kelvin(self) -> float:
        """MJy/sr for each K_CMB, quoted at `frequency` for a source with νI_ν constant."""

        def kelvin(nu: np.ndarray) -> np.ndarray:
            mjy_per_kelvin_rj = 2 * constants.k * (1e9 * nu / constants.c) ** 2 / 1e-20
            return self.frequency / nu * antenna_to_thermodynamic(nu) / mjy_per_kelvin_rj

        return float(1 / self.average(kelvin))

    def average(self, spectrum: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return what the band sees of a function from (nodes,) GHz to (..., nodes) mK_CMB."""
        return spectrum(np.array(self.nodes)) @ np.array(self.weights)

    def line_response(self, frequency: float) -> float:
        """Return the mK_CMB that 1 K_RJ km/s gives, in the line of `CO_LINES` at these GHz."""
        for line, response in zip(CO_LINES, self.lines, strict=True):
            if abs(line - frequency) < 0.1:
                return response
        raise ValueError(f"No line of CO is at {frequency:g} GHz: choose from {CO_LINES}.")


def _checked_table(frequencies: ArrayLike, transmission: ArrayLike) -> np.ndarray:
    """Return the two columns in order of frequency, without the wings that pass nothing."""
    try:
        table = np.array([frequencies, transmission], float)
    except (TypeError, ValueError):
        table = np.empty(0)
    if table.ndim != 2 or not np.isfinite(table).all() or len(np.unique(table[0])) < 2:
        raise ValueError(
            "A bandpass needs two columns of finite numbers, GHz and transmission, with at least "
            "two frequencies."
        )
    table = table[:, np.argsort(table[0], kind="stable")]
    if table[0, 0] < 0 or table[1].max() <= 0 or table[1].min() < -0.05 * table[1].max():
        raise ValueError(
            "A bandpass needs positive frequencies and a positive transmission: turn one in dB "
            "into a linear one."
        )
    table[1] = np.maximum(table[1], 0) / table[1].max()  # measured wings dip below zero
    inside = np.flatnonzero(table[1] > _FAINTEST)
    return table[:, max(inside[0] - 1, 0) : inside[-1] + 2]


def _gauss_rule(points: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and weights that sum polynomials as these masses do (Golub and Welsch)."""
    centre = np.average(points, weights=masses)
    vector, previous = np.sqrt(masses / masses.sum()), np.zeros_like(masses)
    diagonal, beside = [], [0.0]
    for _ in range(min(_POINTS, int(np.count_nonzero(masses)))):
        image = (points - centre) * vector - beside[-1] * previous
        diagonal.append(vector @ image)
        image -= diagonal[-1] * vector
        beside.append(float(np.linalg.norm(image)))
        vector, previous = image / max(beside[-1], 1e-300), vector
    nodes, vectors = eigh_tridiagonal(np.array(diagonal), np.array(beside[1:-1]))
    return centre + nodes, masses.sum() * vectors[0] ** 2
