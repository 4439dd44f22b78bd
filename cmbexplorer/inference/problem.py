"""From an observation and a model to the linear system that they pose."""

from itertools import combinations

from cmbexplorer.sky.model import Model
from cmbexplorer.sky.observation import Observation
from cmbexplorer.solvers.system import System, Traits, are_distinguishable, decouple, noise_kind
from cmbexplorer.sphere import healpix


def check_problem(obs: Observation, model: Model) -> None:
    """Raise `ValueError` unless the channels of `obs` can tell the sources of `model` apart."""
    if not isinstance(obs, Observation):
        raise ValueError(
            f"obs must be an Observation, not {type(obs).__name__}: "
            "make one with cmbexplorer.load, simulate or Observation."
        )
    if not isinstance(model, Model):
        raise ValueError(f"model must be a cmbexplorer.Model, not {type(model).__name__}.")
    bands = len(set(obs.frequencies))
    if bands < len(model.sources):
        raise ValueError(
            f"Too few channels: {len(model.sources)} sources need at least as many different "
            f"frequencies, and there are {bands}. Add channels, or name fewer in "
            "Model(sources=...)."
        )
    mixing = model.mixing_matrix(obs.frequencies)
    for count in range(2, len(model.sources) + 1):
        for columns in combinations(range(len(model.sources)), count):
            if not are_distinguishable(mixing[:, columns]):
                raise ValueError(
                    f"The spectra of {' and '.join(model.sources[k] for k in columns)} are "
                    "indistinguishable at these frequencies. Change a spectral index, add "
                    "channels, or name fewer sources in Model(sources=...)."
                )


def traits_of(obs: Observation, model: Model) -> Traits:
    """Return what the choice and the cost of a solver depend on."""
    return Traits(
        side=2**obs.level,
        channels=len(obs.frequencies),
        sources=len(model.sources),
        noise=noise_kind(obs.weights),
        coupled=model.geometry == "sphere",
    )


def build_system(obs: Observation, model: Model) -> System:
    """Return the whole sky's linear system, which shares the arrays of `obs`."""
    mixing = model.mixing_matrix(obs.frequencies)
    basis = decouple(mixing, obs.precision, model.phis)
    borders = healpix.border_neighbours(2**obs.level) if model.geometry == "sphere" else None
    return System(obs.faces, mixing, obs.precision, model.phis, basis, obs.weights, borders)
