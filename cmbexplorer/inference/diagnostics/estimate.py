"""Separated maps as the diagnostics take them, and how they respond to a change of the data."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cmbexplorer.progress import Monitor
from cmbexplorer.sky.model import Model
from cmbexplorer.sky.observation import Observation


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """What the diagnostics need of a separation."""

    faces: np.ndarray
    model: Model
    stokes: str
    used: np.ndarray | None
    fwhm: float
    obs: Observation | None
    solve: Callable[[Observation, np.ndarray, Monitor], np.ndarray]
