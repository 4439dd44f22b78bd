"""Learn the adaptive model from an observation."""

from dataclasses import replace
from typing import Any

from cmbexplorer.inference.adaptive.starting import starting_model
from cmbexplorer.progress import UNWATCHED, Monitor
from cmbexplorer.sky.adaptive import AdaptiveModel
from cmbexplorer.sky.observation import Observation


def learn(obs: Observation, *, monitor: Monitor = UNWATCHED, **fixed: Any) -> AdaptiveModel:
    """Return the model that suits `obs`, with the parameters in `fixed` as given."""
    monitor.stage("Learning the spectra")
    return replace(starting_model(obs.bandpasses, obs.stokes), **fixed)
