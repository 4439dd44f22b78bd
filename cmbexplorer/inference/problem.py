"""From an observation and a model to the linear systems that they pose.

Temperature is one problem, and Q and U together are another. Those two are solved in axes that are
tied to each face, where they are smooth across the poles.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations
from weakref import WeakKeyDictionary

import numpy as np

from cmbexplorer.inference.adaptive.local import local_model
from cmbexplorer.sky.adaptive import AdaptiveModel, AnyModel
from cmbexplorer.sky.bandpass import Bandpass
from cmbexplorer.sky.model import Model
from cmbexplorer.sky.observation import Observation, checked
from cmbexplorer.solvers.system import (
    System,
    Traits,
    are_distinguishable,
    decouple,
    noise_kind,
    prior_basis,
)
from cmbexplorer.sphere import healpix, spin

_PLANES: dict[str, int | slice] = {"I": 0, "QU": slice(1, 3)}  # of an IQU sky
_turned: WeakKeyDictionary[Observation, np.ndarray] = WeakKeyDictionary()


@dataclass(frozen=True)
class Problem:
    """One of an observation's fields, with its own model and its place in the whole answer."""

    obs: Observation
    model: AnyModel
    place: tuple[list[int] | slice, int | slice]

    @property
    def mixing(self) -> np.ndarray:
        """A, (channels, sources). It is shared, so leave it as it is."""
        return _mixing(self.model, self.obs.bandpasses)

    @property
    def where(self) -> str:
        """What to add to a message about this field."""
        return "" if self.obs.stokes == "I" else " in Q and U"

    def take(self, faces: np.ndarray) -> np.ndarray:
        """Return this field's part of the whole sky's sources."""
        return faces[self.place]


def planes_of(stokes: str, field: str) -> int | slice:
    """Return where the field "I" or "QU" lies on the second axis of a sky with these Stokes."""
    return _PLANES[field] if stokes == "IQU" else slice(None)


def problems(obs: Observation, model: AnyModel) -> list[Problem]:
    """Return the independent problems of a sky."""
    found = []
    for field in obs.fields:
        own = model.of_field(field.stokes)
        rows = [model.sources.index(name) for name in own.sources]
        place = (
            slice(None) if own.sources == model.sources else rows,
            planes_of(obs.stokes, field.stokes),
        )
        found.append(Problem(field, own, place))
    return found


def joined(obs: Observation, model: AnyModel, parts: Sequence[np.ndarray]) -> np.ndarray:
    """Return the whole sky's sources from those of its `problems`. What a field lacks is zero."""
    if len(parts) == 1 and len(parts[0]) == len(model.sources):
        return parts[0]
    faces = np.zeros((len(model.sources), *obs.faces.shape[1:]), parts[0].dtype)
    for problem, part in zip(problems(obs, model), parts, strict=True):
        faces[problem.place] = part
    return faces


def check_problem(obs: Observation, model: AnyModel) -> None:
    """Raise `ValueError` unless the channels of `obs` can tell the sources of `model` apart."""
    checked(obs)
    if not isinstance(model, Model | AdaptiveModel):
        raise ValueError(
            f"model must be a cmbexplorer.Model or AdaptiveModel, not {type(model).__name__}."
        )
    for problem in problems(obs, model):
        if isinstance(model, Model):  # the adaptive model's prior bounds every source
            _check_spectra(problem)


def _check_spectra(problem: Problem) -> None:
    sources, bands = problem.model.sources, len(set(problem.obs.frequencies))
    if bands < len(sources):
        raise ValueError(
            f"Too few channels{problem.where}: {len(sources)} sources need at least as many "
            f"different frequencies, and there are {bands}. Add channels, name fewer in "
            "Model(sources=...), or use clean."
        )
    if are_distinguishable(mixing := problem.mixing):
        return
    for count in range(2, len(sources) + 1):
        for columns in combinations(range(len(sources)), count):
            if not are_distinguishable(mixing[:, columns]):
                raise ValueError(
                    f"The spectra of {' and '.join(sources[k] for k in columns)} are "
                    "indistinguishable at these frequencies. Change a spectral index, add "
                    "channels, or name fewer sources in Model(sources=...)."
                )


def traits_of(field: Observation, model: AnyModel) -> Traits:
    """Return what the choice and the cost of a solver depend on, for one field of a sky."""
    return Traits(
        side=2**field.level,
        channels=len(field.frequencies),
        sources=len(model.of_field(field.stokes).sources),
        noise=noise_kind(field.weights),
        coupled=model.geometry == "sphere",
        stokes=len(field.stokes),
        local=isinstance(model, AdaptiveModel),
    )


def build_system(field: Observation, model: AnyModel) -> System:
    """Return the linear system of one field, which shares the field's arrays where it can."""
    model, n = model.of_field(field.stokes), 2**field.level
    mixing, coupled = _mixing(model, field.bandpasses), model.geometry == "sphere"
    local = local_model(field, model) if isinstance(model, AdaptiveModel) else None
    return System(
        in_face_axes(field),
        mixing,
        field.precision,
        model.phis,
        prior_basis(model.phis) if local else decouple(mixing, field.precision, model.phis),
        field.weights,
        borders=healpix.border_neighbours(n) if coupled else None,
        turns=spin.turns(n) if coupled and field.stokes == "QU" else None,
        local=local,
    )


def in_face_axes(field: Observation) -> np.ndarray:
    """Return a field's maps as its system has them: the same array for as long as it lives."""
    if field.stokes == "I":
        return field.faces
    if field not in _turned:
        _turned[field] = spin.to_face_axes(field.faces)
    return _turned[field]


def to_sky_axes(solution: np.ndarray) -> np.ndarray:
    """Return a whole system's solution, with any Q and U turned back to COSMO in place."""
    return solution if solution.ndim == 4 else spin.from_face_axes(solution, out=solution)


@lru_cache(maxsize=64)
def _mixing(model: AnyModel, bandpasses: tuple[Bandpass, ...]) -> np.ndarray:
    return model.mixing_matrix(bandpasses)
