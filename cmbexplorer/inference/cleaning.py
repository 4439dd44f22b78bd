"""Clean a sky in one call: learn the adaptive model from it, and separate it."""

from cmbexplorer.inference.adaptive.learning import learn
from cmbexplorer.inference.result import Result
from cmbexplorer.inference.separation import separate
from cmbexplorer.sky.observation import Observation


def clean(obs: Observation) -> Result:
    """Return the sources of a sky, under the adaptive model that suits it."""
    return separate(obs, learn(obs))
