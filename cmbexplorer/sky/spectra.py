"""How the brightness of each source changes with frequency (Appendix B of the paper).

A new source takes one entry in `SOURCES`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

H_OVER_K = 0.04799243073366221  # K per GHz, exact in the SI
CMB_TEMPERATURE = 2.7255  # K
REFERENCE_FREQUENCY = 100.0  # GHz
FREE_FREE_INDEX = -2.14

# The temperature at which each convention converts antenna to thermodynamic temperature.
CONVENTIONS = {"physical": CMB_TEMPERATURE, "paper": 18.1}


class Parameters(Protocol):
    """What the spectra depend on."""

    @property
    def kappa_s(self) -> float: ...
    @property
    def kappa_d(self) -> float: ...
    @property
    def dust_temperature(self) -> float: ...
    @property
    def convention(self) -> str: ...


def antenna_to_thermodynamic(
    frequency: np.ndarray | float, temperature: float = CMB_TEMPERATURE
) -> np.ndarray:
    """Return c(ν) = (e^ψ − 1)² / (ψ² e^ψ) with ψ = hν / kT, for ν in GHz and T in K."""
    half = H_OVER_K * np.asarray(frequency) / temperature / 2
    return (np.sinh(half) / half) ** 2


def _power_law(frequency: np.ndarray, index: float, parameters: Parameters) -> np.ndarray:
    conversion = antenna_to_thermodynamic(frequency, CONVENTIONS[parameters.convention])
    return conversion * (frequency / REFERENCE_FREQUENCY) ** index


def _dust(frequency: np.ndarray, parameters: Parameters) -> np.ndarray:
    def planck(nu: np.ndarray | float) -> np.ndarray:
        return nu / np.expm1(H_OVER_K * nu / parameters.dust_temperature)

    black_body = planck(frequency) / planck(REFERENCE_FREQUENCY)
    return black_body * _power_law(frequency, parameters.kappa_d, parameters)


@dataclass(frozen=True)
class Source:
    """A source's name for people, and its column of the mixing matrix at frequencies in GHz."""

    label: str
    spectrum: Callable[[np.ndarray, Parameters], np.ndarray]


PAPER_SOURCES = ("cmb", "synchrotron", "dust", "free-free")
SOURCES = {
    "cmb": Source("CMB", lambda nu, _: np.ones_like(nu)),
    "synchrotron": Source("Synchrotron", lambda nu, p: _power_law(nu, p.kappa_s, p)),
    "dust": Source("Dust", _dust),
    "free-free": Source("Free-free", lambda nu, p: _power_law(nu, FREE_FREE_INDEX, p)),
}
